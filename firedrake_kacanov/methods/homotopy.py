"""A homotopy in the data, which needs no parameter in F.

    F(u) = (1 - tau) F(u0),    tau from 0 to 1,

with the boundary values moved from u0's by the same fraction. Each stage starts on the secant through the last two and
takes Newton steps. From the first turning point on, these are at right angles to the secant and change tau too, as in
``arclength.py``. The iterates that it shows have the true boundary values, so their residuals are the user's.

Where the boundary values or the bounds would invert cells, the bounds are ramped too, and the first stage follows the
tangent and tries to go the whole way.
"""

from collections import deque
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np

from firedrake_kacanov.core import failure
from firedrake_kacanov.core.failure import Failure
from firedrake_kacanov.core.iterates import Guess, Move, Point, Stage, Steps, advance
from firedrake_kacanov.methods.arclength import Curve, Norm
from firedrake_kacanov.methods.newton import newton
from firedrake_kacanov.methods.problem import Problem


@dataclass(frozen=True)
class StageLimits:
    """How long the stages are, and when one is solved."""

    #: The first stage's tau.
    first_stride: float = 0.1
    #: A stage is solved once a correction is this fraction of the way from the last stage.
    accuracy: float = 0.05
    #: A stage is tried again, at a third of the length, if a correction is this fraction of the one before.
    slowest_contraction: float = 0.8
    #: The number of times in a row that a stage may be tried again.
    most_retries: int = 8
    #: The next stage is twice as long after one of this many steps or fewer.
    quick_steps: int = 3
    #: A stage that fails though it adds under this fraction to tau is near a turning point.
    turning_stride: float = 0.05
    #: The branch has ended once so many stages have changed tau by under this fraction of what is done or is left.
    level_stages: int = 16
    level: float = 0.002


STAGES = StageLimits()
_DIFFERENCE_STEP = 1e-7


def homotopy(problem: Problem, guess: Guess) -> Steps:
    path, point = _Path(problem, guess), guess.point
    solved, stride = Stage(path.origin.x, 0.0), Stage(STAGES.first_stride * path.ramp, STAGES.first_stride)
    if guess.is_inverted and (tangent := path.tangent()) is not None:
        stride = Stage(tangent, 1.0)
    factor, retries, may_turn, highest = 1.0, 0, False, 0.0
    recent: deque[float] = deque(maxlen=STAGES.level_stages)
    while solved.tau < 1:
        is_level = len(recent) == recent.maxlen and np.ptp(recent) < STAGES.level * min(highest, 1 - highest)
        if solved.tau < 0 or retries == STAGES.most_retries or is_level:
            return path.fault or failure.branch_ended(highest)
        is_last = solved.tau + factor * stride.tau >= 1
        factor = (1 - solved.tau) / stride.tau if is_last else factor
        stride = stride.times(factor)
        start = Stage(solved.x + stride.x, 1.0 if is_last else solved.tau + stride.tau)
        turns = may_turn and not is_last and solved.tau != 0
        for steps, (stage, is_solved) in enumerate(path.stages(solved, start, stride.x if turns else None), start=1):
            retries = 0
            if is_solved:
                problem.log.note("strategy", f"the homotopy has reached {stage.tau:.3g} of the data")
                solved, stride = stage, stage.plus(solved, -1)
                factor, highest = 2.0 if steps <= STAGES.quick_steps else 1.0, max(highest, stage.tau)
                recent.append(stage.tau)
            point = yield Move(path.shown(stage, point), blend=1.0, stage=solved)
            if is_solved:
                break
        else:
            problem.log.note("rejected", f"the homotopy's stage at {start.tau:.3g} of the data")
            may_turn |= stride.tau < STAGES.turning_stride * solved.tau
            factor, retries = 1 / 3, retries + 1
    return (yield from newton(problem, Guess(point)))


def ramped(problem: Problem, point: Point) -> Point | None:
    """The homotopy's end, for a guess at which only the boundary values or the bounds keep F from being finite."""
    if problem.origin is None:
        return None
    steps = homotopy(problem, Guess(point, is_inverted=True))
    for _ in range(problem.snes.getTolerances()[3]):
        if isinstance(move := advance(steps, point), Failure):
            break
        if move.stage and move.stage.tau == 1:
            return move.point
    return None


class _Path(Curve):
    """The solutions for each tau, from the guess as the user gave it if F is finite there."""

    def __init__(self, problem: Problem, guess: Guess) -> None:
        super().__init__(problem)
        self._residual, self._directions = problem.residual, problem.directions
        self._unbounded = problem.origin if guess.is_inverted else None
        origin = None if problem.origin is None else self.at(problem.origin, 0.0)
        self.origin = origin if origin and origin.is_finite else guess.point
        #: The change of the boundary values from tau = 0 to 1.
        self.ramp = (guess.point.x - self.origin.x) * ~problem.fields.free

    def at(self, x: np.ndarray, t: float) -> Point:
        with self._bounds_at(t):
            return self._residual.at(x)

    def newton(self, point: Point, t: float) -> np.ndarray | Failure:
        with self._bounds_at(t):
            direction = self._directions.at(point, self._directions.derivative, target=(1 - t) * self.origin.f)
        return direction if isinstance(direction, Failure) else direction.rho

    def slope(self, point: Point, t: float) -> np.ndarray | Failure:
        response = self.problem.linear.solve(self.origin.f + self._lifting(point, t), STAGES.accuracy**2)
        return response if isinstance(response, Failure) else self.ramp - response.x

    def tangent(self) -> np.ndarray | None:
        """du/dtau at the origin, which carries the boundary values and the bounds into the interior."""
        if not self.origin.is_finite:
            return None
        lifting = self._lifting(self.origin, 0.0)
        direction = self._directions.at(self.origin, self._directions.derivative, target=-lifting)
        return None if isinstance(direction, Failure) else self.ramp - direction.rho

    def stages(self, solved: Stage, start: Stage, secant: np.ndarray | None) -> Iterator[tuple[Stage, bool]]:
        """Newton's iterates while they converge, and whether each is close. They cross ``secant``, or else hold tau."""
        def metric(before: np.ndarray, after: np.ndarray) -> Norm:
            norms.append(scaling.metric(before, after))
            return lambda step: norms[0](step.x)

        scaling, norms = self._residual.scaling, list[Callable[[np.ndarray], float]]()
        normal = None if secant is None else Stage(scaling.dual(secant, start.x), 0.0)
        iterates = self.corrections(solved, start, normal, STAGES.slowest_contraction, metric)
        for stage, length, _ in iterates if self.origin.is_finite else ():
            if stage.tau > 1:
                return
            yield stage, length <= STAGES.accuracy * norms[0](stage.x - solved.x)

    def shown(self, stage: Stage, last: Point) -> Point:
        """``stage`` with the true boundary values and bounds; the ``last`` iterate if F is not finite there."""
        end = self._residual.at(np.where(self.ramp == 0, stage.x, last.x))
        return end if end.is_finite else last

    def _lifting(self, point: Point, tau: float) -> np.ndarray:
        """F' times the ramp of the boundary values."""
        with self._bounds_at(tau):
            return self._residual.change(point, self.ramp, _DIFFERENCE_STEP) / _DIFFERENCE_STEP

    def _bounds_at(self, tau: float) -> Any:
        bounds = self.problem.bounds
        return bounds.relaxed(self._unbounded, 1 - tau) if bounds and self._unbounded is not None else nullcontext()
