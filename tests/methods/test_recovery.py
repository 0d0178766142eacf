"""The chain of strategies, and what is left when all of them fail."""

import re

import firedrake as fd
import numpy as np
import pytest
from firedrake import Constant, dx, exp, grad, inner
from helpers import (
    ASSEMBLED,
    KACANOV,
    assert_close,
    assert_matches_newton,
    dense,
    make_solver,
    quasilinear,
    scalar,
    solved,
    value_at,
    values,
)

from benchmarks.problems import gradient_laws, optimal_control, phase_fields, porous_media, random_laws
from benchmarks.problems.spaces import ends, on_interval
from firedrake_kacanov import history, laws, linearize, option_sets
from firedrake_kacanov.options import STRATEGY_NAMES


def only(*names):
    return KACANOV | {"snes_kacanov_strategies": ",".join(names)}


def test_loosened_linear_solves_do_not_cost_what_newton_solves():
    problem = optimal_control.monge_ampere()
    options = optimal_control.MONGE_AMPERE_OPTIONS
    problem.solver(options).solve()
    expected = problem.u.dat.data_ro[1].copy()
    problem.reset()
    problem.solver(KACANOV | options).solve()
    assert_close(problem.u.dat.data_ro[1], expected, 1e-6)


@pytest.mark.parametrize("cells, epsilon, linear", [
    (128, 3e-3, {}), (127, 1e-2, {}), (64, 3e-3, {}), (128, 3e-3, ASSEMBLED),
])
def test_a_non_convex_energy_stays_in_its_valley(cells, epsilon, linear):
    problem = phase_fields.kink(cells, epsilon)
    problem.solver(KACANOV | linear).solve()
    assert np.count_nonzero(np.diff(values(problem.u) > 0)) == 1
    if cells == 128:
        assert fd.assemble((epsilon * problem.u.dx(0) ** 2 / 2 + (problem.u**2 - 1) ** 2 / 4) * dx) <= 0.0534


@pytest.mark.parametrize("guess, valley", [
    (-1.49, 0), (-1.403, 0), (1.5, 0), (1.56, 0), (1.6, 0), (2.3, 0), (4.6, 1), (4.75, 1),
])
def test_a_step_does_not_leap_over_the_ridges_of_a_periodic_energy(guess, valley):
    u, v, _ = on_interval(100, 10)
    solved((0.01 * u.dx(0) * v.dx(0) + (fd.sin(u) - 0.1) * v) * dx(degree=3), u.assign(guess), None, KACANOV)
    assert values(u) == pytest.approx(np.arcsin(0.1) + 2 * np.pi * valley)


def norms(solver):
    solver.snes.setConvergenceHistory()
    solver.solve()
    return solver.snes.getConvergenceHistory()[0]


def test_newton_and_picard_take_petscs_steps():
    for name, search, problem in (("newton", "bt", porous_media.sand()),
                                  ("picard", "none", porous_media.wetting_front())):
        theirs = norms(problem.solver({"snes_linesearch_type": search, "snes_max_it": 99}, picard=name == "picard"))
        problem.reset()
        ours = norms(problem.solver(only(name) | {"snes_lag_preconditioner": 1}))
        assert ours[:12] == pytest.approx(theirs[:12], rel=1e-4)


@pytest.mark.parametrize("name", STRATEGY_NAMES)
@pytest.mark.parametrize("linear", [{}, option_sets.MULTIGRID, option_sets.MATRIX_FREE_MULTIGRID],
                         ids=["lu", "mg", "matrix-free"])
def test_each_strategy_solves_alone(name, linear):
    F, u, bcs = quasilinear(fd.MeshHierarchy(fd.UnitSquareMesh(4, 4), 1)[-1], boundary=1.0)
    assert set(history(assert_matches_newton(F, u, bcs, only(name) | linear)).strategy) == {name}


def test_the_homotopy_passes_turning_points():
    u, v = scalar(fd.UnitIntervalMesh(4))
    solved((inner(grad(u), grad(v)) + (u**3 - 6 * u * u + 10 * u - 20) * v) * dx, u, None, only("homotopy"))
    assert values(u) == pytest.approx(np.roots([1, -6, 10, -20]).real.max())


def test_the_monitor_the_view_and_the_history_say_what_ran(tmp_path, capfd):
    options = {"snes_view": f":{tmp_path / 'view'}", "snes_kacanov_monitor": None}
    solver = porous_media.wetting_front().solver(only("newton", "picard") | options)
    solver.solve()
    assert list(dict.fromkeys(history(solver).strategy)) == ["newton", "picard"]
    assert re.search("(?s)by newton.*by picard", capfd.readouterr().out)
    assert re.search("(?s)strategies: newton, picard.*ran newton from the guess: diverged.*ran picard",
                     (tmp_path / "view").read_text())


def test_an_easy_problem_never_leaves_the_blend():
    assert set(history(solved(*quasilinear(), KACANOV)).strategy) == {"blend"}


@pytest.mark.parametrize("options, message", [
    (only("blend", "secant"), "strategies must be a list of blend, newton"),
    (only("newton") | {"snes_kacanov_damping": "taylor"}, "belongs to the default damping"),
])
def test_a_bad_list_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        make_solver(*quasilinear(), options)


