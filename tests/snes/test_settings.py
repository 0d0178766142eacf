"""What the user sets, by option or in code, works as under newtonls or is refused by name."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import Constant, dx, grad, inner
from firedrake.petsc import PETSc
from helpers import KACANOV, assert_close, assert_matches_newton, make_solver, quasilinear, scalar, solved, values

from firedrake_kacanov import history, option_sets

Norm = PETSc.KSP.NormType
SOR = {"ksp_type": "cg", "pc_type": "sor"}


def hierarchy():
    return fd.MeshHierarchy(fd.UnitSquareMesh(4, 4), 1)[-1]


def load_loop(options, unit=1.0, prepare=lambda snes: None):
    """The answers for a rising load, and the solver."""
    F, u, bcs = quasilinear(fd.UnitSquareMesh(12, 12), load=0.0)
    load, found = Constant(0), []
    solver = make_solver(Constant(unit) * (F - load * F.arguments()[0] * dx), u, bcs, options)
    prepare(solver.snes)
    for value in 10, 10.5, 11, 11.5, 12:
        load.assign(value)
        solver.solve()
        found.append(values(u))
    return np.array(found), solver


@pytest.mark.parametrize("options", [
    SOR | {"ksp_atol": 1e-10}, {"ksp_atol": 1e-10}, {"ksp_pc_side": "left"}, {"ksp_norm_type": "preconditioned"},
    {"ksp_convergence_test": "skip"}, {"ksp_max_it": 1},
], ids=str)
def test_a_setting_of_the_ksps_test_keeps_its_meaning_where_f_is_tiny(options):
    ours, solver = load_loop(KACANOV | options | {"snes_stol": 1e-10}, 1e-10)
    newton, theirs = load_loop(options | {"snes_stol": 1e-10}, 1e-10)
    assert_close(ours, newton, 1e-6)
    for getter in "getType", "getTolerances", "getNormType", "getPCSide":
        assert getattr(solver.snes.ksp, getter)() == getattr(theirs.snes.ksp, getter)()


@pytest.mark.parametrize("norm", [None, Norm.NATURAL, Norm.PRECONDITIONED])
def test_cg_measures_the_norm_that_was_set_in_code(norm):
    seen = set()

    def prepare(snes):
        if norm:
            snes.ksp.setNormType(norm)
        snes.ksp.setMonitor(lambda ksp, *_: seen.add(ksp.getNormType()))

    load_loop(KACANOV | SOR, prepare=prepare)
    assert seen == {norm or Norm.UNPRECONDITIONED}


def test_tolerances_that_a_hook_sets_during_the_solve_are_used():
    solver, seen = make_solver(*quasilinear(), KACANOV | SOR), {}

    def update(snes, step):
        if step == 1:
            snes.ksp.setTolerances(rtol=1e-3)
            snes.setTolerances(max_it=3)

    solver.snes.setUpdate(update)
    solver.snes.ksp.setMonitor(lambda ksp, *_: seen.update({solver.snes.its: ksp.getTolerances()[0]}))
    with pytest.raises(fd.ConvergenceError, match="DIVERGED_MAX_IT"):
        solver.solve()
    assert seen == {0: 0.5, 1: 1e-3, 2: 1e-3}


@pytest.mark.parametrize("version", [1, 2, 3, 4])
@pytest.mark.parametrize("norm", ["natural", "unpreconditioned"])
def test_eisenstat_and_walkers_tolerances_cost_no_more_steps_than_under_newton(version, norm):
    u, v = scalar(fd.UnitIntervalMesh(10), 3)
    exact = fd.sin(2 * np.pi * fd.SpatialCoordinate(u.function_space().mesh())[0])
    F = (u.dx(0) * v.dx(0) + (fd.sinh(u) - 4 * np.pi**2 * exact - fd.sinh(exact)) * v) * dx
    options = {"ksp_type": "cg", "ksp_norm_type": norm, "pc_type": "gamg", "snes_ksp_ew": True,
               "snes_ksp_ew_version": version}
    bcs = fd.DirichletBC(u.function_space(), 0, "on_boundary")
    newton, ours = (solved(F, u.assign(0), bcs, base | options).snes.its for base in ({}, KACANOV))
    assert fd.errornorm(exact, u) < 1e-3 and ours <= newton + 3


class Counting(fd.TransferManager):
    prolongations = 0

    def prolong(self, coarse, fine):
        Counting.prolongations += 1
        super().prolong(coarse, fine)


@pytest.mark.parametrize("linear", [option_sets.MULTIGRID, option_sets.GRID_SEQUENCING], ids=["mg", "nested"])
def test_a_transfer_manager_that_an_option_names_is_used(linear):
    Counting.prolongations = 0
    solver = solved(*quasilinear(hierarchy()), KACANOV | linear | {"mg_transfer_manager": f"{__name__}.Counting"})
    assert Counting.prolongations >= solver.snes.getLinearSolveIterations()


def test_a_smoother_that_is_set_in_code_gets_its_levels_form():
    F, u, bcs = quasilinear(fd.MeshHierarchy(fd.UnitSquareMesh(4, 4), 2)[-1])
    solver = make_solver(F, u, bcs, KACANOV | {"ksp_type": "fgmres", "pc_type": "mg"})
    smoother = solver.snes.ksp.pc.getMGSmoother(1).getPC()
    smoother.setType("python")
    smoother.setPythonContext(fd.AssembledPC())
    solver.solve()
    assert fd.assemble(F, bcs=bcs).dat.norm < 1e-7


def test_a_null_space_that_is_set_on_a_matrix_free_jacobian_is_used():
    F, u, _ = quasilinear(load=0.0)
    F -= (fd.SpatialCoordinate(u.function_space().mesh())[0] - 0.5) * F.arguments()[0] * dx
    solver = make_solver(F, u, None, KACANOV | {"mat_type": "matfree", "ksp_type": "cg", "pc_type": "jacobi"})
    solver.snes.getJacobian()[0].setNullSpace(PETSc.NullSpace().create(constant=True))
    solver.solve()
    assert abs(values(u).mean()) < 1e-12 < values(u).max()


@pytest.mark.parametrize("option", ["snes_linesearch_damping", "snes_linesearch_maxlambda", "snes_kacanov_delta_max"])
@pytest.mark.parametrize("strategy", ["blend", "newton", "picard", "pseudo_transient"])
def test_no_step_is_longer_than_the_line_search_allows(option, strategy):
    solver = assert_matches_newton(*quasilinear(), KACANOV | {option: 0.3, "snes_kacanov_strategies": strategy})
    assert set(history(solver).delta) == {0.3}


def test_a_precheck_limits_the_steps_of_a_time_loop_too():
    def limit(x, direction):
        direction.scale(min(1, 0.02 / direction.norm(PETSc.NormType.INFINITY)))
        return True

    def prepare(snes):
        snes.setLineSearchPreCheck(limit)
        snes.setMonitor(lambda snes, *_: iterates.append(snes.getSolution().array_r.copy()))

    iterates = []
    load_loop(KACANOV, prepare=prepare)
    assert np.abs(np.diff(iterates, axis=0)).max() == pytest.approx(0.02)


@pytest.mark.parametrize("linear", [{}, option_sets.MATRIX_FREE_MULTIGRID | {"ksp_rtol": 1e-12}], ids=["lu", "mg"])
@pytest.mark.parametrize("search", ["none", "bt", "cp", "secant", "nleqerr", "bisection", "kacanov_taylor"])
def test_the_newton_strategy_takes_the_steps_of_the_line_search_that_is_named(search, linear):
    F, u, bcs = quasilinear(hierarchy(), lambda t: 1 + t, load=40.0)
    norms = []
    for base in {}, KACANOV | {"snes_kacanov_strategies": "newton"}:
        solver = make_solver(F, u.assign(0), bcs, base | linear | {"snes_linesearch_type": search})
        solver.snes.setConvergenceHistory()
        solver.solve()
        norms.append(solver.snes.getConvergenceHistory()[0][:4])
    assert norms[1] == pytest.approx(norms[0], rel=1e-4)


def test_the_line_searchs_monitor_shows_each_step(tmp_path):
    solver = solved(*quasilinear(), KACANOV | {"snes_linesearch_monitor": f":{tmp_path / 'lines'}"})
    steps = solver.snes.its
    solver.snes.destroy()
    assert (tmp_path / "lines").read_text().count("lambda=") == steps


@pytest.mark.parametrize("option", ["snes_test_jacobian", "snes_compare_explicit", "snes_mf", "snes_fd_color"])
def test_an_option_that_needs_the_jacobian_is_refused_by_name(option):
    with pytest.raises(ValueError, match=f"Option {option} "):
        solved(*quasilinear(), KACANOV | {option: True})


@pytest.mark.parametrize("options, expected", [
    (SOR, ["linear tolerance: chosen for each step", "preconditioner: kept", "linear norm: unpreconditioned"]),
    ({"ksp_rtol": 1e-9, "snes_linesearch_damping": 0.8},
     ["linear tolerance: that of the KSP", "preconditioner: as for newtonls", "delta_max=0.8"]),
])
def test_the_view_shows_what_was_chosen(options, expected, tmp_path):
    solved(*quasilinear(), KACANOV | options | {"snes_view": f":{tmp_path / 'view'}"})
    assert [line for line in expected if line not in (tmp_path / "view").read_text()] == []


def test_what_the_last_solve_found_of_the_equations_is_tested_again():
    u, v = scalar()
    sign, wind = Constant(1), Constant(0)
    F = sign * ((1 + inner(grad(u), grad(u))) * inner(grad(u), grad(v)) + wind * u.dx(0) * v - 10 * v) * dx
    bcs = fd.DirichletBC(u.function_space(), 0, "on_boundary")
    solver = solved(F, u, bcs, KACANOV)
    sign.assign(-1), wind.assign(3)
    solver.solve()
    assert fd.assemble(F, bcs=bcs).dat.norm < 1e-8 and set(history(solver).strategy) == {"blend"}
    assert (history(solver).decay > 0).all()


def test_a_step_from_a_zero_residual_sets_the_ksp_up_as_newtonls_does():
    options = KACANOV | {"snes_max_it": 1, "snes_convergence_test": "skip"}
    F, u, bcs = quasilinear(load=0.0)
    assert solved(F, u, bcs, options).snes.ksp.getConvergedReason() > 0 and not values(u).any()
