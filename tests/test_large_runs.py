"""Multigrid, MPI, and the work that the default saves."""

import firedrake as fd
import numpy as np
import pytest
from firedrake.petsc import PETSc
from helpers import (
    KACANOV,
    assert_close,
    assert_matches_newton,
    damped,
    dense,
    make_solver,
    quasilinear,
    results_of,
    scalar,
    solved,
    values,
)
from large_runs import CASES, mesh

from benchmarks import problems
from firedrake_kacanov import history, laws, linearize, option_sets


@pytest.fixture(scope="module")
def results():
    return results_of("large_runs.py")


@pytest.mark.parametrize("name", [name for name in CASES if "/" in name])
def test_option_sets_give_the_direct_answer_on_one_and_two_ranks(results, name):
    serial, parallel = (result[name] for result in results)
    direct = results[0][name.split("/")[0] + "/lu"]
    assert [serial["norm"], parallel["norm"]] == pytest.approx([direct["norm"]] * 2, rel=1e-7)
    assert abs(serial["steps"] - parallel["steps"]) <= 2
    assert parallel["linear"] <= (50 if "stokes" in name else 15) * parallel["steps"]


@pytest.mark.parametrize("rule", ["taylor", "prediction_correction"])
def test_two_ranks_take_the_same_steps_as_one(results, rule):
    serial, parallel = (result[f"diffusion/{rule}"]["delta"] for result in results)
    assert parallel == pytest.approx(serial, rel=1e-3)


@pytest.mark.parametrize("options", [KACANOV, damped("taylor"), KACANOV | {"ksp_rtol": 0.1}])
def test_inexact_solves_leave_the_boundary_values_alone(options):
    F, u, bcs = quasilinear(mesh(), boundary=1.0)
    solved(F, u, bcs, options | option_sets.GAMG)
    assert (u.dat.data_ro[bcs[0].nodes] == 1).all()


def test_kept_factors_leave_the_nullspace_out():
    problem = problems.benchmark("thickening", 32)
    solver = problem.solver(KACANOV)
    solver.solve()
    assert history(solver).linear_iterations.max() > 1
    assert abs(problem.u.dat.data_ro[1].mean()) < 1e-9


@pytest.mark.parametrize("name", ["GAMG", "MULTIGRID", "MATRIX_FREE_MULTIGRID", "P_MULTIGRID", "STOKES_GAMG",
                                  "STOKES_MULTIGRID"])
def test_option_sets_take_coefficients_as_large_as_a_mantles(name):
    square = mesh()

    def diffusion(unit, options):
        F, u, bcs = quasilinear(square, degree=4 if name == "P_MULTIGRID" else 1)
        solved(fd.Constant(unit) * F, u, bcs, options)
        return values(u)

    def flow(unit, options):
        problem = problems.cavity(lambda s: fd.Constant(unit) * laws.mu1(s), square)
        problem.solver(options).solve()
        velocity, pressure = problem.u.dat.data_ro
        return np.concatenate([velocity.ravel(), (pressure - pressure.mean()) / unit])

    answer, options = flow if "STOKES" in name else diffusion, KACANOV | {"snes_rtol": 1e-10}
    assert_close(answer(1.0, options), answer(1e21, options | getattr(option_sets, name)), 1e-7)


@pytest.mark.parametrize("terms", [
    lambda viscous, u, v: viscous * fd.dx + 10 * fd.inner(u, v) * fd.dx(11),
    lambda viscous, u, v: viscous * fd.dx((11, 12)) + 1e3 * viscous * fd.dx(12) - v[1] * fd.dx(11),
], ids=["drag in a subdomain", "viscosity by subdomain"])
def test_the_viscosity_is_found_in_every_subdomain(terms):
    square = fd.UnitSquareMesh(4, 4)
    x, cells = fd.SpatialCoordinate(square)[0], fd.FunctionSpace(square, "DG", 0)
    halves = [fd.Function(cells).interpolate(fd.conditional(side, 1, 0)) for side in (x < 0.5, x > 0.5)]
    square = fd.RelabeledMesh(square, halves, [11, 12])
    z = fd.Function(fd.VectorFunctionSpace(square, "CG", 2) * fd.FunctionSpace(square, "CG", 1))
    (u, p), (v, q), D = fd.split(z), fd.TestFunctions(z.function_space()), fd.sym(fd.grad(fd.split(z)[0]))
    F = terms(2 * (1 + fd.inner(D, D)) * fd.inner(D, fd.grad(v)), u, v)
    F -= (p * fd.div(v) + q * fd.div(u) + 5 * v[0]) * fd.dx
    bcs = fd.DirichletBC(z.function_space().sub(0), 0, (3, 4))
    steps = history(assert_matches_newton(F, z, bcs, KACANOV | option_sets.STOKES_GAMG))
    assert steps.linear_iterations.max() <= 60


@pytest.mark.parametrize("name, right", [
    ("contrast", 0.766023), ("ions", 2.466306), ("pseudo_transient", -0.391724), ("homotopy", -0.391724),
])
def test_stopping_and_recovery_hold_on_two_ranks(results, name, right):
    assert [result[name] for result in results] == pytest.approx([right] * 2, abs=1e-6)


def test_errors_are_raised_on_every_rank(results):
    assert results[1]["errors"] == [["ConvergenceError", "ValueError"]] * 2


