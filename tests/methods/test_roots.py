"""The default finds the root that is connected to the guess, says so when it is not, and never invents one."""

import warnings
from dataclasses import replace

import firedrake as fd
import numpy as np
import pytest
from firedrake import Constant, dx, exp, grad, inner
from helpers import (
    ASSEMBLED,
    KACANOV,
    NEWTON,
    assert_close,
    damped,
    make_solver,
    quasilinear,
    scalar,
    since_2026_10,
    solved,
    values,
)
from scipy.optimize import brentq

from benchmarks.problems import broken, heat_transfer, obstacles, porous_media
from benchmarks.problems.spaces import ends, mixed_unknown, on_interval
from firedrake_kacanov import UncheckedRootWarning, history, option_sets
from firedrake_kacanov.meshes import nested


@pytest.mark.parametrize("pole, guess", [(37, 0), (280, 0), (150, 100)])
def test_the_boundary_values_show_the_side_of_a_pole(pole, guess):
    # With k = 1 / (T - pole), ln(T - pole) is linear in x.
    T, v, x = on_interval(40)
    with warnings.catch_warnings():
        warnings.simplefilter("error", UncheckedRootWarning)
        solved(T.dx(0) * v.dx(0) / (T - Constant(pole)) * dx(degree=2), T.assign(guess),
               ends(T.function_space(), 293, 300), KACANOV)
    exact = fd.Function(T.function_space()).interpolate(pole + (293 - pole) ** (1 - x) * (300 - pole) ** x)
    assert_close(values(T), values(exact), 1e-6)


def test_a_root_across_a_pole_is_reported_and_is_reached_from_its_own_side():
    u, v, _ = on_interval(4)
    solver = make_solver((u.dx(0) * v.dx(0) + (u + 3 + 0.01 / u) * v) * dx(degree=2), u.assign(1), None, KACANOV)
    with pytest.raises(fd.ConvergenceError, match=rf"denominator {u.name()} has the other sign in cells within \["):
        solver.solve()
    assert values(u).min() > 0
    u.assign(-1)
    solver.solve()
    assert values(u)[0] in map(pytest.approx, np.roots([1, 3, 0.01]))


def green_strain(u, spelling):
    deformation = fd.Identity(2) + grad(u)
    return (deformation.T * deformation - fd.Identity(2)) / 2 if spelling == "F" else (
        fd.sym(grad(u)) + grad(u).T * grad(u) / 2)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("spelling", ["F", "grad"])
@pytest.mark.parametrize("damping, stretch", [("auto", -2.01), ("taylor", -2.01), ("auto", -2)])
def test_a_root_with_inverted_cells_is_no_solution(spelling, damping, stretch):
    """A mirror image has no Green strain, and so is a root."""
    V = fd.VectorFunctionSpace(mesh := fd.UnitSquareMesh(4, 4), "CG", 1)
    x, _ = fd.SpatialCoordinate(mesh)
    strain = green_strain(u := fd.Function(V).interpolate(fd.as_vector([stretch * x, 0])), spelling)
    with pytest.raises(fd.ConvergenceError, match=r"det\(I \+ grad u\) is not positive in cells within"):
        solved(fd.derivative(inner(strain, strain) * dx, u), u, fd.DirichletBC(V, 0, 1), damped(damping))


def marched(F, u, bcs, dt, steps):
    """The steady state that backward Euler reaches. ``u`` is left as it was."""
    old, guess = u.copy(deepcopy=True), u.copy(deepcopy=True)
    solver = make_solver(inner(u - old, F.arguments()[0]) / dt * dx + F, u, bcs, {"snes_atol": 1e-11})
    for _ in range(steps):
        solver.solve()
        old.assign(u)
    u.assign(guess)
    return values(old)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("guess", [0.3, 1, 3])
@pytest.mark.parametrize("power, inflow, sign", [(2, 0, 1), (2, 0.1, 1), (3, 0, 1), (3, 0, -1)])
@pytest.mark.parametrize("equation", [1, -1])
def test_a_population_keeps_its_sign(guess, power, inflow, sign, equation):
    u, v, _ = on_interval(30)
    F = (u.dx(0) * v.dx(0) - (20 * (u - u**power) + Constant(inflow)) * v) * dx
    expected = marched(F, u.assign(sign * guess), bcs := ends(u.function_space(), 0, 0), 0.02, 150)
    solved(Constant(equation) * F, u, bcs, KACANOV)
    assert values(u) == pytest.approx(expected, abs=1e-6)


def test_an_epidemic_ends_with_no_negative_cases():
    """S = 1 / (1 + 5 I), and 5 S I = 2 I - 0.01 gives a quadratic."""
    V = on_interval(4)[0].function_space()
    (S, cases), (p, q) = fd.split(z := fd.Function(V * V).assign(1)), fd.TestFunctions(V * V)
    F = S.dx(0) * p.dx(0) + cases.dx(0) * q.dx(0) + 5 * S * cases * (p - q) + (S - 1) * p + (2 * cases - 0.01) * q
    solved(F * dx, z, None, KACANOV)
    assert values(z.sub(1)) == pytest.approx(np.roots([10, -3.05, -0.01]).max())


