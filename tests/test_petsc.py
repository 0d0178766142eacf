"""PETSc's conventions: options, tolerances, reasons, counts, views and composition."""

import re
import signal

import firedrake as fd
import numpy as np
import pytest
from firedrake import dx
from firedrake.petsc import PETSc
from helpers import (
    KACANOV,
    NEWTON,
    ROOT,
    SEARCHING,
    assert_close,
    assert_matches_newton,
    damped,
    make_solver,
    python,
    quasilinear,
    solved,
    values,
)

from firedrake_kacanov import history, laws, linearize

Reason = PETSc.SNES.ConvergedReason
CG = {"ksp_type": "cg", "pc_type": "jacobi"}
SCRIPT = """
from firedrake import *
{imports}
V = FunctionSpace(UnitSquareMesh(8, 8), "CG", 1)
u, v = Function(V), TestFunction(V)
F = (1 + inner(grad(u), grad(u))) * inner(grad(u), grad(v)) * dx - 10 * v * dx
solve(F == 0, u, DirichletBC(V, 0, "on_boundary"), solver_parameters={options}, options_prefix="my")
"""


def test_the_type_is_registered():
    assert solved(*quasilinear(), KACANOV).snes.getType() == "kacanov"


def test_the_python_type_needs_no_import():
    options = {"snes_type": "python", "snes_python_type": "firedrake_kacanov.KacanovSNES"}
    # Without the start-up hook, so that it is PETSc that imports the package.
    script, bare = SCRIPT.format(imports="", options=options), {"PYTHONPATH": str(ROOT)}
    assert "CONVERGED_FNORM_RELATIVE" in python("-c", script, "-my_snes_converged_reason", **bare).stdout
    error = python("-c", script, "-my_snes_kacanov_theta", "2", check=False, **bare).stderr
    assert "ValueError: Option my_snes_kacanov_theta must be" in error


def test_command_line_conventions():
    script = SCRIPT.format(imports="import firedrake_kacanov", options={"snes_kacanov_sigma": 0.7})
    result = python("-c", script, "-my_snes_type", "kacanov", "-my_snes_view", "-log_view", "-citations",
                    "-options_left", "-my_snes_kacanov_monitor", PETSC_OPTIONS="-my_snes_kacanov_damping taylor")
    for expected in ("type: kacanov", "damping: taylor", "sigma=0.7", "Kacanov step 1: delta", "KacanovDamping",
                     "KacanovDirection", "HeidWihler2021"):
        assert expected in result.stdout
    assert not re.search("(Unused PETSc option|Option left).*kacanov", result.stdout + result.stderr)
    assert "-my_snes_kacanov_lipschitz <unset>" in python("-c", script, "-my_snes_type", "kacanov", "-help").stdout


@pytest.mark.parametrize("options, message", [
    ({"damping": "tailor"}, "snes_kacanov_damping must be one of auto, taylor"),
    ({"sigma": 0.5}, r"snes_kacanov_sigma must be a number in \(0.5, 1\)"),
    ({"theta": "nan"}, "snes_kacanov_theta must be"),
    ({"delta": "big"}, "snes_kacanov_delta must be a positive number"),
    ({"delta": None}, "snes_kacanov_delta must be a positive number"),
    ({"monitor": "perhaps"}, "snes_kacanov_monitor must be true or false"),
    ({"alpha": 1}, "set both, or neither"),
    ({"delta_min": 2, "delta_max": 1}, "delta_max .* must be at least .*delta_min"),
    ({"damping": "none", "acceleration": "cg"}, "needs a line search"),
])
def test_a_bad_option_is_named(options, message):
    parameters = damped(**{"damping": "auto"} | options)
    given = dict(parameters)
    with pytest.raises(ValueError, match=message):
        make_solver(*quasilinear(), parameters)
    assert parameters == given
    assert not [name for name in PETSc.Options().getAll() if "kacanov" in name]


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


