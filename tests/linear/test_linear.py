"""Linear tolerances, and the assemblies and set-ups that the default saves."""

import firedrake as fd
import numpy as np
import pytest
from firedrake.petsc import PETSc
from helpers import KACANOV, damped, make_solver, quasilinear, refined_square, scalar, since_2026_10, solved

from benchmarks.problems import gradient_laws
from firedrake_kacanov import history, option_sets


@pytest.mark.parametrize("options", [KACANOV, damped("taylor"), KACANOV | {"ksp_rtol": 0.1}])
def test_inexact_solves_leave_the_boundary_values_alone(options):
    F, u, bcs = quasilinear(refined_square(), boundary=1.0)
    solved(F, u, bcs, options | option_sets.GAMG)
    assert (u.dat.data_ro[bcs[0].nodes] == 1).all()


def test_kept_factors_leave_the_nullspace_out():
    problem = gradient_laws.benchmark("thickening", 32)
    solver = problem.solver(KACANOV)
    solver.solve()
    assert history(solver).linear_iterations.max() > 1
    assert abs(problem.u.dat.data_ro[1].mean()) < 1e-9


def events(options, *names):
    """Solve, and return the solver and how often each PETSc event happened."""
    PETSc.Log.begin()
    solver = gradient_laws.benchmark("p1.5", 32).solver(KACANOV | options)

    def counts():
        return np.array([PETSc.Log.Event(name).getPerfInfo()["count"] for name in names])

    before = counts()
    solver.solve()
    return solver, counts() - before


@pytest.mark.parametrize("linear", [{}, option_sets.GAMG])
def test_the_default_keeps_its_preconditioner_unless_told_otherwise(linear):
    solver, (setups,) = events(linear, "MatLUFactorNum")
    assert setups <= len(history(solver)) - 2
    solver, (setups,) = events(linear | {"snes_lag_preconditioner": 1}, "MatLUFactorNum")
    assert setups == len(history(solver))


@pytest.mark.parametrize("option, event", [("snes_lag_jacobian", "SNESJacobianEval"),
                                           ("snes_lag_preconditioner", "MatLUFactorNum")])
def test_lagging_is_honoured(option, event):
    solver, (count,) = events({option: 3, "ksp_type": "gmres"}, event)
    assert count == -(-len(history(solver)) // 3)


@pytest.mark.parametrize("options, expected", [
    ({"ksp_rtol": 1e-5}, lambda seen: set(seen) == {1e-5}),
    ({"ksp_rtol": 1e-9}, lambda seen: set(seen) == {1e-9}),
    (damped("taylor"), lambda seen: set(seen) == {1e-5}),
    ({"snes_ksp_ew": None, "snes_ksp_ew_rtol0": 0.123}, lambda seen: seen[0] == 0.123 and len(set(seen)) > 1),
    ({}, lambda seen: seen[0] > 0.1 > 10 * min(seen)),
])
def test_the_linear_tolerance_is_ours_only_if_nobody_chose_it(options, expected):
    solver, seen = make_solver(*quasilinear(), KACANOV | option_sets.GAMG | options), []
    solver.snes.ksp.setMonitor(lambda ksp, *_: seen.append(ksp.getTolerances()[0]))
    solver.solve()
    assert expected(seen)


@since_2026_10("options that stay in PETSc's database")
def test_a_linear_tolerance_from_the_command_line_is_a_choice_even_if_it_is_firedrakes_default():
    PETSc.Options().setValue("chosen_ksp_rtol", 1e-5)
    try:
        solver, seen = make_solver(*quasilinear(), KACANOV | option_sets.GAMG, options_prefix="chosen"), set()
        solver.snes.ksp.setMonitor(lambda ksp, *_: seen.add(ksp.getTolerances()[0]))
        solver.solve()
    finally:
        PETSc.Options().delValue("chosen_ksp_rtol")
    assert seen == {1e-5}


def test_factors_last_from_one_time_step_to_the_next_until_the_step_size_spoils_them():
    PETSc.Log.begin()
    F, u, bcs = quasilinear(fd.UnitSquareMesh(24, 24), lambda t: 1 + t / 100)
    old, step, factorisations = u.copy(deepcopy=True), fd.Constant(1e-3), []
    F += (u - old) / step * F.arguments()[0] * fd.dx
    solver = make_solver(F, u, bcs, KACANOV)
    for size in [1e-3] * 4 + [1e-6, 1e-6]:
        step.assign(size)
        old.assign(u)
        solver.solve()
        assert fd.assemble(F, bcs=bcs).dat.norm <= 1e-8 * history(solver).initial_residual
        factorisations.append(PETSc.Log.Event("MatLUFactorNum").getPerfInfo()["count"])
    assert np.diff(factorisations).tolist() == [0, 0, 0, 1, 0]
    # One for the guess, two for its prediction, and one for the backward error.
    assert solver.snes.getFunctionEvaluations() == solver.snes.getIterationNumber() + 4


def test_old_factors_that_converge_slowly_are_abandoned_and_the_ksp_keeps_its_type():
    u, v = scalar(fd.UnitSquareMesh(24, 24))
    # Turning the anisotropy spoils the factors and leaves the diagonal as it is.
    share, bcs, types = fd.Constant(0), fd.DirichletBC(u.function_space(), 0, "on_boundary"), set()
    F = (share * u.dx(0) * v.dx(0) + (1 - share) * u.dx(1) * v.dx(1) + (u**3 - 1) * v) * fd.dx
    # With few steps allowed, the first linear solve is an accurate one.
    solver = make_solver(F, u, bcs, KACANOV | {"snes_max_it": 6})
    solver.snes.ksp.setMonitor(lambda ksp, *_: types.add(ksp.getType()))
    for value in 1e-3, 1 - 1e-3:
        share.assign(value)
        solver.solve()
    assert fd.assemble(F, bcs=bcs).dat.norm <= 1e-8 * history(solver).initial_residual
    assert history(solver).linear_iterations[0] == 3 and types == {"preonly"}


def test_taylor_assembles_one_matrix_a_step_into_the_jacobians_storage():
    solver, (assemblies,) = events(damped("taylor"), "SNESJacobianEval")
    assert assemblies == len(history(solver))
    assert solver.snes.ksp.getOperators()[0] == solver._ctx._jac.petscmat


@pytest.mark.parametrize("damping", ["auto", "taylor", "none"])
def test_no_residual_is_evaluated_twice(damping):
    solver, points = make_solver(*quasilinear(), damped(damping)), []
    solver._ctx.form_function = lambda snes, x, f, form=solver._ctx.form_function: (
        points.append(x.array_r.tobytes()), form(snes, x, f))
    solver.solve()
    assert len(set(points)) == len(points) > len(history(solver))