@pytest.mark.parametrize("damping", ["auto", "taylor", "prediction_correction", "exact", "none"])
@pytest.mark.parametrize("guess", [0.05, 0.3, 1, 3])
@pytest.mark.parametrize("equation", [1, -1])
def test_every_damping_takes_a_source_out_of_the_operator(damping, guess, equation):
    u, v, _ = on_interval(30)
    F = (u.dx(0) * v.dx(0) - (20 * (u - u**2) + Constant(0)) * v) * dx
    expected = marched(F, u.assign(guess), bcs := ends(u.function_space(), 0, 0), 0.02, 150)
    steps = history(solved(Constant(equation) * F, u, bcs, damped(damping)))
    assert values(u) == pytest.approx(expected, abs=1e-6)
    assert damping != "auto" or guess < 0.1 or len(steps) <= 6


@pytest.mark.parametrize("damping", ["auto", "none"])
def test_a_wave_equation_keeps_its_indefinite_operator(damping):
    u, v, _ = on_interval(30)
    F, bcs = (u.dx(0) * v.dx(0) - (20 * (u - u**3) + Constant(1)) * v) * dx, ends(u.function_space(), 0, 0)
    solved(F, u, bcs, NEWTON)
    expected = values(u)
    assert len(history(solved(F, u.assign(0), bcs, damped(damping)))) <= 7
    assert values(u) == pytest.approx(expected, abs=1e-7) and expected.min() < 0


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("guess", [(1.4, 3.5), (2.4, 0.2), (4, 0.75)])
def test_the_gene_that_leads_in_the_guess_wins(guess):
    """With a + b = 7 and a b = 1, both equations hold. There is a saddle at a = b."""
    V = on_interval(4)[0].function_space()
    z, (a, b), (p, q) = mixed_unknown([V, V], *guess)
    F = a.dx(0) * p.dx(0) + b.dx(0) * q.dx(0) + (a - 7 / (1 + b**2)) * p + (b - 7 / (1 + a**2)) * q
    solved(F * dx(degree=2), z, None, KACANOV)
    assert values(z.sub(int(np.argmax(guess)))) == pytest.approx(np.roots([1, -7, 1]).max())


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("spread", [0.01, 0.02, 0.03, 0.05])
def test_a_saddle_is_left_though_its_slowest_mode_decays(spread):
    """Water and plants have a saddle between the desert and the green state. Time scales decide which one wins."""
    u, _, x = on_interval(30)
    z, (water, plants), (p, q) = mixed_unknown([u.function_space()] * 2, 1, 0.22)
    F = (Constant(spread) * (2 * water.dx(0) * p.dx(0) + plants.dx(0) * q.dx(0)) + water * plants**2 * (p - q)
         + (water - 2.5 - x) * p + (0.45 * plants - 0.003) * q) * dx(degree=3)
    solved(F, z, None, KACANOV)
    found = values(z)
    stable_states = [marched(F, z.assign(start), None, 0.5, 150) for start in (0, 2)]
    assert any(found == pytest.approx(state, abs=1e-6) for state in stable_states)


def test_a_restart_keeps_the_level_of_a_field_with_no_dirichlet_condition():
    case = porous_media.aquifer(800)
    case.problem.u.assign(15)
    case.solve(NEWTON)
    expected = values(case.problem.u)
    case.problem.reset()
    case.solve(KACANOV)
    assert_close(values(case.problem.u), expected, 1e-6)


@since_2026_10("assembled prolongation")
@pytest.mark.parametrize("dip, nests", [(0, True), (0.95, False)])
def test_a_law_that_is_not_monotone_is_not_nested_unasked(monkeypatch, dip, nests):
    monkeypatch.setattr(nested, "NESTING", replace(nested.NESTING, least_unknowns=10))
    u, v = scalar(fd.MeshHierarchy(fd.UnitSquareMesh(4, 4), 2)[-1])
    t = inner(grad(u), grad(u))
    F = ((1 + t / 1000 - Constant(dip) * t / (1 + t)) * inner(grad(u), grad(v)) - 10 * v) * dx(degree=1)
    solver = make_solver(F, u, fd.DirichletBC(u.function_space(), 0, "on_boundary"),
                         KACANOV | option_sets.MULTIGRID | {"ksp_type": "gmres"})
    solver.solve()
    assert ("grid_sequence" in history(solver).strategy) == nests


def test_a_guess_near_an_unstable_root_converges_to_it():
    u, v, _ = on_interval(30)
    F = (u.dx(0) * v.dx(0) - 20 * (u - u**3) * v) * dx
    solved(F, u.assign(0.01), ends(u.function_space(), 0, 0), KACANOV)
    assert np.abs(values(u)).max() < 1e-8