def test_view_says_what_was_frozen(tmp_path):
    F, u, bcs = quasilinear(law=lambda t: 1 + t)
    solved(F + fd.sinh(u) * F.arguments()[0] * dx, u, bcs, KACANOV | {"snes_view": f":{tmp_path / 'view'}"})
    view = (tmp_path / "view").read_text()
    assert "frozen: (1 + (u.dx(0)*u.dx(0) + u.dx(1)*u.dx(1)))" in view
    assert "kept its derivative: sinh(u)" in view


@pytest.mark.parametrize("rule", ["taylor", "prediction_correction"])
def test_a_line_search_over_the_frozen_operator_is_the_solver(rule):
    F, u, bcs = quasilinear()
    constants = {"snes_kacanov_alpha": 0.375, "snes_kacanov_lipschitz": 4.5, "snes_kacanov_sigma": 0.8}
    expected = history(solved(F, u, bcs, damped(rule) | constants)).delta
    options = {"snes_linesearch_type": f"kacanov_{rule}", "snes_stol": 0} | constants
    solver = make_solver(F, u, bcs, options, {"J": linearize(F, u)})
    for _ in range(2):
        u.assign(0)
        solver.solve()
        assert history(solver).delta == pytest.approx(expected, rel=1e-5)
    assert solver.snes.getLineSearch().getType() == f"kacanov_{rule}"


@pytest.mark.parametrize("rule", ["taylor", "prediction_correction"])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_line_search_rescues_newton(rule, sign):
    F, u, bcs = quasilinear(law=lambda t: laws.power_law(t, 6, 0.1))
    with pytest.raises(fd.ConvergenceError):
        solved(sign * F, u, bcs, {})
    assert_matches_newton(sign * F, u.assign(0), bcs, {"snes_linesearch_type": f"kacanov_{rule}", "snes_max_it": 200})


def test_a_line_search_reports_failure_and_bad_options():
    options = {"snes_linesearch_type": "kacanov_taylor", "snes_kacanov_alpha": 100}
    with pytest.raises(ValueError, match="set both"):
        solved(*quasilinear(), options)
    with pytest.raises(fd.ConvergenceError, match="DIVERGED_LINE_SEARCH"):
        solved(*quasilinear(), options | {"snes_kacanov_lipschitz": 100})


@pytest.mark.parametrize("outer", ["anderson", "ngmres", "newtonls"])
@pytest.mark.parametrize("damping", ["auto", "taylor", "none"])
def test_as_a_nonlinear_preconditioner(outer, damping):
    options = {"snes_type": outer, "npc": damped(damping) | {"pc_type": "lu"}}
    solver = assert_matches_newton(*quasilinear(), options)
    assert solver.snes.getIterationNumber() < 20
    assert len(history(solver)) == 1


def test_with_a_nonlinear_preconditioner():
    assert_matches_newton(*quasilinear(), damped("taylor") | {"npc_snes_type": "newtonls"})


@pytest.mark.parametrize("damping", ["auto", "taylor"])
def test_as_a_fas_smoother(damping):
    mesh = fd.MeshHierarchy(fd.UnitSquareMesh(4, 4), 2)[-1]
    smoother = damped(damping) | {"snes_max_it": 1, "ksp_type": "richardson", "pc_type": "sor", "ksp_max_it": 3,
                                  "ksp_convergence_test": "skip"}
    options = {"snes_type": "fas", "fas_levels": smoother, "fas_coarse": damped(damping) | {"pc_type": "lu"}}
    assert assert_matches_newton(*quasilinear(mesh, boundary=1.0), options).snes.getIterationNumber() < 15


def test_a_right_hand_side_is_honoured():
    F, u, bcs = quasilinear(load=0.0)
    load = fd.assemble(10 * F.arguments()[0] * dx, bcs=bcs)
    solved(F - load, u, bcs, NEWTON)
    solver = make_solver(F, u, bcs, KACANOV)
    with load.dat.vec_ro as b, fd.dmhooks.add_hooks(solver.snes.getDM(), solver, appctx=solver._ctx):
        expected, x = values(u), b.duplicate()
        solver.snes.solve(b, x)
    assert_close(x.array, expected, 1e-7)


