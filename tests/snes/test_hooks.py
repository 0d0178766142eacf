"""Hooks, counters and nested solvers see what they see under newtonls."""

import ctypes

import firedrake as fd
import numpy as np
import pytest
from firedrake import dx, grad, inner
from firedrake.petsc import PETSc
from helpers import KACANOV, NEWTON, assert_matches_newton, damped, make_solver, quasilinear, since_2026_10, values

from firedrake_kacanov import option_sets
from firedrake_kacanov.backend import capi

METHODS = pytest.mark.parametrize(
    "options", [NEWTON, KACANOV, damped("taylor"), damped("none"), {"snes_linesearch_type": "kacanov_taylor"}],
    ids=["newtonls", "auto", "taylor", "none", "line search"],
)


def test_every_linear_solve_goes_through_the_ksp():
    solver, seen = make_solver(*quasilinear(fd.UnitSquareMesh(40, 40)), KACANOV), []
    solver.snes.ksp.setPostSolve(lambda ksp, *_: seen.append(ksp.getIterationNumber()))
    solver.solve()
    # Each application of old factors is one more solve.
    assert len(seen) > solver.snes.its
    assert sum(seen) == solver.snes.getLinearSolveIterations()
    assert solver.snes.ksp.getType() == "preonly"


def test_linear_failures_are_counted_afresh_in_each_solve():
    F, u, bcs = quasilinear()
    options = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_max_it": 4, "ksp_rtol": 1e-10}
    solver, counts = make_solver(F, u, bcs, KACANOV | options | {"snes_max_linear_solve_fail": 100}), []
    for _ in range(2):
        u.assign(0)
        solver.solve()
        counts.append(solver.snes.getKSPFailures())
    assert counts[0] == counts[1] > 0


@pytest.mark.parametrize("options", [{"snes_linesearch_type": "kacanov_taylor"}, damped("taylor")])
@pytest.mark.parametrize("allowed", [1, 3])
def test_snes_max_fail(options, allowed):
    impossible = {"snes_kacanov_alpha": 100, "snes_kacanov_lipschitz": 100, "snes_max_fail": allowed, "snes_stol": 0}
    solver = make_solver(*quasilinear(), options | impossible)
    for _ in range(2):
        with pytest.raises(fd.ConvergenceError, match="DIVERGED_LINE_SEARCH"):
            solver.solve()
        assert solver.snes.getStepFailures() == allowed


@METHODS
def test_a_precheck_limits_every_step(options):
    F, u, bcs = quasilinear()
    solver, iterates = make_solver(F, u, bcs, options | {"snes_max_it": 200}), []

    def limit(x, direction):
        direction.scale(min(1, 0.05 / direction.norm(PETSc.NormType.INFINITY)))
        return True

    solver.snes.setLineSearchPreCheck(limit)
    solver.snes.setMonitor(lambda *_: iterates.append(values(u)))
    solver.solve()
    assert np.abs(np.diff(iterates, axis=0)).max() == pytest.approx(0.05)
    assert fd.assemble(F, bcs=bcs).dat.norm < 1e-7


@METHODS
def test_a_postcheck_may_move_the_iterate(options):
    F, u, bcs = quasilinear()
    solver, peaks, calls = make_solver(F, u, bcs, options), [], []

    @ctypes.CFUNCTYPE(ctypes.c_int, *[ctypes.c_void_p] * 5, ctypes.POINTER(ctypes.c_bool), ctypes.c_void_p)
    def cap_first_step(line_search, x, direction, end, changed_direction, changed_end, context):
        if not calls:
            vector = capi.wrap("Vec", end)
            vector.array[:] = np.minimum(vector.array_r, 0.1)
            changed_end[0] = True
        calls.append(None)
        return 0

    capi.call("SNESLineSearchSetPostCheck", solver.snes.getLineSearch(), cap_first_step, None)
    solver.snes.setMonitor(lambda _, k, norm: peaks.append((values(u).max(), norm, fd.assemble(F, bcs=bcs).dat.norm)))
    solver.solve()
    assert len(calls) == solver.snes.its
    assert peaks[1][0] == 0.1 and peaks[1][1] == pytest.approx(peaks[1][2])


@pytest.mark.parametrize("linear", [
    option_sets.MULTIGRID, option_sets.MATRIX_FREE_MULTIGRID, option_sets.GRID_SEQUENCING,
    option_sets.MULTIGRID | damped("taylor"),
], ids=["assembled", "matrix-free", "sequenced", "taylor"])
def test_the_users_transfer_manager_makes_every_transfer(linear, monkeypatch):
    managers = set()
    for name in ("prolong", "restrict", "inject"):
        def transfer(self, *arguments, method=getattr(fd.TransferManager, name)):  # noqa: B008
            managers.add(self)
            return method(self, *arguments)

        monkeypatch.setattr(fd.TransferManager, name, transfer)
    F, u, bcs = quasilinear(fd.MeshHierarchy(fd.UnitSquareMesh(4, 4), 2)[-1], lambda t: (1e-2 + t) ** 2)
    solver, mine = make_solver(F, u, bcs, KACANOV | linear), fd.TransferManager()
    solver.set_transfer_manager(mine)
    solver.solve()
    assert managers == {mine}


@pytest.mark.parametrize("monitor", [
    {"snes_monitor": "::ascii_info_detail"}, {"snes_monitor": None}, {"snes_monitor_short": None},
    {"snes_monitor_range": None}, {"snes_monitor_ratio": None}, {"snes_monitor_solution_update": None},
    {"snes_monitor_residual": None}, {"snes_monitor_solution": None}, {"snes_monitor_field": None},
    {"snes_linesearch_monitor": None}, {"snes_converged_reason": None}, {"snes_view": None},
], ids=lambda monitor: next(iter(monitor)))
@since_2026_10("objective")
def test_an_objective_with_every_monitor(monitor):
    _, u, bcs = quasilinear()
    energy = (inner(grad(u), grad(u)) / 2 + u**4 / 4 - 10 * u) * dx
    assert_matches_newton(fd.derivative(energy, u), u, bcs, KACANOV | monitor, {"objective": energy},
                          newton=monitor | {"snes_linesearch_type": "none"})


@pytest.mark.parametrize("matrix", [{"npc_pc_type": "lu"}, {
    "mat_type": "matfree", "ksp_type": "cg", "pc_type": "none", "npc_ksp_type": "cg", "npc_pc_type": "none",
}], ids=["assembled", "matrix-free"])
def test_a_nonlinear_preconditioner_gets_the_true_jacobian(matrix):
    newton = {"snes_type": "newtonls", "snes_max_it": 30, "snes_rtol": 1e-10, "snes_norm_schedule": "always"}
    norms = {}
    for outer in ("newtonls", "kacanov"):
        solver = make_solver(*quasilinear(), {"snes_type": outer, "npc": newton} | matrix)
        solver.snes.getNPC().setMonitor(lambda _, step, norm, outer=outer: norms.setdefault(outer, []).append(norm))
        solver.solve()
    assert norms["kacanov"][:4] == pytest.approx(norms["newtonls"][:4])


def test_a_monitor_sees_the_users_problem():
    F, u, bcs = quasilinear()
    solver, jacobians = make_solver(F, u, bcs, KACANOV), []
    solver.snes.setMonitor(lambda snes, *_: jacobians.append(fd.dmhooks.get_appctx(snes.getDM()).J))
    solver.solve()
    assert len(jacobians) > 3 and all(J is solver._problem.J for J in jacobians)