@pytest.fixture(scope="module")
def overloaded():
    """A system with no solution: its residual, its solver, the norms that were monitored, and the error."""
    V = fd.FunctionSpace(fd.UnitIntervalMesh(20), "CG", 1)
    z, x = fd.Function(V * V), fd.SpatialCoordinate(V.mesh())[0]
    z.subfunctions[1].rename("fuel")
    (a, b), (p, q) = fd.split(z), fd.TestFunctions(V * V)
    F = ((a - 1) * p + 1e-3 * b.dx(0) * q.dx(0) + (b * b + b + exp(-200 * (x - 0.7) ** 2)) * q) * dx(degree=3)
    solver, seen = make_solver(F, z, None, KACANOV), []
    solver.snes.setMonitor(lambda _, step, norm: seen.append(norm))
    with pytest.raises(fd.ConvergenceError) as error:
        solver.solve()
    return F, solver, seen, error


def test_a_failure_leaves_the_best_iterate_and_says_what_was_tried_and_where(overloaded):
    F, solver, seen, error = overloaded
    assert fd.assemble(F).dat.norm == pytest.approx(min(seen)) and solver.snes.norm == min(seen)
    assert re.search(r"(?s)largest in field 1 \(fuel\), near \(0\.7\).*none was found beyond.*Tried:.*flow.*homotopy",
                     str(error.value))


@pytest.mark.xfail(strict=True, reason="It takes 164: a flow that blows up cannot be told early from one that ignites.")
def test_an_overloaded_system_fails_within_150_steps(overloaded):
    assert len(overloaded[2]) <= 151


def test_a_residual_that_is_not_finite_is_located():
    F, u, bcs = quasilinear()
    x, y = fd.SpatialCoordinate(u.function_space().mesh())
    F += fd.sqrt((x - 0.25) ** 2 + (y - 0.75) ** 2 - 0.005) * F.arguments()[0] * dx(degree=4)
    with pytest.raises(fd.ConvergenceError) as error:
        solved(F, u, bcs, KACANOV)
    place = re.search(r"not finite in \S+, near \((.*), (.*)\)", str(error.value)).groups()
    assert np.array(place, dtype=float) == pytest.approx([0.25, 0.75], abs=0.13)


def test_a_factorisation_that_runs_out_of_workspace_is_retried():
    problem = gradient_laws.benchmark("carreau", 32)
    with pytest.raises(fd.ConvergenceError, match="DIVERGED_LINEAR_SOLVE"):
        problem.solver({"mat_mumps_icntl_14": -50}).solve()
    for case, options in (problem, {"mat_mumps_icntl_14": -50}), (random_laws.generate(539).problem, {}):
        case.reset()
        solver = case.solver(only("blend") | options)
        solver.solve()
        assert fd.assemble(case.F, bcs=case.bcs).dat.norm <= 1e-8 * history(solver).initial_residual


@pytest.mark.parametrize("step", [
    lambda s: fd.tanh(s), lambda s: 1 / (1 + exp(-s)), lambda s: fd.cosh(s) ** -2 / 1e3 + fd.atan(exp(s)),
    lambda s: 1 / fd.cosh(s) ** 2 / 1e3 + (1 + exp(-s)) ** Constant(-0.5), lambda s: exp(-1 / fd.max_value(s, 0)),
], ids=["tanh", "logistic", "atan", "powers", "Arrhenius"])
def test_a_derivative_that_overflows_where_the_law_does_not(step):
    u, v, x = on_interval(50)
    F = (u.dx(0) * v.dx(0) + step(u / 1e-4) * v) * dx(degree=2)
    u.interpolate(2 * x - 1)
    assert np.isfinite(dense(linearize(F, u))).all()
    bcs = ends(u.function_space(), -1, 1)
    solved(F, u, bcs, only("blend"))
    assert fd.assemble(F, bcs=bcs).dat.norm < 1e-8


@pytest.mark.parametrize("law, boundary, guess", [
    (lambda u: fd.sqrt(u), 1, -3), (lambda u: fd.ln(2 + u), 0, -5), (lambda u: 1 / fd.sqrt(1 - u * u), 0.5, 2),
])
def test_a_guess_outside_the_laws_domain(law, boundary, guess):
    u, v = scalar()
    F, bcs = (law(u) * inner(grad(u), grad(v)) - v) * dx(degree=2), fd.DirichletBC(u.function_space(), boundary, 1)
    solved(F, u.assign(boundary), bcs, {"snes_linesearch_type": "bt", "snes_rtol": 1e-11})
    expected = values(u)
    solved(F, u.assign(guess), bcs, KACANOV)
    assert_close(values(u), expected, 1e-6)


def test_boundary_values_that_no_smooth_extension_brings_into_the_domain():
    u, v, x = on_interval(20)
    steepest = fd.conditional(x < 0.5, 0.2, 4)
    F = u.dx(0) / fd.sqrt(1 - (u.dx(0) / steepest) ** 2) * v.dx(0) * dx(degree=1)
    # The slopes at which the flux is 2.
    left, right = (2 / np.hypot(1, 2 / limit) for limit in (0.2, 4))
    solver = solved(F, u, ends(u.function_space(), 0, (left + right) / 2), KACANOV)
    assert any("found by ramping" in event.message for event in history(solver).events)
    assert value_at(u, 0.5) == pytest.approx(left / 2)


def test_a_hopeless_problem_does_not_use_up_its_steps():
    solver = make_solver(*quasilinear(law=lambda t: laws.power_law(t, 1, 1)), KACANOV)
    with pytest.raises(fd.ConvergenceError, match="Reduce the load"):
        solver.solve()
    assert solver.snes.its <= 150
