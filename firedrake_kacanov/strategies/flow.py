"""Linearly implicit Euler steps of the flow A(u) du/dt = -F(u).

    (A + lambda (F' - A)) rho = F(u),    u <- u - lambda rho,    lambda = dt / (1 + dt).

A short dt gives damped Kačanov steps, and an infinite one Newton's. dt follows

    theta = |T^-1 (F(u - lambda rho) - F(u) + lambda F' rho)| / |rho|,

the share by which the step's operator T would correct it. This is Deuflhard's natural monotonicity test (Newton Methods
for Nonlinear Problems, 2004, 3.3 and 6.4), and no scaling of the equations changes it.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from firedrake_kacanov.convergence.settling import Settling
from firedrake_kacanov.diagnosis import failure
from firedrake_kacanov.diagnosis.failure import Failure
from firedrake_kacanov.diagnosis.log import Log
from firedrake_kacanov.iterates.moves import Direction, Guess, Move, Steps
from firedrake_kacanov.iterates.residual import ResidualLine
from firedrake_kacanov.linear.directions import Directions
from firedrake_kacanov.linearization.blend import Weights
from firedrake_kacanov.search.concentrations import Concentrations
from firedrake_kacanov.search.lines import Lines
from firedrake_kacanov.steps.acceptance import clip


@dataclass(frozen=True)
class FlowControl:
    """How dt is steered."""

    #: dt at the first step.
    first: float = math.inf
    #: The theta that dt is steered to.
    wanted_theta: float = 0.5
    #: The theta that rejects a step.
    largest_theta: float = 1.0
    #: After a full step with less than this the solution is close: old factors may serve, and |F| stands in for theta.
    close_theta: float = 0.1
    #: The most by which dt grows in a step.
    growth: float = 10.0
    #: The most by which it shrinks in a trial.
    shrinkage: float = 0.25
    #: After a rejection dt shrinks from at most this, as a longer one is Newton's step all over again.
    longest_retry: float = 4.0
    #: From this dt on, the steps are Newton's.
    infinite: float = 50.0
    #: The trials of one step.
    most_trials: int = 12
    #: The share of the step over which F' is differenced.
    difference_step: float = 1e-6


FLOW = FlowControl()


def flow(guess: Guess, directions: Directions, lines: Lines, settling: Settling, has_remainder: bool,
         concentrations: Concentrations, log: Log) -> Steps:
    """With no remainder A is F', and one direction serves every dt."""
    # A freezes a reaction differently in each equation, so it loses what the reaction conserves.
    has_remainder = has_remainder and not concentrations
    point, dt, is_close = guess.point, FLOW.first, guess.is_warm
    while True:
        direction = None
        for _ in range(FLOW.most_trials):
            weight = dt / (1 + dt) if dt < FLOW.infinite else 1.0
            blend = (weight if has_remainder else 1.0) * directions.derivative.blend
            if has_remainder or not isinstance(direction, Direction) or direction.is_loose:
                direction = directions.at(point, Weights(blend, blend), keeps_preconditioner=is_close)
            if isinstance(direction, Failure):
                if not has_remainder:
                    return direction
                theta = math.inf
            else:
                line = lines.along(direction.start, concentrations.limited(direction.start.x, direction.rho))
                is_settled = settling.has_settled(line, direction.length)
                theta_at = cache(partial(_theta, directions, direction, line, is_close))
                delta, theta = (1.0, 0.0) if is_settled else _trial(lines, line, weight, theta_at)
                if theta < FLOW.largest_theta:
                    break
            log.note("rejected", f"dt {dt:.3g}, as theta is {theta:.2g}")
            dt, is_close = min(dt, FLOW.longest_retry) * max(FLOW.wanted_theta / theta, FLOW.shrinkage), False
        else:
            return direction if isinstance(direction, Failure) else failure.STALLED
        is_close = delta == 1 and theta < FLOW.close_theta
        dt *= clip(FLOW.wanted_theta / (theta or 1e-99), FLOW.shrinkage, FLOW.growth)
        assert isinstance(direction, Direction)
        point = yield Move(lines.end(line, delta), delta, blend=blend, length=direction.length, is_settled=is_settled,
                           is_blocked=delta < weight and not line.point(weight).is_finite)


def _trial(lines: Lines, line: ResidualLine, weight: float, theta_at: Callable[[float], float]) -> tuple[float, float]:
    """delta and theta. Exponents are tamed if theta is poor, or cannot be trusted: a coefficient's fall looks good."""
    delta = lines.longest_safe(line, min(weight, lines.full_step))
    if (lines.domain and lines.domain.has_exponential_coefficient) or not theta_at(delta) < FLOW.largest_theta:
        delta = lines.tamed(line, delta)
    return delta, theta_at(delta) if delta else math.inf


def _theta(directions: Directions, direction: Direction, line: ResidualLine, is_close: bool, delta: float) -> float:
    start, end, residual = line.start, line.point(delta), directions.residual
    if not end.is_finite:
        return math.inf
    if is_close and delta == 1 and end.norm < FLOW.close_theta * start.norm:
        return end.norm / start.norm
    if direction.blend == directions.derivative.blend:
        slope = directions.operator.multiply(line.direction)
    else:
        slope = residual.change(start, line.direction, FLOW.difference_step) / FLOW.difference_step
    defect = directions.operator.unheld(end.unprojected - start.unprojected + delta * slope)
    norm = residual.units.metric(start.x, end.x)
    with np.errstate(all="ignore"):
        theta = np.float64(norm(directions.linear.estimate(defect))) / norm(line.direction)
    return float(np.nan_to_num(theta, nan=np.inf, posinf=np.inf))
