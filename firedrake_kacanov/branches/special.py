"""The special points within one step: where the parameter turns back, and where a rate crosses the imaginary axis.

Each is the root of a test function along the branch, found by inverse quadratic interpolation within a bracket.
The corrector is singular at a branch point, so the trials only flank the root, and a cubic gives the solution there.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from firedrake_kacanov.branches.curve import Knot, Metric, ParameterCurve
from firedrake_kacanov.branches.spectrum import Modes
from firedrake_kacanov.core.iterates import Stage
from firedrake_kacanov.core.line import clip

Kind = Literal["fold", "branch point", "hopf"]
#: Gives the modes at a solution, if asked with full accuracy and with their vectors.
ModesAt = Callable[[Stage, bool, bool], Modes]


@dataclass(frozen=True)
class LocationLimits:
    """How a special point is found, and told from its neighbours."""

    most_trials: int = 30
    #: After this many trials, every other one bisects.
    trusted_trials: int = 6
    #: The trials stay the square root of the tolerance away from the root, but within this range of arclengths.
    clearances: tuple[float, float] = (3e-5, 1e-3)
    #: The angle between a trial's tangent and the cubic's from which it counts as thrown off, in degrees.
    largest_angle: float = 25.0
    #: Rates that cross within this arclength are one multiple eigenvalue.
    multiple: float = 1e-6
    #: A turn at which no rate crosses is a branch point, once a step this short has shown no other cause.
    lone_turn: float = 0.02


LOCATION = LocationLimits()


class Crossing(NamedTuple):
    """A special point. ``distance`` is how far along its step it lies."""

    kind: Kind
    knot: Knot
    distance: float
    modes: list[np.ndarray]
    frequency: float | None = None
    #: Whether the parameter turns back there.
    is_turn: bool = False


class Segment:
    """The branch between two knots, by the distance along the first one's tangent."""

    def __init__(self, curve: ParameterCurve, metric: Metric, start: Knot, end: Knot) -> None:
        self._curve, self._metric, self._origin = curve, metric, start.place
        self._heading = metric.unit(start.tangent)
        self.length = metric.dot(end.place.plus(start.place, -1), self._heading)
        self._ends = self._by_distance(start), self._by_distance(end)
        self.turns = start.tangent.tau * end.tangent.tau < 0

    @property
    def may_hide_folds(self) -> bool:
        """Whether dlambda/ds, on the cubic through the ends, falls well below its value at either."""
        first, last = (end.tangent.tau for end in self._ends)
        mean, t = (self._ends[1].place.tau - self._origin.tau) / self.length, np.linspace(0, 1, 21)
        slopes = first * (1 - t) * (1 - 3 * t) + last * t * (3 * t - 2) + 6 * mean * t * (1 - t)
        # The error of the points themselves would pass for a dip where the parameter hardly moves.
        noise = 10 * self._curve.rtol * self._metric.sizes.parameter / self.length
        return not self.turns and float((np.sign(first) * slopes).min()) < min(abs(first), abs(last)) / 3 - noise

    def cubic(self, distance: float, low: tuple[float, Knot] | None = None,
              high: tuple[float, Knot] | None = None) -> Knot:
        """Hermite's interpolant between two knots, or else the ends."""
        (a, first), (b, last) = low or (0.0, self._ends[0]), high or (self.length, self._ends[1])
        h, chord = b - a, last.place.plus(first.place, -1)
        t = (distance - a) / h
        place = first.place.plus(chord, t * t * (3 - 2 * t)).plus(first.tangent, h * t * (1 - t) ** 2)
        tangent = chord.times(6 * t * (1 - t) / h).plus(first.tangent, (1 - t) * (1 - 3 * t))
        return Knot(place.plus(last.tangent, h * t * t * (t - 1)), tangent.plus(last.tangent, t * (3 * t - 2)))

    def knot_near(self, guess: Knot) -> Knot | None:
        """The branch's point beside a point of the cubic; None if there is none that goes the same way."""
        knot = self._curve.corrected(self._origin, guess.place, self._heading, self._metric, is_precise=True)
        is_alike = knot and self._metric.angle(knot.tangent, guess.tangent) < LOCATION.largest_angle
        return self._by_distance(knot) if knot and is_alike else None

    def events(self, modes_at: ModesAt | None, before: Modes | None, after: Modes | None) -> list[Crossing] | None:
        """The special points in order; None if only a shorter step can tell what they are."""
        change = abs(after.growing - before.growing) if before and after else int(self.turns)
        if self.turns:
            if change != 1 and self.length > (LOCATION.multiple if change else LOCATION.lone_turn):
                return None
            root = self._root(lambda knot: knot.tangent.tau, [end.tangent.tau for end in self._ends])
            # A rate that is too small to have a sign may have crossed unseen.
            is_fold = change or any(end and end.neutral for end in (before, after))
            kind: Kind = "fold" if is_fold else "branch point"
            return root and [Crossing(kind, root[1], root[0], [root[1].tangent.x], is_turn=True)]
        found: list[Crossing] = []
        if modes_at and before and after:
            number, last = sorted([before.growing, after.growing])
            while number < last:
                if not (event := self._crossing(modes_at, (before, after), number, last)):
                    return None
                found.append(event)
                number += len(event.modes)
        return sorted(found, key=lambda event: event.distance)

    def _crossing(self, modes_at: ModesAt, ends: tuple[Modes, Modes], number: int, last: int) -> Crossing | None:
        """Where the rate with this place in the order crosses, with any up to the ``last`` that cross with it."""
        def moving(modes: Modes) -> np.ndarray:
            """The places of the rates, less those that a symmetry or a conserved total keeps neutral."""
            return np.sort(np.argsort(np.abs(modes.rates.real))[neutral:])

        def test(modes: Modes) -> float:
            places = moving(modes)
            if number < len(places):
                return float(modes.rates[places[number]].real)
            return -float(np.abs(modes.rates).max())

        neutral = min(end.neutral for end in ends)
        values = [test(end) for end in ends]
        if not (root := self._root(lambda knot: test(modes_at(knot.place, True, False)), values)):
            return None
        modes = modes_at(root[1].place, True, True)
        places = moving(modes)[number:last]
        rates: np.ndarray = modes.rates[places]
        gaps: np.ndarray = np.minimum(np.abs(rates - rates[0]), np.abs(rates.conj() - rates[0]))
        is_multiple: np.ndarray = gaps <= LOCATION.multiple * abs(values[1] - values[0]) / self.length
        places = places[is_multiple]
        frequency = abs(modes.rates[places[0]].imag)
        if frequency <= modes.noise[places[0]]:
            # Rounding may turn a double rate into a pair, whose two parts then span its modes.
            return Crossing("branch point", root[1], root[0], real_modes(modes, places))
        return Crossing("hopf", root[1], root[0], real_modes(modes, places), frequency)

    def _root(self, test: Callable[[Knot], float], values: list[float]) -> tuple[float, Knot] | None:
        """The distance and the knot at which ``test`` vanishes, given its ``values`` at the ends."""
        bracket = [(0.0, self._ends[0]), (self.length, self._ends[1])]
        trials = [(0.0, values[0]), (self.length, values[1])]
        clearance = clip(self._curve.rtol**0.5, *LOCATION.clearances)
        # A rate that is within its noise at one end may have crossed just outside the step.
        if values[0] * values[1] >= 0:
            return (distance := _interpolated_root(trials)), self.cubic(distance)
        for count in range(LOCATION.most_trials):
            (low, _), (high, _) = bracket
            distance = _interpolated_root(trials)
            if not low <= distance <= high or (count > LOCATION.trusted_trials and count % 2):
                distance = (low + high) / 2
            elif max(distance - low, high - distance) < 3 * clearance:
                return distance, self.cubic(distance, *bracket)
            else:
                distance += clearance if high - distance > distance - low else -clearance
            if not (knot := self.knot_near(self.cubic(distance, *bracket))):
                return None
            trials.append((distance, value := test(knot)))
            bracket[int(value * values[0] <= 0)] = distance, knot
        return None

    def _by_distance(self, knot: Knot) -> Knot:
        """With the derivative by the distance for its tangent."""
        return Knot(knot.place, knot.tangent.times(1 / self._metric.dot(knot.tangent, self._heading)))


def real_modes(modes: Modes, places: np.ndarray) -> list[np.ndarray]:
    """The modes at these places. Of a complex pair, the first gives the real part and the second the imaginary one."""
    return [-modes.vectors[i].imag if modes.rates[i].imag < 0 else modes.vectors[i].real for i in places]


def _interpolated_root(trials: list[tuple[float, float]]) -> float:
    """By inverse interpolation through the three distances with the least values, or the two that there are."""
    distances, values = np.transpose(sorted(trials, key=lambda trial: abs(trial[1]))[:3])
    if len(set(values)) < len(values):
        return math.nan
    return sum(distance * math.prod(other / (other - value) for other in values if other != value)
               for distance, value in zip(distances, values, strict=True))
