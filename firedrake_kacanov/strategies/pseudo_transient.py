"""Pseudo-transient continuation (Kelley and Keyes, SIAM J. Numer. Anal. 35, 1998).

    (F'(u) + s D) rho = F(u),    u <- u - rho.

This is a linearly implicit Euler step of D du/dt = -F(u) with the time step 1/s, where D is the size of A's diagonal.
s follows the error of the linear model, F(u - rho) = s D rho. Where there is an energy, s also keeps the model convex.
"""

from dataclasses import dataclass

import numpy as np

from firedrake_kacanov.convergence.settling import Settling
from firedrake_kacanov.diagnosis import failure
from firedrake_kacanov.diagnosis.failure import Failure
from firedrake_kacanov.diagnosis.log import Log
from firedrake_kacanov.iterates.moves import Direction, Guess, Steps
from firedrake_kacanov.iterates.residual import Residual, ResidualLine
from firedrake_kacanov.linear.directions import Directions
from firedrake_kacanov.search.lines import Lines
from firedrake_kacanov.steps.acceptance import clip
from firedrake_kacanov.steps.exact import crosses_a_ridge


@dataclass(frozen=True)
class ShiftControl:
    """How s is steered by the linear model's error over |F|."""

    #: s at the first step.
    first: float = 0.1
    #: The least s after a rejection.
    negligible: float = 1e-12
    #: The error that s is steered to.
    wanted_error: float = 0.3
    #: The error that rejects a step.
    largest_error: float = 1.0
    #: The factor on s after a rejection.
    growth: float = 5.0
    #: The trials of one step.
    most_trials: int = 20


SHIFT = ShiftControl()


def pseudo_transient(guess: Guess, directions: Directions, lines: Lines, settling: Settling, has_multipliers: bool,
                     log: Log) -> Steps:
    point, s = guess.point, SHIFT.first
    while True:
        metric = directions.diagonal_size(point)
        for _ in range(SHIFT.most_trials):
            direction = directions.at(point, directions.derivative, shift=s * metric)
            if isinstance(direction, Failure):
                fault = direction
                if s > 1:
                    return fault
            else:
                line = lines.along(direction.start, direction.rho)
                is_settled = settling.has_settled(line, direction.length)
                error = _model_error(lines.residual, direction, line, s * metric)
                descends = direction.has_energy and not has_multipliers
                is_close = error < SHIFT.largest_error
                if is_settled or (is_close and not (descends and _leaps(directions, direction, line, error))):
                    break
                fault = failure.STALLED
            log.note("rejected", f"the pseudo time step {1 / s:.2g}")
            s = max(SHIFT.growth * s, SHIFT.negligible)
        else:
            return fault
        s *= clip(error / SHIFT.wanted_error, 0.1, 2.0)
        point = yield lines.move(direction, line, lines.full_step, is_settled, descends)


def _model_error(residual: Residual, direction: Direction, line: ResidualLine, shift: np.ndarray) -> float:
    end = line.point(1.0)
    return residual.point(end.x, end.unprojected - shift * direction.rho).norm / direction.start.norm


def _leaps(directions: Directions, direction: Direction, line: ResidualLine, error: float) -> bool:
    """Whether the step may have left the energy's valley."""
    if error > SHIFT.largest_error / 2 or not directions.is_convex(direction):
        return True
    return error > SHIFT.wanted_error / 10 and crosses_a_ridge(line, 1.0, is_convex=False)