def test_a_switched_field_stays_switched_when_its_load_is_taken_off():
    u, v, _ = on_interval(4)
    F = (u.dx(0) * v.dx(0) + (u**3 - u - (load := Constant(0))) * v) * dx
    solver = make_solver(F, u.assign(-1), None, KACANOV)
    for value, state in (0, -1), (6, 2), (0, 1), (-6, -2), (0, -1):
        load.assign(value)
        solver.solve()
        assert values(u) == pytest.approx(state)


@pytest.mark.parametrize("guess", [0, 3])
def test_a_floating_potential_is_moved_to_where_its_current_balances(guess):
    phi, v, _ = on_interval(10)
    solver = solved((phi.dx(0) * v.dx(0) + (fd.sinh((phi - 4) / 0.02) - 5) * v) * dx(degree=2), phi.assign(guess), None,
                    KACANOV)
    assert values(phi) == pytest.approx(4 + 0.02 * np.arcsinh(5)) and len(history(solver)) <= 4


def test_a_bound_that_would_invert_cells_is_brought_in_gradually():
    (problem, bounds), stages = obstacles.punch(0.1), [obstacles.punch(depth)[1] for depth in (0.02, 0.04, 0.06, 0.08)]
    peer = problem.solver({"snes_type": "vinewtonrsls", "snes_linesearch_type": "bt", "snes_rtol": 1e-10})
    for stage in *stages, bounds:
        peer.solve(bounds=stage)
    expected = values(problem.u)
    problem.reset()
    problem.solver(KACANOV).solve(bounds=bounds)
    assert_close(values(problem.u), expected, 1e-6)


@pytest.mark.parametrize("pose", [lambda: broken.floating_conductor(2, 0), lambda: broken.floating_conductor(8, 300),
                                  broken.floating_island], ids=["from zero", "from 300", "a part of the domain"])
@pytest.mark.parametrize("options", [{}, {"snes_stol": 1e-6}, {"snes_kacanov_strategies": "watchdog"}])
def test_heat_with_no_way_out_never_converges(pose, options):
    with pytest.raises(fd.ConvergenceError):
        pose().solver(KACANOV | {"snes_max_it": 60} | options).solve()


def test_a_load_that_is_slightly_out_of_balance_converges_and_a_grossly_unbalanced_one_does_not():
    (case := heat_transfer.insulated_bar(1e-6)).solve(KACANOV)
    assert fd.assemble(case.functional) == pytest.approx(1, rel=1e-5)
    with pytest.raises(fd.ConvergenceError, match="out of balance"):
        heat_transfer.insulated_bar(1).solve(KACANOV)


def test_an_imbalance_that_the_solve_leaves_out_is_not_given_as_the_cause_of_a_failure():
    with pytest.raises(fd.ConvergenceError, match="found no cause"):
        heat_transfer.insulated_bar(1e-6).solve(KACANOV | {"snes_max_it": 2})


def test_a_python_ksps_direction_is_followed_as_newtonls_follows_it():
    class Rescaled:
        """Turns the first direction round, as deflation may."""

        def __init__(self, inner):
            self.inner, self.factors = inner, iter([-3.0])

        def solve(self, ksp, b, x):
            self.inner.setOperators(*ksp.getOperators())
            self.inner.solve(b, x)
            x.scale(next(self.factors, 1.0))
            ksp.setConvergedReason(ksp.ConvergedReason.CONVERGED_ITS)

    u, v, _ = on_interval(4)
    F, iterates = (u.dx(0) * v.dx(0) + (exp(u) - 2 - u) * v) * dx(degree=2), []
    for options in {"snes_type": "newtonls"}, KACANOV:
        solver = make_solver(F, u.assign(0.6), None, options | {"snes_linesearch_type": "basic"})
        solver.snes.ksp = fd.PETSc.KSP().createPython(Rescaled(solver.snes.ksp))
        solver.snes.ksp.pc.setType("none")
        iterates.append([])
        solver.snes.setMonitor(lambda snes, *_: iterates[-1].append(snes.getSolution().array_r[0]))
        solver.solve()
    assert iterates[1][:4] == pytest.approx(iterates[0][:4])
    assert values(u) == pytest.approx(brentq(lambda x: np.exp(x) - 2 - x, -3, 0))


@pytest.mark.parametrize("linear", [ASSEMBLED, option_sets.MATRIX_FREE_MULTIGRID], ids=["assembled", "multigrid"])
def test_time_steps_leave_the_users_preconditioner_in_place(linear):
    F, u, bcs = quasilinear(fd.MeshHierarchy(fd.UnitSquareMesh(4, 4), 1)[-1], boundary=1.0)
    solver = make_solver(F, u, bcs, KACANOV | linear | {"snes_kacanov_strategies": "pseudo_transient"})
    preconditioner = solver.snes.ksp.pc
    for _ in range(2):
        u.assign(0)
        solver.solve()
        assert solver.snes.ksp.pc == preconditioner and fd.assemble(F, bcs=bcs).dat.norm < 1e-7