@pytest.fixture(autouse=True)
def interruptible():
    """A process started in the background ignores Ctrl-C."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)


def interrupt():
    signal.raise_signal(signal.SIGINT)


@pytest.mark.parametrize("where", ["pre_function_callback", "post_function_callback", "pre_jacobian_callback",
                                   "post_jacobian_callback", "monitor", "ksp_monitor"])
@pytest.mark.parametrize("action, error", [(lambda: 1 / 0, ZeroDivisionError), (interrupt, KeyboardInterrupt)])
def test_an_exception_surfaces_and_the_solver_can_be_used_again(where, action, error):
    F, u, bcs = quasilinear()
    solved(F, u, bcs, NEWTON)
    expected, calls = values(u), []

    def callback(*_):
        calls.append(None)
        if len(calls) == 2:
            action()

    solver = make_solver(F, u.assign(0), bcs, KACANOV | CG, **({where: callback} if "callback" in where else {}))
    if "monitor" in where:
        (solver.snes.ksp if where == "ksp_monitor" else solver.snes).setMonitor(callback)
    with pytest.raises(error):
        solver.solve()
    solver.solve()
    assert_close(values(u), expected, 1e-7)


class InterruptedJacobi:
    calls_left = 0

    def apply(self, pc, x, y):
        InterruptedJacobi.calls_left -= 1
        if InterruptedJacobi.calls_left == 0:
            interrupt()
        y.pointwiseDivide(x, pc.getOperators()[1].getDiagonal())


JACOBI = {"pc_type": "python", "pc_python_type": f"{__name__}.InterruptedJacobi"}


@pytest.mark.parametrize("linear", [
    JACOBI, {"pc_type": "gamg", "mg_levels": JACOBI}, {"pc_type": "mg", "mg_levels": JACOBI},
    {"pc_type": "mg", "mg_levels": JACOBI, "mat_type": "matfree", "mg_coarse_mat_type": "aij"},
])
@pytest.mark.parametrize("moment", [1, 25])
def test_an_interrupt_inside_the_preconditioner_leaves_the_solver_usable(linear, moment):
    F, u, bcs = quasilinear(fd.MeshHierarchy(fd.UnitSquareMesh(4, 4), 2)[-1])
    solved(F, u, bcs, NEWTON)
    expected = values(u)
    solver = make_solver(F, u.assign(0), bcs, KACANOV | {"ksp_type": "cg"} | linear)
    InterruptedJacobi.calls_left = moment
    with pytest.raises(KeyboardInterrupt):
        solver.solve()
    solver.solve()
    assert_close(values(u), expected, 1e-7)


def test_an_exception_in_a_preconditioner_surfaces(monkeypatch):
    solver = make_solver(*quasilinear(), KACANOV | {"ksp_type": "cg"} | JACOBI)
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(InterruptedJacobi, "apply", lambda *_: 1 / 0)
        solver.solve()
    solver.solve()


def test_an_exception_in_a_line_search_surfaces():
    calls = []

    def callback(_):
        calls.append(None)
        assert len(calls) != 2, "mine"

    solver = make_solver(*quasilinear(), {"snes_linesearch_type": "kacanov_taylor"}, pre_function_callback=callback)
    with pytest.raises(AssertionError, match="mine"):
        solver.solve()
    solver.solve()


@pytest.mark.parametrize("options", [
    {"snes_mf_operator": True}, {"npc_snes_type": "newtonls", "snes_npc_side": "left"},
])
def test_what_cannot_be_honoured_is_refused(options):
    with pytest.raises((ValueError, NotImplementedError), match="snes_type kacanov"):
        solved(*quasilinear(), KACANOV | options)
