"""The monitor, on iterations whose fate is known."""

import numpy as np
import pytest
from numpy_methods import iteration, monitor, point

from firedrake_kacanov.core.failure import Status
from firedrake_kacanov.core.iterates import advance
from firedrake_kacanov.core.monitor import Patience


def fate(F, update, guess, watch=None, **arguments):
    """How the monitor ends the iteration within 300 steps, and after how many."""
    start = point(F, guess)
    steps, patience, watch = iteration(F, update, start, **arguments), Patience(**watch or {}), monitor(start)
    for count in range(1, 301):
        move = advance(steps, start)
        if end := watch.refusal(start, move) or watch.judge(start, move, patience):
            return end.status, count
        if (start := move.point).norm < 1e-10:
            return "converged", count
    return "running", count


def test_linear_convergence_is_progress():
    assert fate(lambda x: x, lambda x: 0.1 * x, 1.0) == ("converged", int(np.ceil(np.log(1e-10) / np.log(0.9))))


@pytest.mark.parametrize("patience", [5, 8])
def test_newtons_cycle_stalls_when_the_patience_runs_out(patience):
    # Newton's method goes back and forth between 0 and 1. The first step sets the lows.
    def F(x):
        return x**3 - 2 * x + 2

    assert fate(F, lambda x: F(x) / (3 * x**2 - 2), 0.0, {"idle": patience}) == (Status.STALLED, patience + 1)


@pytest.mark.parametrize("flag", ["descends", "is_transient"])
def test_guided_steps_get_five_times_as_long(flag):
    status, count = fate(np.ones_like, lambda x: 2 * x, 1.0, **{flag: True})
    assert status is Status.STALLED and count == pytest.approx(41, abs=1)


def test_growth_that_the_residual_does_not_follow_is_a_drift():
    assert fate(np.ones_like, lambda x: -99 * x, 1.0, descends=True) == (Status.DRIFTED, 7)


def test_an_instability_that_grows_from_a_tiny_disturbance_is_no_drift():
    # Steps of the logistic flow, which grow 1e15-fold before it saturates.
    def F(x):
        return x * (x - 1)

    def implicit_step(x):
        return x - 10 * x / (1 + 9 * x)

    assert fate(lambda x: 1e7 * F(x), implicit_step, 1e-15, is_transient=True)[0] == "converged"


def test_growth_is_divergence_and_an_explosion_is_refused():
    assert fate(lambda x: x, lambda x: -9 * x, 1.0) == (Status.DIVERGED, 9)
    assert fate(lambda x: x, lambda x: -1e13 * x, 1.0) == (Status.DIVERGED, 1)


def test_a_turn_that_bears_no_divergence_ends_as_petsc_would():
    assert fate(lambda x: x, lambda x: -19 * x, 1.0, {"bears_divergence": False}) == (Status.DIVERGED, 4)


def test_a_front_that_moves_one_cell_in_a_step_is_progress():
    def F(x):
        """Nonzero in the first entry that is not yet one."""
        return -1.0 * (np.arange(len(x)) == np.count_nonzero(x))

    assert fate(F, F, np.zeros(100)) == ("converged", 100)


@pytest.mark.parametrize("watch, flags, status", [({"short": 3}, {}, Status.SLOW),
                                                  ({}, {"is_blocked": True}, Status.POLE)])
def test_three_short_steps_end_a_turn(watch, flags, status):
    assert fate(lambda x: x, lambda x: x, 1.0, watch, delta=0.01, **flags) == (status, 3)
