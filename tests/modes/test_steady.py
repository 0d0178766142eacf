"""The steady state that marching in time would settle on."""

import re
import sys

import firedrake as fd
import numpy as np
import pytest
from closed_form_branches import bratu_peaks, line, oscillator, peak, porous_layer, posed, solid_column
from firedrake import Constant, cos, dx, grad, inner, pi
from helpers import KACANOV, assert_matches_newton, make_solver, quasilinear, solved, values

from benchmarks.problems.buoyancy import convection
from benchmarks.problems.evolution import Evolution
from benchmarks.problems.phase_fields import allen_cahn
from benchmarks.problems.reactions import brusselator
from benchmarks.problems.solids import elastica
from firedrake_kacanov import history, laws, option_sets

STEADY = KACANOV | {"snes_kacanov_steady_state": True}
SPLIT = {"mat_type": "matfree", "ksp_type": "gmres", "ksp_max_it": 30, "pc_type": "fieldsplit",
         "pc_fieldsplit_type": "multiplicative", "fieldsplit_ksp_type": "preonly", "fieldsplit_pc_type": "python",
         "fieldsplit_pc_python_type": "firedrake.AssembledPC", "fieldsplit_assembled_pc_type": "lu"}
#: A few iterations are enough only if the preconditioner has the mass term too. The solves must resolve a mean of 1e-7.
BRIEF = {"ksp_type": "fgmres", "ksp_max_it": 20, "ksp_rtol": 1e-10}
LINEAR = {"lu": {}, "mg": option_sets.MULTIGRID | BRIEF, "matrix-free": option_sets.MATRIX_FREE_MULTIGRID | BRIEF}


def bistable(mean):
    """All modes but the constant decay, so the sign of ``mean`` decides between 1 and -1."""
    V = fd.FunctionSpace(fd.MeshHierarchy(fd.UnitSquareMesh(4, 4, quadrilateral=True), 1)[-1], "CG", 1)
    u, v, x = fd.Function(V), fd.TestFunction(V), fd.SpatialCoordinate(V.mesh())[0]
    u.interpolate(Constant(mean) + 0.5 * cos(3 * pi * x))
    return Evolution((inner(grad(u), grad(v)) + (u**3 - u) * v) * dx, u, [], fd.TrialFunction(V) * v * dx, u * dx)


def competition(start, weights=(1, 1), units=(1, 1)):
    """Two species, of which the one that starts ahead drives the other down."""
    V = fd.FunctionSpace(fd.UnitIntervalMesh(20), "CG", 1)
    z, (x,) = fd.Function(V * V), fd.SpatialCoordinate(V.mesh())
    a, b = (part / Constant(unit) for part, unit in zip(fd.split(z), units, strict=True))
    p, q = (Constant(weight) * test for weight, test in zip(weights, fd.TestFunctions(V * V), strict=True))
    for part, level, unit in zip(z.subfunctions, start, units, strict=True):
        part.interpolate(Constant(level * unit) * (1 + x))
    growth = (0.01 + a * (1 - a - 2 * b)) * p + (0.01 + b * (1 - b - 2 * a)) * q
    F = (a.dx(0) * p.dx(0) + b.dx(0) * q.dx(0) - growth) * dx
    return Evolution(F, z, [], inner(fd.TrialFunction(V * V), fd.TestFunction(V * V)) * dx, (a - b) * dx)


def steady(evolution, options=None, bounds=None, **arguments):
    """The functional at the steady state, and the solver."""
    solver = evolution.solver(STEADY | (options or {}), **arguments)
    solver.solve(bounds=bounds)
    return fd.assemble(evolution.functional), solver


def marched(evolution, dt):
    evolution.march(dt, rtol=1e-9)
    return fd.assemble(evolution.functional)


@pytest.mark.parametrize("rayleigh, contrast, cells, nusselt, error", [
    (1e4, 1, 16, 4.884409, 1e-4), (1e5, 1, 24, 10.534095, 2e-4), (1e6, 1, 24, 21.972465, 2e-3),
    (1e4, 1e3, 32, 10.0660, 2e-3),
])
def test_blankenbachs_nusselt_numbers(rayleigh, contrast, cells, nusselt, error):
    found, solver = steady(convection(rayleigh, contrast, cells))
    assert found == pytest.approx(nusselt, rel=error)
    assert len(history(solver)) <= 30 and set(history(solver).strategy) == {"steady_state"}


def test_without_the_option_the_unstable_root_is_found():
    for options in {}, KACANOV:
        (column := elastica(2, 1e-3)).solver(options).solve()
        assert -1e-2 < fd.assemble(column.functional) < 0


