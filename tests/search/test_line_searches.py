"""The step rules as line searches of newtonls."""

import firedrake as fd
import pytest
from helpers import assert_matches_newton, damped, make_solver, quasilinear, solved

from firedrake_kacanov import history, laws, linearize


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
