"""Linearly implicit Euler steps of the flow A(u) du/dt = -F(u).

    (A + lambda (F' - A)) rho = F(u),    u <- u - lambda rho,    lambda = dt / (1 + dt).

A short dt gives damped Kačanov steps, and an infinite one Newton's. With the step's operator T, dt follows

    theta = |T^-1 (F(u - lambda rho) - F(u) + lambda F' rho)| / |rho|,

the ratio of the simplified Newton correction to the step. This is Deuflhard's natural monotonicity test (Newton Methods
for Nonlinear Problems, 2004, 3.3 and 6.4), and no scaling of the equations changes it. Pseudo-transient continuation
takes the same steps under another controller.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from firedrake_kacanov.core import failure
from firedrake_kacanov.core.failure import Failure
from firedrake_kacanov.core.iterates import Direction, Guess, Move, Steps
from firedrake_kacanov.core.line import ResidualLine, clip
from firedrake_kacanov.core.noise import SHORT_STEP
from firedrake_kacanov.linearization.blend import Weights
from firedrake_kacanov.methods.problem import Problem


@dataclass(frozen=True)
class FlowLimits:
    """How dt is steered."""

    #: The theta that dt is steered to.
    wanted_theta: float = 0.5
    #: The theta that rejects a step.
    largest_theta: float = 1.0
    #: After a full step with a smaller theta, old factors may serve, and |F_new| / |F_old| stands in for theta.
    close_theta: float = 0.1
    #: The most by which dt grows in a step.
    growth: float = 10.0
    #: The least factor on dt in a trial.
    shrinkage: float = 0.25
    #: After a rejection dt shrinks from at most this, as a longer one is Newton's step all over again.
    longest_retry: float = 4.0
    #: From this dt on, the steps are Newton's.
    infinite: float = 50.0
    #: The step of the difference quotient for F' rho, over the whole step. theta needs only a few digits.
    difference_step: float = 1e-4
    #: The trials of one step.
    most_trials: int = 12


FLOW = FlowLimits()


class Controller:
    """Chooses dt, which starts at infinity. Unless dt ``changes_operator``, one Newton direction serves every dt."""

    is_transient = False

    def __init__(self, problem: Problem, guess: Guess) -> None:
        self._derivative, self.dt = problem.directions.derivative, math.inf
        #: The entries that are taken for concentrations, and kept positive.
        self.concentrations = _concentrations(problem, guess.point.x)
        # A freezes a reaction differently in each equation, so it would lose what the reaction conserves.
        self.changes_operator = problem.form.has_remainder and self.concentrations is None

    def step(self) -> tuple[Weights, float]:
        """The operator, and the fraction of its direction that is a step of dt."""
        fraction = self.dt / (1 + self.dt) if self.dt < FLOW.infinite else 1.0
        blend = (fraction if self.changes_operator else 1.0) * self._derivative.blend
        return Weights(blend, blend), fraction

    def mass_along(self, line: ResidualLine) -> np.ndarray:
        """The operator's mass term times the direction."""
        return np.zeros_like(line.direction)

    def objection(self, line: ResidualLine, delta: float, theta: float) -> str | None:
        """Why the step is rejected, if it is."""
        return None if theta < FLOW.largest_theta else f"theta is {theta:.2g}"

    def shorten(self, theta: float) -> None:
        self.dt = min(self.dt, FLOW.longest_retry) * max(FLOW.wanted_theta / theta, FLOW.shrinkage)

    def accept(self, line: ResidualLine, theta: float) -> None:
        self.dt *= clip(FLOW.wanted_theta / (theta or 1e-99), FLOW.shrinkage, FLOW.growth)