@pytest.mark.parametrize("seed", (101, 103))
def test_allen_cahn_ends_where_marching_does(seed):
    assert steady(allen_cahn(seed))[0] == pytest.approx(marched(allen_cahn(seed), 0.2), abs=1e-6)


@pytest.mark.parametrize("load, imperfection", [(0.5, 0.1), (1.2, -1e-3), (4, 1e-8), (12, -1e-2)])
def test_a_column_buckles_the_way_that_it_is_pushed(load, imperfection):
    expected = marched(elastica(load, imperfection), 0.2 / load)
    assert steady(elastica(load, imperfection))[0] == pytest.approx(expected, rel=1e-6)


def test_steps_that_have_damped_a_hidden_mode_are_taken_again():
    found, solver = steady(bistable(-1e-9))
    assert found == pytest.approx(-1)
    assert any("a mode grows at the rate 1" in event.message for event in history(solver).events)


@pytest.mark.parametrize("start", [(0.2, 0.21), (0.9, 0.1)])
def test_units_and_signs_do_not_matter(start):
    expected, steps = marched(competition(start), 0.2), len(history(steady(competition(start))[1]))
    for weights, units in ((1, 1), (1, 1)), ((-1e7, 1e-5), (1, 1)), ((1, -1), (1e-6, 1e8)):
        found, solver = steady(competition(start, weights, units))
        assert found == pytest.approx(expected, rel=1e-6) and abs(len(history(solver)) - steps) <= 1


@pytest.mark.parametrize("shape", [(2,), (2, 2)])
def test_every_component_of_a_plain_space_has_a_mass(shape):
    V = fd.TensorFunctionSpace(fd.UnitIntervalMesh(4), "CG", 1, shape=shape)
    u, v, last = fd.Function(V).assign(1e-3), fd.TestFunction(V), (1,) * len(shape)
    F = (fd.inner(fd.grad(u), fd.grad(v)) + fd.inner(u, v) + (u[last] ** 3 - 2 * u[last]) * v[last]) * dx
    solved(F, u, [], STEADY)
    assert u.dat.data_ro[(..., *last)] == pytest.approx(1)


@pytest.mark.parametrize("b", [2.2, 3])
def test_a_limit_cycle_is_a_failure(b):
    with pytest.raises(fd.ConvergenceError, match="does not settle") as error:
        steady(brusselator(b))
    rate, period = map(float, re.search(r"rate (\S+) with the period (\S+),", str(error.value)).groups())
    assert rate == pytest.approx(b / 2 - 1, rel=0.1)
    assert period == pytest.approx(2 * np.pi / np.sqrt(1 - (b / 2 - 1) ** 2), rel=0.05)


def test_the_users_mass_and_first_step_are_used(tmp_path):
    cycle = brusselator(3)
    (u, w), (v, q) = fd.TrialFunctions(cycle.u.function_space()), fd.TestFunctions(cycle.u.function_space())
    options = {"snes_kacanov_steady_state_dt": 0.25, "snes_view": f":{tmp_path / 'view'}"}
    # The state is stable once the first field is more than b - 1 times as slow.
    assert steady(cycle, options, appctx={"kacanov_mass": (3 * u * v + w * q) * dx})[0] == pytest.approx(3)
    assert re.search("(?s)strategies: steady_state.*mass: given, first dt=0.25", (tmp_path / "view").read_text())


def test_the_first_step_is_backward_euler():
    ours, theirs, seen = elastica(2, 0.1), elastica(2, 0.1), []
    solver = ours.solver(STEADY | {"snes_kacanov_steady_state_dt": 0.05, "snes_max_it": 1})
    solver.snes.setMonitor(lambda *_: seen.append(values(ours.u)))
    with pytest.raises(fd.ConvergenceError, match="No stable steady state has been reached"):
        solver.solve()
    theirs.march(0.05, rtol=1)
    assert seen[1] == pytest.approx(values(theirs.u))


def test_a_bound_stops_the_flow():
    column = elastica(2, 1e-3)
    V = column.u.function_space()
    assert steady(column, bounds=(fd.Function(V).assign(-1), fd.Function(V).assign(0.5)))[0] == 0.5
    residual = values(fd.assemble(column.F, bcs=column.bcs))
    assert residual.max() < 1e-10 and np.abs(residual[values(column.u) < 0.5]).max() < 1e-10


