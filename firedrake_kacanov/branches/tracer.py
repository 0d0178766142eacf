"""Steps along a branch: predict, correct, and accept only what is plainly the same branch.

A step is rejected if the corrector moves far from the prediction, if the tangent turns sharply, or if it may hide two
folds. Its length is steered by the angle through which the tangent turns.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from firedrake_kacanov.branches.curve import Knot, Metric, ParameterCurve, Sizes
from firedrake_kacanov.branches.special import Crossing, ModesAt, Segment
from firedrake_kacanov.branches.spectrum import Modes
from firedrake_kacanov.core.failure import Failure
from firedrake_kacanov.core.iterates import Stage
from firedrake_kacanov.core.line import clip


@dataclass(frozen=True)
class StrideLimits:
    """How long the steps are. A length is in the units of the ``Metric``."""

    #: The parameter's first change and its greatest, over its range.
    first: float = 0.05
    longest: float = 0.1
    #: The greatest change of a field over its size.
    growth: float = 0.6
    #: The turn of the tangent that a step is steered to, and the one that rejects it, in degrees.
    wanted_angle: float = 15.0
    largest_angle: float = 25.0
    #: A step is rejected if its correction is this fraction of it.
    largest_correction: float = 0.3
    #: A shorter step may turn by up to a right angle, as at a kink of the law.
    kink: float = 1e-5
    #: The branch is lost if no step of this length is accepted, or none in so many trials.
    shortest: float = 1e-9
    most_trials: int = 100
    #: The branch has closed if a step passes its first point within this fraction of the step's length.
    closure: float = 0.05
    #: A branch point is left at the amplitude at which the nonlinearity equals this fraction of the range's effect.
    departure: float = 1e-2


STRIDE = StrideLimits()


class Station(NamedTuple):
    """A point of the branch, and what is needed to go on from it."""

    knot: Knot
    sizes: Sizes
    modes: Modes | None
    #: The next step along the tangent, as a multiple of it.
    stride: float
    #: The special points between the last station and this one.
    events: tuple[Crossing, ...] = ()
    is_closed: bool = False


class LostError(Exception):
    """No step can be taken. The message says what became of the last trial."""


class Tracer:
    """Keeps the parameter within ``limits``. With no ``modes_at``, only folds are found."""

    def __init__(self, curve: ParameterCurve, limits: tuple[float, float], modes_at: ModesAt | None) -> None:
        self._curve, self._limits, self._modes_at = curve, limits, modes_at

    def first(self, place: Stage, sizes: Sizes, towards: float) -> Station:
        curve = self._curve
        error = curve.newton(curve.at(*place), place.tau)
        if isinstance(error, Failure) or not (tangent := curve.tangent(place)):
            raise LostError(f"It has no tangent there. {error.seen if isinstance(error, Failure) else self._why()}")
        tangent = tangent.times(math.copysign(1.0, towards - place.tau))
        return Station(Knot(place, tangent), curve.first_sizes(curve.grown(sizes, place), error, tangent),
                       self._modes(place), STRIDE.first * curve.span)

    def beside(self, start: Stage, tangent: Stage, mode: np.ndarray, sizes: Sizes) -> Station:
        """The first point of the branch that leaves along ``mode`` from ``start``, where the old has ``tangent``."""
        curve = self._curve
        curve.assemble(start)
        change = self._departure(start, mode, curve.metric(sizes))
        for _ in range(STRIDE.most_trials // 10):
            metric = curve.metric(curve.grown(sizes, start.plus(change)))
            # The hyperplane is parallel to the old branch, and so does not meet it nearby.
            heading = change.plus(tangent, -metric.dot(change, tangent) / metric.dot(tangent, tangent))
            knot = curve.corrected(start, start.plus(heading), heading, metric)
            if knot and self._is_within_limits(knot.place):
                stride = metric.norm(knot.place.plus(start, -1)) / metric.norm(knot.tangent)
                return Station(knot, curve.grown(sizes, knot.place), self._modes(knot.place), stride / 2)
            change = change.times(0.25)
        raise LostError(f"No other branch was found along that mode. {self._why()}")

    def stations(self, station: Station, home: Stage | None = None) -> Iterator[Station]:
        """The points after ``station``, up to a limit of the parameter or back to ``home``."""
        earlier = None
        while True:
            found = self._next(station, earlier, home)
            yield from found
            earlier, station = station.knot.place, found[-1]
            if station.is_closed or self.limit_at(station.knot) is not None:
                return

    def limit_at(self, knot: Knot) -> float | None:
        """The limit that the branch has reached, or has come within the tolerance of, as at an asymptote."""
        limit = self._limits[int(knot.tangent.tau > 0)]
        is_near = abs(knot.place.tau - limit) <= self._curve.rtol * self._curve.span
        has_levelled = is_near and math.isfinite(self._limits[0] + self._limits[1])
        return limit if knot.place.tau == limit or has_levelled else None

    def _next(self, station: Station, earlier: Stage | None, home: Stage | None) -> list[Station]:
        """The next point, after one between each two special points on the way."""
        curve, (place, tangent), stride, why = self._curve, station.knot, self._capped(station), ""
        for trial in range(STRIDE.most_trials):
            # At the first step the fields and the parameter may all be zero, and have only the step's own size.
            ahead = curve.grown(station.sizes, place.plus(tangent, stride))
            metric = curve.metric(Sizes(np.where(station.sizes.fields, station.sizes.fields, ahead.fields),
                                        ahead.parameter))
            if (length := stride * metric.norm(tangent)) < STRIDE.shortest:
                break
            knot, why = self._corrected(station.knot, self._predicted(station.knot, stride, earlier, metric), metric)
            if knot:
                step = Segment(curve, metric, station.knot, knot)
                if home and earlier and self._passes(step, station.knot, home, metric):
                    return [station._replace(knot=Knot(home, knot.tangent), events=(), is_closed=True)]
                growth = clip(STRIDE.wanted_angle / (metric.angle(tangent, knot.tangent) or 1), 0.5, 1 if trial else 2)
                found, why = self._with_events(station, step, knot, growth * length / metric.norm(knot.tangent))
                if found:
                    return found
            curve.problem.log.note("rejected", f"a step of {length:.2g} from {place.tau:.8g}. {why}")
            stride /= 2 if knot or trial < 2 else 4
        raise LostError(why)

    def _capped(self, station: Station) -> float:
        tangent, metric = station.knot.tangent, self._curve.metric(station.sizes._replace(parameter=1.0))
        excess = max(abs(tangent.tau) / (STRIDE.longest * self._curve.span),
                     metric.largest(Stage(tangent.x, 0.0)) / STRIDE.growth)
        return min(station.stride, 1 / excess)

    def _predicted(self, knot: Knot, stride: float, earlier: Stage | None, metric: Metric) -> Stage:
        """On the parabola with this tangent that passes through the ``earlier`` point."""
        line = knot.place.plus(knot.tangent, stride)
        if not earlier or stride * metric.norm(knot.tangent) < STRIDE.kink:
            return line
        back = earlier.plus(knot.place, -1)
        distance = metric.dot(back, knot.tangent) / metric.dot(knot.tangent, knot.tangent)
        return line.plus(back.plus(knot.tangent, -distance), min((stride / distance) ** 2, 4.0)) if distance else line

    def _corrected(self, knot: Knot, guess: Stage, metric: Metric) -> tuple[Knot | None, str]:
        """The point near ``guess`` or, if that is past a limit, the one on the limit. Otherwise, why there is none."""
        (place, tangent), end = knot, None
        if self._is_within_limits(guess):
            if not (end := self._curve.corrected(place, guess, tangent, metric)):
                return None, self._why()
        if not end or not self._is_within_limits(end.place):
            beyond = end.place if end else guess
            limit = clip(beyond.tau, *self._limits)
            guess = Stage(place.plus(beyond.plus(place, -1), (limit - place.tau) / (beyond.tau - place.tau)).x, limit)
            if not (end := self._curve.corrected(place, guess, tangent, metric, holds_parameter=True)):
                return None, self._why()
        chord = end.place.plus(place, -1)
        if not metric.dot(chord, tangent) > 0:
            return None, "The corrector went backwards."
        is_far = metric.largest(end.place.plus(guess, -1)) > STRIDE.largest_correction * metric.largest(chord)
        turns = max(metric.angle(tangent, way) for way in (end.tangent, chord)) > STRIDE.largest_angle
        if (is_far or turns) and metric.norm(chord) > STRIDE.kink:
            return None, "The corrector found only a point of what may be another branch."
        return end, ""

    def _with_events(self, station: Station, step: Segment, knot: Knot, stride: float) -> tuple[list[Station], str]:
        if step.length > STRIDE.kink and step.may_hide_folds:
            return [], "It may hide two folds."
        modes = self._modes(knot.place)
        if (events := step.events(self._modes_at, station.modes, modes)) is None:
            return [], "A special point within it could not be located."
        if not all(self._is_within_limits(event.knot.place) for event in events if event.kind == "fold"):
            return [], "It passes the parameter's limit and comes back."
        found, passed = [], list[Crossing]()
        for event, following in zip(events, events[1:], strict=False):
            passed.append(event)
            if between := step.knot_near(step.cubic((event.distance + following.distance) / 2)):
                found.append(Station(between, station.sizes, self._modes(between.place), step.length, tuple(passed)))
                passed = []
        sizes = self._curve.grown(station.sizes, knot.place)
        return [*found, Station(knot, sizes, modes, stride, (*passed, *events[-1:]))], ""

    def _passes(self, step: Segment, start: Knot, home: Stage, metric: Metric) -> bool:
        distance = metric.dot(home.plus(start.place, -1), metric.unit(start.tangent))
        return (0 < distance <= step.length
                and metric.largest(step.cubic(distance).place.plus(home, -1)) < STRIDE.closure * step.length)

    def _departure(self, start: Stage, mode: np.ndarray, metric: Metric) -> Stage:
        """A multiple of the mode that is neither lost in rounding nor far along the new branch.

        The state may be zero, and so give no size. But F's nonlinear part must there match a change of the parameter.
        """
        curve, norm = self._curve, self._curve.problem.residual.scaling.norm
        change = Stage(mode, 0.0)
        change = change.times(STRIDE.departure / (metric.largest(change) or 1.0))
        rest, load, factor = curve.at(*start).f, curve.parameter_derivative(start)[1], 0.0
        for _ in range(STRIDE.most_trials // 2):
            nonlinear = norm(curve.at(*start.plus(change)).f - rest)
            linear = STRIDE.departure * curve.span * norm(curve.parameter_derivative(start.plus(change))[1] - load)
            last, factor = factor, 4.0 if nonlinear < linear else 0.25
            is_large = metric.largest(change) > STRIDE.growth / 4
            if (last == 0.25 or is_large) and factor == 4.0:
                break
            change = change.times(factor)
        return change

    def _is_within_limits(self, place: Stage) -> bool:
        return self._limits[0] <= place.tau <= self._limits[1]

    def _modes(self, place: Stage) -> Modes | None:
        return self._modes_at(place, False, False) if self._modes_at else None

    def _why(self) -> str:
        if self._curve.fault:
            return self._curve.fault.seen
        return "Newton's method did not converge, or left the law's domain."
