"""Steps along a branch: predict, correct, and accept only what is plainly the same branch.

A step is rejected if the corrector moves far from the prediction, if the tangent turns sharply, or if it may hide two
folds. Its length is steered by the angle through which the tangent turns.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from firedrake_kacanov.branches.curve import CurvePoint, Metric, ParameterCurve, Sizes
from firedrake_kacanov.branches.special import Crossing, ModesAt, Segment
from firedrake_kacanov.core.failure import Failure
from firedrake_kacanov.core.iterates import Stage
from firedrake_kacanov.core.line import clip
from firedrake_kacanov.modes.search import Modes


@dataclass(frozen=True)
class ArclengthLimits:
    """How long the steps are. A length is in the units of the ``Metric``."""

    #: The parameter's first change and its greatest, over its range.
    first: float = 0.05
    longest: float = 0.1
    #: The greatest change of a field over its size.
    growth: float = 0.6
    #: If the parameter's range leaves out zero, a step changes it by at most this factor.
    factor: float = 3.0
    #: The turn of the tangent that a step is steered to, and the one that rejects it, in degrees.
    wanted_angle: float = 15.0
    largest_angle: float = 25.0
    #: A step is rejected if its correction is over this fraction of it.
    largest_correction: float = 0.3
    #: A step under this length may turn by up to a right angle, as at a kink of the law.
    kink: float = 1e-5
    #: The branch is lost if no step of this length is accepted, or none in so many trials.
    shortest: float = 1e-9
    most_trials: int = 100
    #: The branch has closed if a step passes its first point within this fraction of the step's length.
    closure: float = 0.05


ARCLENGTH = ArclengthLimits()


class AcceptedPoint(NamedTuple):
    """A point of the branch, and what is needed to go on from it."""

    state: Stage
    tangent: Stage
    sizes: Sizes
    modes: Modes | None
    #: The next step, as a multiple of the tangent.
    step: float
    #: The special points between the last point and this one.
    crossings: tuple[Crossing, ...] = ()
    is_closed: bool = False


class LostError(Exception):
    """No step can be taken. The message says what became of the last trial."""


class Tracer:
    """Keeps the parameter within ``limits``, and its changes within ``max_step``. Folds need no ``modes_at``."""

    def __init__(self, curve: ParameterCurve, limits: tuple[float, float], modes_at: ModesAt | None,
                 max_step: float = math.inf) -> None:
        self.curve, self._limits, self._modes_at, self.max_step = curve, limits, modes_at, max_step

    def first(self, state: Stage, sizes: Sizes, towards: float) -> AcceptedPoint:
        curve = self.curve
        error = curve.newton(curve.at(*state), state.tau)
        if isinstance(error, Failure) or not (tangent := curve.tangent(state)):
            raise LostError(f"It has no tangent there. {error.seen if isinstance(error, Failure) else self.why()}")
        tangent = tangent.times(math.copysign(1.0, towards - state.tau))
        return AcceptedPoint(state, tangent, curve.first_sizes(curve.grown(sizes, state), error, tangent),
                             self.modes(state), ARCLENGTH.first * curve.span)

    def points(self, point: AcceptedPoint, home: Stage | None = None) -> Iterator[AcceptedPoint]:
        """The points after ``point``, up to a limit of the parameter or back to ``home``."""
        earlier = None
        while True:
            found = self._next(point, earlier, home)
            yield from found
            earlier, point = point.state, found[-1]
            if point.is_closed or self.limit_at(point) is not None:
                return

    def limit_at(self, point: AcceptedPoint) -> float | None:
        """The limit that the branch has reached, or has come within the tolerance of, as at an asymptote."""
        limit = self._limits[int(point.tangent.tau > 0)]
        is_near = abs(point.state.tau - limit) <= self.curve.rtol * min(self.curve.span, abs(limit) or math.inf)
        has_levelled = is_near and math.isfinite(self._limits[0] + self._limits[1])
        return limit if point.state.tau == limit or has_levelled else None

    def is_within_limits(self, state: Stage) -> bool:
        return self._limits[0] <= state.tau <= self._limits[1]

    def modes(self, state: Stage) -> Modes | None:
        return self._modes_at(state, False) if self._modes_at else None

    def why(self) -> str:
        """Why the last corrections gave no point."""
        if self.curve.fault:
            return self.curve.fault.seen
        return "Newton's method did not converge, or left the law's domain."

    def _next(self, point: AcceptedPoint, earlier: Stage | None, home: Stage | None) -> list[AcceptedPoint]:
        """The next point, after one between each two special points on the way."""
        curve, start, step, why = self.curve, CurvePoint(point.state, point.tangent), self._capped(point), ""
        for trial in range(ARCLENGTH.most_trials):
            # At the first step the fields and the parameter may all be zero, and have only the step's own size.
            ahead = curve.grown(point.sizes, start.state.plus(start.tangent, step))
            metric = curve.metric(Sizes(np.where(point.sizes.fields, point.sizes.fields, ahead.fields),
                                        ahead.parameter))
            if (length := step * metric.norm(start.tangent)) < ARCLENGTH.shortest:
                break
            end, why = self._corrected(start, self._predicted(start, step, earlier, metric), metric)
            if end:
                segment = Segment(curve, metric, start, end)
                if home and earlier and self._passes(segment, start, home, metric):
                    return [point._replace(state=home, tangent=end.tangent, modes=self.modes(home), crossings=(),
                                           is_closed=True)]
                angle = metric.angle(start.tangent, end.tangent)
                growth = clip(ARCLENGTH.wanted_angle / (angle or 1), 0.5, 1 if trial else 2)
                found, why = self._with_crossings(point, segment, end, growth * length / metric.norm(end.tangent))
                if found:
                    return found
            curve.problem.log.note("rejected", f"a step of {length:.2g} from {start.state.tau:.8g}. {why}")
            step /= 2 if end or trial < 2 else 4
        raise LostError(why)

    def _capped(self, point: AcceptedPoint) -> float:
        value, tangent = point.state.tau, point.tangent
        # The corrector may add to the parameter's change, so the prediction stops short of max_step.
        longest = min(ARCLENGTH.longest * self.curve.span, 0.95 * self.max_step)
        if self._limits[0] * self._limits[1] > 0:
            factor = ARCLENGTH.factor ** np.sign(value * tangent.tau)
            longest = min(longest, abs(value * (factor - 1)) or math.inf)
        metric = self.curve.metric(point.sizes._replace(parameter=1.0))
        excess = max(abs(tangent.tau) / longest, metric.largest(Stage(tangent.x, 0.0)) / ARCLENGTH.growth)
        return min(point.step, 1 / excess)

    def _predicted(self, start: CurvePoint, step: float, earlier: Stage | None, metric: Metric) -> Stage:
        """On the parabola with the tangent at ``start`` that passes through the ``earlier`` point."""
        line = start.state.plus(start.tangent, step)
        if not earlier or step * metric.norm(start.tangent) < ARCLENGTH.kink:
            return line
        back = earlier.plus(start.state, -1)
        distance = metric.dot(back, start.tangent) / metric.dot(start.tangent, start.tangent)
        return line.plus(back.plus(start.tangent, -distance), min((step / distance) ** 2, 4.0)) if distance else line

    def _corrected(self, start: CurvePoint, guess: Stage, metric: Metric) -> tuple[CurvePoint | None, str]:
        """The point near ``guess`` or, if that is past a limit, the one on the limit. Otherwise, why there is none."""
        (state, tangent), end = start, None
        if self.is_within_limits(guess):
            if not (end := self.curve.corrected(state, guess, tangent, metric)):
                return None, self.why()
        if not end or not self.is_within_limits(end.state):
            beyond = end.state if end else guess
            limit = clip(beyond.tau, *self._limits)
            guess = Stage(state.plus(beyond.plus(state, -1), (limit - state.tau) / (beyond.tau - state.tau)).x, limit)
            if not (end := self.curve.corrected(state, guess, tangent, metric, holds_parameter=True)):
                return None, self.why()
        chord = end.state.plus(state, -1)
        if not metric.dot(chord, tangent) > 0:
            return None, "The corrector went backwards."
        if abs(chord.tau) > self.max_step:
            return None, "It is longer than max_step."
        is_far = metric.largest(end.state.plus(guess, -1)) > ARCLENGTH.largest_correction * metric.largest(chord)
        turns = max(metric.angle(tangent, way) for way in (end.tangent, chord)) > ARCLENGTH.largest_angle
        if (is_far or turns) and metric.norm(chord) > ARCLENGTH.kink:
            return None, "The corrector found only a point of what may be another branch."
        return end, ""

    def _with_crossings(self, start: AcceptedPoint, segment: Segment, end: CurvePoint,
                        step: float) -> tuple[list[AcceptedPoint], str]:
        """A point between each two special points shows the count of growing modes there."""
        if segment.length > ARCLENGTH.kink and segment.may_hide_folds:
            return [], "It may hide two folds."
        modes = self.modes(end.state)
        if (crossings := segment.crossings(self._modes_at, start.modes, modes)) is None:
            return [], "A special point within it could not be located."
        if not all(self.is_within_limits(crossing.point.state) for crossing in crossings if crossing.kind == "fold"):
            return [], "It passes the parameter's limit and comes back."
        found, passed = [], list[Crossing]()
        for crossing, following in pairwise(crossings):
            passed.append(crossing)
            if between := segment.point_near(segment.cubic((crossing.distance + following.distance) / 2)):
                found.append(AcceptedPoint(*between, start.sizes, self.modes(between.state), segment.length,
                                           tuple(passed)))
                passed = []
        sizes = self.curve.following(start.sizes, end.state)
        return [*found, AcceptedPoint(*end, sizes, modes, step, (*passed, *crossings[-1:]))], ""

    def _passes(self, segment: Segment, start: CurvePoint, home: Stage, metric: Metric) -> bool:
        distance = metric.dot(home.plus(start.state, -1), metric.unit(start.tangent))
        return (0 < distance <= segment.length
                and metric.largest(segment.cubic(distance).state.plus(home, -1)) < ARCLENGTH.closure * segment.length)