def test_a_conserved_total_is_kept():
    mixing = allen_cahn(0)
    u, v, total = mixing.u, mixing.F.arguments()[0], fd.assemble(mixing.functional)
    solved((1 + u * u) * u.dx(0) * v.dx(0) * dx, u, [], STEADY)
    assert values(u) == pytest.approx(total, rel=1e-6)


@pytest.mark.parametrize("p", [1.5, 4])
def test_a_law_that_is_singular_or_vanishes_at_the_guess(p):
    F, u, bcs = quasilinear(law=lambda t: laws.power_law(t, Constant(p), Constant(0)))
    solver = solved(F, u, bcs, STEADY)
    assert fd.assemble(F, bcs=bcs).dat.norm < 1e-7 and len(history(solver)) < 50


@pytest.mark.parametrize("problem", [{}, {"restrict": True}])
def test_one_root_is_newtons_and_can_be_solved_for_again(problem):
    solver = assert_matches_newton(*quasilinear(boundary=1.0), STEADY, problem)
    solver.solve()
    assert len(history(solver)) < 20


def test_a_model_with_no_steady_state_is_named():
    F, u, _ = quasilinear()
    with pytest.raises(fd.ConvergenceError, match="out of balance"):
        solved(F, u, [], STEADY)


@pytest.mark.parametrize("options, appctx, message", [
    (STEADY | {"snes_kacanov_damping": "taylor"}, {}, "takes its own steps"),
    (STEADY | {"snes_kacanov_strategies": "blend"}, {}, "takes its own steps"),
    (KACANOV | {"snes_kacanov_steady_state_dt": 1}, {}, "needs .*steady_state"),
    (STEADY, {"kacanov_mass": 1.0}, "must be a bilinear form"),
])
def test_bad_settings_are_named(options, appctx, message):
    with pytest.raises(ValueError, match=message):
        make_solver(*quasilinear(), options, appctx=appctx).solve()


@pytest.mark.parametrize("name", LINEAR)
@pytest.mark.slow
@pytest.mark.parallel([1, 2])
def test_each_linear_solver_finds_the_state_that_a_tiny_mean_decides(name):
    assert [steady(bistable(mean), LINEAR[name])[0] for mean in (1e-3, -1e-7)] == pytest.approx([1, -1])


@pytest.mark.slow
@pytest.mark.parallel([1, 2])
def test_a_field_split_convection_and_a_limit_cycle():
    found, _ = steady(competition((0.2, 0.21)), SPLIT)
    assert found == pytest.approx(marched(competition((0.2, 0.21)), 0.2), rel=1e-6)
    assert steady(convection(1e4))[0] == pytest.approx(4.884409, rel=1e-4)
    with pytest.raises(fd.ConvergenceError, match="limit cycle"):
        steady(brusselator(2.5))


@pytest.mark.parametrize("cells", [20, 200])
def test_a_guess_that_is_an_unstable_root_is_left(cells, monkeypatch):
    """Fisher's equation from zero has a positive stable state, and Bratu's hot root leads to its cool one."""
    monkeypatch.setitem(sys.modules, "slepc4py", None)
    u, v = line(cells)
    problem, _ = posed(u, v, 100 * u * (1 - u), None)
    solved(problem.F, u.assign(0.9), problem.bcs, {})
    expected = values(u)
    solved(problem.F, u.assign(0), problem.bcs, STEADY)
    assert values(u) == pytest.approx(expected, abs=1e-7)
    problem, _ = posed(u, v, 2 * fd.exp(u), None)
    x = fd.SpatialCoordinate(u.function_space().mesh())[0]
    solved(problem.F, u.interpolate(2.8 * fd.sin(pi * x)), problem.bcs, {})
    solved(problem.F, u, problem.bcs, STEADY | {"snes_atol": 1e-7})
    assert peak(u) == pytest.approx(bratu_peaks(2)[0], rel=1e-4)


def test_a_root_at_zero_is_recognised_when_the_flow_returns_to_it():
    """Long time steps damp this fast rotation, whose rate is 15 - pi^2 +- 300 i."""
    V = fd.VectorFunctionSpace(fd.UnitIntervalMesh(200), "CG", 1, dim=2)
    u, v = fd.Function(V), fd.TestFunction(V)
    F = (inner(grad(u), grad(v)) + (inner(u, u) - 15) * inner(u, v) + 300 * inner(fd.perp(u), v)) * dx
    solver = make_solver(F, u, fd.DirichletBC(V, 0, "on_boundary"), STEADY)
    with pytest.raises(fd.ConvergenceError, match="rate 5.13 with the period 0.0209"):
        solver.solve()
    assert solver.snes.getIterationNumber() < 100