@pytest.mark.parametrize("law, options", [
    (laws.mu1, option_sets.MULTIGRID), (laws.mu2, option_sets.MULTIGRID), (laws.mu3, option_sets.MULTIGRID),
    (laws.mu1, option_sets.MATRIX_FREE_MULTIGRID), (laws.mu1, option_sets.MULTIGRID | damped("taylor")),
])
def test_counts_stay_flat_over_four_refinements(law, options):
    counts = []
    for level in fd.MeshHierarchy(fd.UnitSquareMesh(8, 8), 5)[1:]:
        solver = solved(*quasilinear(level, law), KACANOV | options)
        counts.append((solver.snes.getIterationNumber(), solver.snes.getLinearSolveIterations()))
    steps, linear = np.array(counts).T
    assert steps.max() <= 1.2 * steps[:2].max() + 1, counts
    assert linear.max() <= 1.7 * linear[:2].max(), counts


@pytest.mark.parametrize("law, options", [
    (laws.mu1, option_sets.GAMG), (lambda t: laws.power_law(t, fd.Constant(4), 1e-4), option_sets.MULTIGRID),
], ids=["algebraic multigrid", "degenerate law"])
def test_counts_grow_slowly_where_they_are_not_flat(law, options):
    counts = []
    for level in fd.MeshHierarchy(fd.UnitSquareMesh(8, 8), 5)[1:]:
        solver = solved(*quasilinear(level, law), KACANOV | options | {"snes_kacanov_grid_sequence": False})
        counts.append((solver.snes.getIterationNumber(), solver.snes.getLinearSolveIterations()))
    steps, linear = np.array(counts).T
    assert (steps <= steps[0] + 1 + np.arange(5)).all(), counts
    assert (linear <= linear[0] * 1.4 ** np.arange(5)).all(), counts


def test_the_defaults_coarse_levels_are_galerkin_products():
    pc = solved(*quasilinear(mesh(1), degree=2), KACANOV | option_sets.MULTIGRID).snes.ksp.pc
    P, A, coarse = (matrix.convert("dense", PETSc.Mat()).getDenseArray().copy() for matrix in (
        pc.getMGInterpolation(1), pc.getOperators()[0], pc.getMGCoarseSolve().getOperators()[0]))
    assert P.sum(axis=1) == pytest.approx(1)
    # The last step or two kept the set-up.
    assert_close(coarse, P.T @ A @ P, 0.05)


@pytest.mark.parametrize("source, options, nests", [
    (lambda u: 0, {}, True), (lambda u: u**3, {}, False), (lambda u: 0, {"snes_kacanov_grid_sequence": False}, False),
], ids=["law in the gradient", "term in u", "switched off"])
def test_a_large_multigrid_solve_is_nested_unasked_where_its_solution_is_unique(source, options, nests):
    F, u, bcs = quasilinear(mesh(6))
    F += (source(u) - 1) * F.arguments()[0] * fd.dx
    solver = solved(F, u, bcs, KACANOV | option_sets.MULTIGRID | options)
    assert (history(solver).strategy[0] == "grid_sequence") == nests
    assert fd.assemble(F, bcs=bcs).dat.norm <= 1e-8 * history(solver).initial_residual


def test_a_guess_that_only_seems_close_is_nested_after_one_poor_step():
    problem = problems.minimal_surface(mesh(6))
    solver = problem.solver(KACANOV | option_sets.MULTIGRID)
    solver.solve()
    assert list(history(solver).strategy[:3]) == ["blend", "grid_sequence", "blend"]
    assert fd.assemble(problem.F, bcs=problem.bcs).dat.norm <= 1e-8 * history(solver).initial_residual


def test_every_level_holds_the_frozen_operator():
    F, u, bcs = quasilinear(mesh(1))
    solver = solved(F, u, bcs, damped("taylor") | option_sets.MULTIGRID)
    coarse_F, coarse_u, coarse_bcs = quasilinear(fd.mg.utils.get_level(u.function_space().mesh())[0][0])
    fd.inject(u, coarse_u)
    coarse = solver.snes.ksp.pc.getMGCoarseSolve().getOperators()[0]
    assert_close(coarse.convert("dense", PETSc.Mat()).getDenseArray(),
                 dense(linearize(coarse_F, coarse_u), bcs=coarse_bcs), 1e-6)


def test_grid_sequencing_saves_steps_on_the_finest_mesh_and_follows_the_data():
    F, u, bcs = quasilinear(mesh(4), lambda t: laws.power_law(t, fd.Constant(6), 1e-3), load=0.0)
    load = fd.Function(u.function_space())
    F -= load * F.arguments()[0] * fd.dx
    plain, sequenced = (make_solver(F, u, bcs, KACANOV | options)
                        for options in (option_sets.MULTIGRID, option_sets.GRID_SEQUENCING))
    for value in (1, -1000):
        load.assign(value)
        for solver in (plain, sequenced):
            u.assign(0)
            solver.solve()
        assert len(history(sequenced)) < len(history(plain)) - 2


def test_grid_sequencing_needs_a_hierarchy():
    with pytest.raises(ValueError, match="MeshHierarchy"):
        solved(*quasilinear(), KACANOV | {"snes_kacanov_grid_sequence": True})


def events(options, *names):
    """Solve, and return the solver and how often each PETSc event happened."""
    PETSc.Log.begin()
    solver = problems.benchmark("p1.5", 32).solver(KACANOV | options)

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
    assert solver.snes.getFunctionEvaluations() == solver.snes.getIterationNumber() + 1


def test_a_residual_that_is_written_again_is_not_analysed_again():
    u, v = scalar()
    k = fd.Constant(2)
    first, second, other = ((k + u**power) * fd.inner(fd.grad(u), fd.grad(v)) * fd.dx for power in (2, 2, 4))
    assert linearize(first, u) is linearize(second, u) is not linearize(other, u)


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