def flow(problem: Problem, guess: Guess, controller: Controller | None = None) -> Steps:
    controller, lines = controller or Controller(problem, guess), problem.lines
    point, is_close = guess.point, guess.is_warm
    while True:
        direction = None
        for _ in range(FLOW.most_trials):
            weights, fraction = controller.step()
            if controller.changes_operator or not isinstance(direction, Direction) or direction.is_loose:
                direction = problem.directions.at(point, weights, keeps_preconditioner=is_close)
            if isinstance(direction, Failure):
                if not controller.changes_operator:
                    return direction
                theta = math.inf
                objection: str | None = direction.status.value
            else:
                rho = problem.domain.keep_positive(controller.concentrations, direction.start.x, direction.rho)
                line = lines.along(direction.start, rho)
                is_settled = problem.step_tolerance.has_settled(line, direction.length)
                theta_at = cache(partial(_theta, problem, controller, weights, line, is_close))
                delta, theta = (1.0, 0.0) if is_settled else _trial(problem, controller, line, fraction, theta_at)
                if not (objection := controller.objection(line, delta, theta)):
                    break
                if is_settled := bool(lines.full_step_on_noise(direction)):
                    delta, theta = 1.0, 0.0
                    break
            problem.log.note("rejected", f"dt {controller.dt:.3g}: {objection}")
            controller.shorten(theta)
            is_close = False
        else:
            return direction if isinstance(direction, Failure) else failure.STALLED
        is_close = delta == 1 and theta < FLOW.close_theta
        controller.accept(line, theta)
        assert isinstance(direction, Direction)
        is_blocked = delta < fraction and problem.domain.blocks(line, fraction)
        point = yield Move(lines.end(line, delta), delta, blend=weights.blend, length=direction.length,
                           is_settled=is_settled, is_transient=controller.is_transient,
                           is_blocked=is_blocked)


def _concentrations(problem: Problem, guess: np.ndarray) -> np.ndarray | None:
    """The fields that F multiplies by one another, as in mass action, whose guess is non-negative and not all zero."""
    fields, linearization = problem.fields, problem.form.linearization
    masks = [mask for number, mask in zip(fields.primal_numbers, fields.primal_fields, strict=True)
             if linearization and number in linearization.reactants
             and problem.vectors.any(guess[mask] > 0) and not problem.vectors.any(guess[mask] < 0)]
    return np.any(masks, axis=0) if masks else None


def _trial(problem: Problem, controller: Controller, line: ResidualLine, fraction: float,
           theta_at: Callable[[float], float]) -> tuple[float, float]:
    """delta and theta. Exponents are limited if theta is poor, or if it could be small because a coefficient fell."""
    domain = problem.domain
    delta = domain.limit(line, wanted := min(fraction, problem.lines.full_step))
    if controller.is_transient and delta < wanted:
        # A shorter time step would change the direction too.
        return delta, math.inf
    may_vanish = domain.poles and domain.poles.has_exponential_coefficient
    if may_vanish or not (controller.is_transient or theta_at(delta) < FLOW.largest_theta):
        delta = domain.limit_exponents(line, delta)
    return delta, theta_at(delta) if delta else math.inf


def _theta(problem: Problem, controller: Controller, weights: Weights, line: ResidualLine, is_close: bool,
           delta: float) -> float:
    start, end, residual = line.start, line.point(delta), problem.residual
    if not end.is_finite:
        return math.inf
    if is_close and delta == 1 and end.norm < FLOW.close_theta * start.norm:
        return end.norm / start.norm
    norm = residual.scaling.metric(start.x, end.x)
    # A step that moves only the multipliers, and lowers F as predicted, has no theta but rounding.
    is_as_predicted = end.norm < (1 - delta + FLOW.close_theta * delta) * start.norm
    if is_as_predicted and problem.fields.has_multipliers and norm(line.direction) < SHORT_STEP * norm(start.x):
        return 0.0
    is_unfrozen = problem.form.can_blend and not problem.form.has_remainder
    # An operator with a mass term gives F' only near the root, where a difference quotient would be noise.
    own = replace(weights, mass=0.0) if is_close else weights
    holds_derivative = own == problem.directions.derivative
    if holds_derivative or (is_unfrozen and problem.user.has_symbolic_derivative):
        slope = problem.operator.multiply(line.direction) - controller.mass_along(line)
    else:
        slope = residual.change(start, line.direction, step := FLOW.difference_step * delta) / step
    defect = problem.operator.inactive_part(end.unprojected - start.unprojected + delta * slope)
    with np.errstate(all="ignore"):
        theta = np.float64(norm(problem.linear.estimate(defect))) / norm(line.direction)
    return float(np.nan_to_num(theta, nan=np.inf, posinf=np.inf))