@pytest.mark.parametrize("guess", ["zero", "conduction with no pressure", "root"])
def test_a_fluid_at_rest_starts_to_convect(guess):
    """Its velocity is rounding, and its nonlinear term is quadratic, with no part along the growing mode."""
    problem, arguments, mass = porous_layer(Constant(42))
    if guess != "zero":
        problem.u.sub(2).interpolate(1 - fd.SpatialCoordinate(problem.u.function_space()[2].mesh())[1])
    if guess == "root":
        fd.NonlinearVariationalSolver(problem, **arguments).solve()
    arguments["appctx"] = {"kacanov_mass": mass}
    solver = fd.NonlinearVariationalSolver(problem, solver_parameters=STEADY, **arguments)
    solver.solve()
    u, _, T = fd.split(problem.u)
    assert fd.assemble(u[1] * T * dx) == pytest.approx(2 * (1 - 4 * np.pi**2 / 42), rel=0.05)
    assert solver.snes.getIterationNumber() < 100


def test_an_oscillation_behind_many_slow_modes_is_not_missed():
    problem, _, appctx = oscillator(50, start=12)
    with pytest.raises(fd.ConvergenceError, match="rate 2.13 with the period 0.126"):
        solved(problem.F, problem.u, problem.bcs, STEADY, appctx=appctx)


def test_an_equation_bc_has_no_mass():
    u, v = line()
    problem, _ = posed(u, v, 15 * (u - u**3) + 1, None)
    solved(problem.F, u.assign(0.9), problem.bcs, {})
    expected = values(u)
    solved(problem.F, u.assign(0.1), [fd.EquationBC(u * v * fd.ds == 0, u, (1, 2))], STEADY)
    assert values(u) == pytest.approx(expected, abs=1e-7)


def test_a_flux_has_no_mass():
    mesh = fd.UnitIntervalMesh(40)
    z = fd.Function(fd.FunctionSpace(mesh, "CG", 3) * fd.FunctionSpace(mesh, "DG", 2))
    (s, u), (t, v) = fd.split(z), fd.TestFunctions(z.function_space())
    solved((s * t + u * t.dx(0) - s.dx(0) * v - 2 * fd.exp(u) * v) * dx(degree=6), z, [], STEADY)
    assert peak(z.subfunctions[1]) == pytest.approx(bratu_peaks(2)[0], rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("thickness", [0.1, 0.02])
def test_a_slender_solid_column_settles_on_the_elastica(thickness):
    problem, _, tip = solid_column(thickness)
    solved(problem.F, problem.u, problem.bcs, STEADY)
    assert abs(fd.assemble(tip)) == pytest.approx(0.763, abs=0.02)


@pytest.mark.parametrize("cells", [10, 200])
@pytest.mark.parametrize("options", [{}, {"ksp_type": "gmres", "pc_type": "ilu"}], ids=["direct", "iterative"])
def test_the_neutral_mode_of_a_symmetry_does_not_grow(cells, options):
    """Ginzburg and Landau's equation has the stable states |z| = 1, with any phase."""
    V = fd.VectorFunctionSpace(fd.UnitIntervalMesh(cells), "CG", 1, dim=2)
    z, v, (x,) = fd.Function(V), fd.TestFunction(V), fd.SpatialCoordinate(V.mesh())
    z.interpolate(fd.as_vector([0.1 + x, 0.3]))
    solved((inner(grad(z), grad(v)) + inner(z.dx(0) + (inner(z, z) - 1) * z, v)) * dx, z, [], STEADY | options)
    assert np.linalg.norm(z.dat.data_ro, axis=1) == pytest.approx(1)


def test_a_uniform_mixture_separates_and_keeps_its_total():
    """Cahn and Hilliard's equation in mixed form has the front c = tanh(x / (2 epsilon)^(1/2))."""
    z, test = line(100, fields=2)
    (c, mu), (v, q), (x,) = fd.split(z), fd.split(test), fd.SpatialCoordinate(z.function_space()[0].mesh())
    solved((mu.dx(0) * v.dx(0) + (mu - c**3 + c) * q - 0.015 * c.dx(0) * q.dx(0)) * dx, z, [], STEADY)
    assert fd.assemble((abs(c) - abs(fd.tanh((x - 0.5) / 0.03**0.5))) ** 2 * dx(degree=4)) < 1e-4
    assert fd.assemble(c * dx) == pytest.approx(0, abs=1e-8)
