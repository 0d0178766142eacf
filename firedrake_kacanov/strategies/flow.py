"""Linearly implicit Euler steps of the flow A(u) du/dt = -F(u).

    (A + lambda (F' - A)) rho = F(u),    u <- u - lambda rho,    lambda = dt / (1 + dt).

A short dt gives damped Kačanov steps, and an infinite one Newton's. dt follows

    theta = |T^-1 (F(u - lambda rho) - F(u) + lambda F' rho)| / |rho|,

the share by which the step's operator T would correct it. This is Deuflhard's natural monotonicity test (Newton Methods
for Nonlinear Problems, 2004, 3.3 and 6.4), and no scaling of the equations changes it. Another ``Pace`` puts a mass
matrix in the place of A.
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


class Pace:
    """The time steps. Unless dt ``changes_operator``, A is F' and one direction serves every dt."""

    def __init__(self, derivative: Weights, changes_operator: bool) -> None:
        self._derivative, self.changes_operator, self.dt = derivative, changes_operator, FLOW.first

    def step(self) -> tuple[Weights, float]:
        """The operator, and the share of its direction that is a step of dt."""
        share = self.dt / (1 + self.dt) if self.dt < FLOW.infinite else 1.0
        blend = (share if self.changes_operator else 1.0) * self._derivative.blend
        return Weights(blend, blend), share

    def objection(self, line: ResidualLine, delta: float, theta: float) -> str | None:
        return None if theta < FLOW.largest_theta else f"theta is {theta:.2g}"

    def shorten(self, theta: float) -> None:
        self.dt = min(self.dt, FLOW.longest_retry) * max(FLOW.wanted_theta / theta, FLOW.shrinkage)

    def accept(self, line: ResidualLine, theta: float) -> None:
        self.dt *= clip(FLOW.wanted_theta / (theta or 1e-99), FLOW.shrinkage, FLOW.growth)


def flow(guess: Guess, pace: Pace, directions: Directions, lines: Lines, settling: Settling,
         concentrations: Concentrations, log: Log) -> Steps:
    point, is_close = guess.point, guess.is_warm
    while True:
        direction = None
        for _ in range(FLOW.most_trials):
            weights, share = pace.step()
            if pace.changes_operator or not isinstance(direction, Direction) or direction.is_loose:
                direction = directions.at(point, weights, keeps_preconditioner=is_close)
            if isinstance(direction, Failure):
                if not pace.changes_operator:
                    return direction
                theta = math.inf
                objection: str | None = direction.summary
            else:
                line = lines.along(direction.start, concentrations.limited(direction.start.x, direction.rho))
                is_settled = settling.has_settled(line, direction.length)
                theta_at = cache(partial(_theta, directions, weights, line, is_close))
                delta, theta = (1.0, 0.0) if is_settled else _trial(lines, line, share, theta_at)
                if not (objection := pace.objection(line, delta, theta)):
                    break
            log.note("rejected", f"dt {pace.dt:.3g}: {objection}")
            pace.shorten(theta)
            is_close = False
        else:
            return direction if isinstance(direction, Failure) else failure.STALLED
        is_close = delta == 1 and theta < FLOW.close_theta
        pace.accept(line, theta)
        assert isinstance(direction, Direction)
        point = yield Move(lines.end(line, delta), delta, blend=weights.blend, length=direction.length,
                           is_settled=is_settled, is_blocked=delta < share and not line.point(share).is_finite)


def _trial(lines: Lines, line: ResidualLine, weight: float, theta_at: Callable[[float], float]) -> tuple[float, float]:
    """delta and theta. Exponents are tamed if theta is poor, or cannot be trusted: a coefficient's fall looks good."""
    delta = lines.longest_safe(line, min(weight, lines.full_step))
    if (lines.domain and lines.domain.has_exponential_coefficient) or not theta_at(delta) < FLOW.largest_theta:
        delta = lines.tamed(line, delta)
    return delta, theta_at(delta) if delta else math.inf


def _theta(directions: Directions, weights: Weights, line: ResidualLine, is_close: bool, delta: float) -> float:
    start, end, residual = line.start, line.point(delta), directions.residual
    if not end.is_finite:
        return math.inf
    if is_close and delta == 1 and end.norm < FLOW.close_theta * start.norm:
        return end.norm / start.norm
    if weights == directions.derivative:
        slope = directions.operator.multiply(line.direction)
    else:
        slope = residual.change(start, line.direction, FLOW.difference_step) / FLOW.difference_step
    defect = directions.operator.unheld(end.unprojected - start.unprojected + delta * slope)
    norm = residual.units.metric(start.x, end.x)
    with np.errstate(all="ignore"):
        theta = np.float64(norm(directions.linear.estimate(defect))) / norm(line.direction)
    return float(np.nan_to_num(theta, nan=np.inf, posinf=np.inf))
