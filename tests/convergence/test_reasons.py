"""Tolerances, converged reasons, monitors and counts."""

import firedrake as fd
import numpy as np
import pytest
from firedrake.petsc import PETSc
from helpers import CG, KACANOV, SEARCHING, assert_matches_newton, damped, make_solver, quasilinear, solved, values

from firedrake_kacanov import history, laws

Reason = PETSc.SNES.ConvergedReason


@pytest.mark.parametrize("damping", SEARCHING)
def test_monitors_histories_and_counts_agree(damping):
    F, u, bcs = quasilinear()
    solver = make_solver(F, u, bcs, damped(damping) | CG)
    seen, linear = [], []
    solver.snes.setConvergenceHistory(reset=True)
    solver.snes.setMonitor(lambda _, step, norm: seen.append((step, norm, fd.assemble(F, bcs=bcs).dat.norm)))
    solver.snes.ksp.setMonitor(lambda _, iteration, __: linear.append(iteration > 0))
    for _ in range(2):
        del seen[:], linear[:]
        u.assign(0)
        solver.solve()
        steps, norms, true_norms = np.array(seen).T
        assert steps.tolist() == list(range(solver.snes.getIterationNumber() + 1))
        assert norms == pytest.approx(true_norms, rel=1e-5)
        assert norms[-1] <= 1e-8 * norms[0] < norms[-2]
        assert solver.snes.getConvergenceHistory()[0].tolist() == norms.tolist()
        assert history(solver).residual.tolist() == norms[1:].tolist()
        assert solver.snes.getLinearSolveIterations() == sum(linear) == history(solver).linear_iterations.sum()


@pytest.mark.parametrize("options, reason", [
    ({"snes_atol": 1e-3}, Reason.CONVERGED_FNORM_ABS),
    ({"snes_stol": 1e-3}, Reason.CONVERGED_SNORM_RELATIVE),
    ({"snes_convergence_test": "skip", "snes_max_it": 3}, Reason.CONVERGED_ITS),
    ({"snes_rtol": 1e-30}, Reason.CONVERGED_SNORM_RELATIVE),
])
@pytest.mark.parametrize("damping", ["auto", "taylor"])
def test_tolerances(damping, options, reason):
    assert solved(*quasilinear(), damped(damping) | {"snes_rtol": 1e-14} | options).snes.reason == reason


@pytest.mark.parametrize("damping", [*SEARCHING, "none"])
def test_solving_again_from_the_solution_converges(damping):
    solver = solved(*quasilinear(), damped(damping) | {"snes_rtol": 1e-13})
    solver.solve()
    solver.solve()
    assert solver.snes.getIterationNumber() <= 3


def test_the_default_iteration_limit_suits_linear_convergence():
    assert solved(*quasilinear(), damped("constant", delta=0.2)).snes.getIterationNumber() > 100


@pytest.mark.parametrize("options, reason, advice", [
    (damped("none") | {"snes_max_it": 2}, "MAX_IT", "Raise snes_max_it"),
    (damped("constant", delta=1e-12) | {"snes_stol": 1e-4, "snes_max_it": 5}, "MAX_IT", "default"),
    (damped("constant", delta=50), "DTOL", "default"),
    (damped("taylor") | {"snes_max_funcs": 4}, "FUNCTION_COUNT", "snes_max_funcs"),
    (damped("taylor", alpha=100, lipschitz=100), "LINE_SEARCH", "alpha"),
    (damped("prediction_correction", alpha=100, lipschitz=100), "LINE_SEARCH", "alpha"),
    (damped("taylor") | CG | {"ksp_max_it": 1}, "LINEAR_SOLVE", "DIVERGED_MAX_IT"),
    (KACANOV | CG | {"ksp_max_it": 1, "ksp_rtol": 1e-9}, "LINEAR_SOLVE", "DIVERGED_MAX_IT"),
])
def test_failures_have_petscs_reason_and_say_what_to_try(options, reason, advice):
    F, u, bcs = quasilinear(boundary=1.0)
    with pytest.raises(fd.ConvergenceError, match=f"(?s)DIVERGED_{reason}\nSeen:.*{advice}"):
        solved(F, u, bcs, options)
    assert np.isfinite(values(u)).all()


@pytest.mark.parametrize("damping", ["auto", "taylor", "none"])
def test_nan_data_ends_the_solve_and_leaves_the_guess(damping):
    F, u, bcs = quasilinear(load=np.nan)
    with pytest.raises(fd.ConvergenceError, match="DIVERGED_FUNCTION_NANORINF"):
        solved(F, u, bcs, damped(damping))
    assert not values(u).any()


def test_a_fixed_step_out_of_the_domain_leaves_the_last_finite_iterate():
    F, u, bcs = quasilinear(law=lambda t: 1 / fd.sqrt(1 - t))
    with pytest.raises(fd.ConvergenceError, match="DIVERGED_FUNCTION_NANORINF"):
        solved(F, u, bcs, damped("none"))
    assert not values(u).any()
    assert solved(F, u, bcs, KACANOV).snes.reason == Reason.CONVERGED_FNORM_RELATIVE


def test_a_stiff_operator_does_not_pass_the_step_test():
    F, u, bcs = quasilinear(law=lambda t: laws.power_law(t, 1.2, 1e-14), boundary=300.0)
    with pytest.raises(fd.ConvergenceError, match="DIVERGED_MAX_IT"):
        solved(F, u.assign(300), bcs, damped("none") | {"snes_max_it": 1, "snes_stol": 1e-8})


def test_allowed_linear_failures():
    options = damped("exact") | CG | {"ksp_max_it": 3, "snes_max_linear_solve_fail": 1000}
    assert assert_matches_newton(*quasilinear(), options).snes.getKSPFailures() > 0


def test_error_if_not_converged():
    with pytest.raises(PETSc.Error, match="has not converged"):
        solved(*quasilinear(), KACANOV | {"snes_max_it": 1, "snes_error_if_not_converged": None})


def test_custom_convergence_test_and_update():
    solver, updates = make_solver(*quasilinear(), KACANOV), []
    solver.snes.setConvergenceTest(lambda _, step, norms: Reason.CONVERGED_ITS if step == 2 else Reason.ITERATING)
    solver.snes.setUpdate(lambda _, step: updates.append(step))
    solver.solve()
    assert (solver.snes.getIterationNumber(), updates) == (2, [0, 1])
