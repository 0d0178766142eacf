"""A wrong argument, or a misspelt option, is named with the nearest right one."""

import warnings

import firedrake as fd
import pytest
from helpers import KACANOV, make_solver, quasilinear

import firedrake_kacanov as fk


@pytest.mark.parametrize("call, message", [
    (lambda p: fk.estimate_error(p.F), "estimate_error needs a NonlinearVariationalProblem.*not Form"),
    (lambda p: fk.estimate_error(p, bounds=0), r"bounds must be \(lower, upper\)"),
    (lambda p: fk.frozen(p.F), "frozen needs an expression.*not Form"),
    (lambda p: fk.diagnose(p.F), "diagnose needs a NonlinearVariationalSolver or"),
    (lambda p: fk.diagnose(p, bounds=(0, 1)), "two Functions in the unknown's space"),
    (lambda p: fk.diagnose(p, bounds=(p.u,)), "two Functions in the unknown's space"),
    (lambda p: fk.history(p), "history needs a NonlinearVariationalSolver"),
    (lambda p: fk.linearize(p.u, p.F), "must be a Function"),
    (lambda p: fk.linearize(p.F, p.u, p.bcs), "a dictionary for form_compiler_parameters"),
    (lambda p: fk.law_bounds(1 + p.u, 1), "a Python function of t"),
    (lambda p: fk.law_bounds(fk.laws.mu1, (0, 1)), "numbers for t_min and t_max"),
    (lambda p: fk.plot_history([p]), "plot_history needs solvers"),
    (lambda p: fk.plot_estimates(p.u), "plot_estimates needs the results of solve_adaptively"),
    (lambda p: fk.solve_adaptively(p, tolerence=0.1), "tolerence. Did you mean tolerance"),
    (lambda p: fk.solve_adaptively(p, max_unknowns="many"), "a number for max_unknowns"),
    (lambda p: fk.solve_adaptively(p, tolerance=0.1, indicator=p.u), "a Python function of the problem"),
    (lambda p: fk.solve_adaptively(p, tolerance=0.1, solver_parameters="cg"), "a dictionary for solver_parameters"),
])
def test_a_wrong_argument_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(fd.NonlinearVariationalProblem(*quasilinear()))


@pytest.mark.parametrize("wrong, right", [
    ("snes_kacanov_steadystate", "snes_kacanov_steady_state"), ("snes_kachanov_damping", "snes_kacanov_damping"),
    ("kacanov_monitor", "snes_kacanov_monitor"),
])
@pytest.mark.parametrize("options", [KACANOV, {"snes_linesearch_type": "kacanov_taylor"}], ids=["type", "line search"])
def test_a_misspelt_option_is_named(options, wrong, right):
    with pytest.warns(UserWarning, match=f"no option my_{wrong}.*Did you mean my_{right}"):
        make_solver(*quasilinear(), options | {wrong: 1}, options_prefix="my")


def test_other_options_are_not_taken_for_misspellings():
    options = {"snes_ksp_ew": None, "npc_snes_type": "kacanov", "npc_snes_kacanov_damping": "taylor"}
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        assert make_solver(*quasilinear(), KACANOV | options, options_prefix="").snes.hasNPC()


@pytest.mark.parametrize("name, value, nearest", [("damping", "tailor", "taylor"), ("strategies", "pikard", "picard")])
def test_a_misspelt_value_is_named(name, value, nearest):
    with pytest.raises(ValueError, match=f"Did you mean {nearest}"):
        make_solver(*quasilinear(), KACANOV | {f"snes_kacanov_{name}": value})
