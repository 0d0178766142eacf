"""Armijo's rule on |F|^2 for a Newton direction, with the trials of PETSc's ``bt``."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from firedrake_kacanov.steps.acceptance import clip


@dataclass(frozen=True)
class ArmijoLimits:
    """The defaults of PETSc's ``bt``."""

    #: The share of the predicted fall in |F|^2 that a step must achieve.
    sufficient_decrease: float = 1e-4
    #: The step at which the search gives up.
    shortest: float = 1e-12


ARMIJO = ArmijoLimits()


def backtrack(ratio: Callable[[float], float]) -> float | None:
    """A step that lowers ``ratio``, which is |F| over its value at zero; None if there is none.

    Each trial is the minimum of a quadratic, and then a cubic, through the last ones
    (Dennis and Schnabel, Numerical Methods for Unconstrained Optimization, A6.3.1).
    """
    delta, earlier = 1.0, None
    while delta > ARMIJO.shortest:
        # The merit is ratio^2 / 2, which starts at 1/2 with slope -1.
        value = ratio(delta)
        rise = value * value / 2 - 0.5
        if rise <= -ARMIJO.sufficient_decrease * delta:
            return delta
        if not math.isfinite(bend := (rise + delta) / delta**2):
            delta /= 2
            continue
        cubic = (bend - earlier[1]) / (delta - earlier[0]) if earlier else 0.0
        square = bend - cubic * delta
        minimum = (math.sqrt(max(square * square + 3 * cubic, 0)) - square) / (3 * cubic) if cubic else 0.5 / square
        earlier, delta = (delta, bend), clip(minimum if math.isfinite(minimum) else 0.0, delta / 10, delta / 2)
    return None
