"""Small methods on NumPy problems, for the monitor and the schedule."""

import numpy as np

from firedrake_kacanov.core import failure
from firedrake_kacanov.core.iterates import Move, Point
from firedrake_kacanov.core.monitor import Monitor


def point(F, x):
    x = np.atleast_1d(np.asarray(x, dtype=float))
    return Point(x, f := F(x), *[float(np.linalg.norm(f))] * 2)


def iteration(F, update, start, delta=1.0, **flags):
    """x <- x - delta update(x), until F is not finite."""
    while (end := point(F, start.x - delta * update(start.x))).is_finite:
        start = yield Move(end, delta, **flags)
    return failure.STEP_NOT_FINITE


def monitor(guess):
    return Monitor(guess, lambda *states: np.linalg.norm)
