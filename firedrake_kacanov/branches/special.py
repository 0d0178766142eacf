"""The special points within one step: where the parameter turns back, and where a rate crosses the imaginary axis.

Each is the root of a test function along the branch, found by inverse quadratic interpolation within a bracket.
The corrector is singular at a branch point, so the trials only flank the root, and a cubic gives the solution there.
The modes that cross at the points of a step must add up to the change in the number that grow.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from firedrake_kacanov.branches.curve import CurvePoint, Metric, ParameterCurve
from firedrake_kacanov.core.iterates import Stage
from firedrake_kacanov.core.line import clip
from firedrake_kacanov.modes.search import Modes

Kind = Literal["fold", "branch point", "hopf"]
#: Gives the modes at a solution, with full accuracy if the second argument is true.
ModesAt = Callable[[Stage, bool], Modes]


@dataclass(frozen=True)
class LocationLimits:
    """How a special point is found, and told from its neighbours."""

    most_trials: int = 30
    #: After this many trials, every other one bisects.
    trusted_trials: int = 6
    #: The trials stay the square root of the tolerance away from the root, but within this range of arclengths.
    clearances: tuple[float, float] = (3e-5, 1e-3)
    #: A trial is taken for a point of another branch if its tangent is this many degrees from the cubic's.
    largest_angle: float = 25.0
    #: Rates that cross within this arclength are one multiple eigenvalue.
    multiple: float = 1e-6
    #: A turn at which no rate crosses is a branch point, once a step this short has shown no other cause.
    lone_turn: float = 0.02
    #: At a located point, |Re sigma| must be under this fraction of its change over the step.
    vanished: float = 1e-3
    #: A decaying mode is taken for one that crosses if its squared cosine with those is over this.
    alike: float = 0.1


LOCATION = LocationLimits()


class Crossing(NamedTuple):
    """A special point. ``distance`` is how far along its step it lies."""

    kind: Kind
    point: CurvePoint
    distance: float
    modes: list[np.ndarray]
    frequency: float | None = None
    #: Whether the parameter turns back there.
    is_turn: bool = False


class Segment:
    """The branch between two points, by the distance along the first one's tangent."""

    def __init__(self, curve: ParameterCurve, metric: Metric, start: CurvePoint, end: CurvePoint) -> None:
        self._curve, self._metric, self._origin = curve, metric, start.state
        self._heading = metric.unit(start.tangent)
        self.length = metric.dot(end.state.plus(start.state, -1), self._heading)
        self._ends = self._by_distance(start), self._by_distance(end)
        self.turns = start.tangent.tau * end.tangent.tau < 0

    @property
    def may_hide_folds(self) -> bool:
        """Whether dlambda/ds, on the cubic through the ends, falls well below its value at either."""
        first, last = (end.tangent.tau for end in self._ends)
        mean, t = (self._ends[1].state.tau - self._origin.tau) / self.length, np.linspace(0, 1, 21)
        slopes = first * (1 - t) * (1 - 3 * t) + last * t * (3 * t - 2) + 6 * mean * t * (1 - t)
        # Where the parameter hardly moves, the error of the two points would pass for a dip in dlambda/ds.
        noise = 10 * self._curve.rtol * self._metric.sizes.parameter / self.length
        return not self.turns and float((np.sign(first) * slopes).min()) < min(abs(first), abs(last)) / 3 - noise

    def cubic(self, distance: float, low: tuple[float, CurvePoint] | None = None,
              high: tuple[float, CurvePoint] | None = None) -> CurvePoint:
        """Hermite's interpolant between two points at given distances, or else between the ends."""
        (a, first), (b, last) = low or (0.0, self._ends[0]), high or (self.length, self._ends[1])
        h, chord = b - a, last.state.plus(first.state, -1)
        t = (distance - a) / h
        state = first.state.plus(chord, t * t * (3 - 2 * t)).plus(first.tangent, h * t * (1 - t) ** 2)
        tangent = chord.times(6 * t * (1 - t) / h).plus(first.tangent, (1 - t) * (1 - 3 * t))
        return CurvePoint(state.plus(last.tangent, h * t * t * (t - 1)), tangent.plus(last.tangent, t * (3 * t - 2)))

    def point_near(self, guess: CurvePoint) -> CurvePoint | None:
        """The branch's point beside a point of the cubic; None if there is none with a like tangent."""
        point = self._curve.corrected(self._origin, guess.state, self._heading, self._metric, is_precise=True)
        is_alike = point and self._metric.angle(point.tangent, guess.tangent) < LOCATION.largest_angle
        return self._by_distance(point) if point and is_alike else None

    def crossings(self, modes_at: ModesAt | None, before: Modes | None, after: Modes | None) -> list[Crossing] | None:
        """The special points in order; None if only a shorter step can tell what they are."""
        change = abs(after.growing - before.growing) if before and after else int(self.turns)
        if self.turns:
            if change != 1 and self.length > (LOCATION.multiple if change else LOCATION.lone_turn):
                return None
            root = self._root(lambda point: point.tangent.tau, [end.tangent.tau for end in self._ends])
            # A rate that counts as neutral may have changed its sign, and left the count as it was.
            is_fold = change or len({int((end.rates.real > 0).sum()) for end in (before, after) if end}) > 1
            kind: Kind = "fold" if is_fold else "branch point"
            return root and [Crossing(kind, root[1], root[0], [root[1].tangent.x], is_turn=True)]
        found: list[Crossing] = []
        if modes_at and before and after:
            number, last = sorted([before.growing, after.growing])
            while number < last:
                if not (crossing := self._crossing(modes_at, (before, after), number, last)):
                    return None
                found += [crossing] * bool(crossing.modes)
                number += len(crossing.modes) or 1
        return sorted(found, key=lambda crossing: crossing.distance)

    def _crossing(self, modes_at: ModesAt, ends: tuple[Modes, Modes], number: int, last: int) -> Crossing | None:
        """Locate where eigenvalue ``number``, sorted by real part, crosses the imaginary axis.

        Those before ``last`` that cross with it form one multiple eigenvalue. It has no modes if the rate jumps.
        """
        def moving(modes: Modes) -> np.ndarray:
            """The indices of the rates, less those that a symmetry or a conserved total keeps neutral."""
            return np.sort(np.argsort(np.abs(modes.rates.real))[neutral:])

        def test(modes: Modes) -> float:
            """Re sigma; or minus infinity if the mode decays faster than an unlike one, and so is not at this index."""
            for index in moving(modes)[number:number + 1]:
                if modes.rates[index].real > 0 or self._overlap(modes.vectors[index], crossing) > LOCATION.alike:
                    return float(modes.rates[index].real)
            return -math.inf

        neutral, unstable = min(end.neutral for end in ends), max(ends, key=lambda end: end.growing)
        # A mode that crosses may then overtake those that grow already.
        crossing = unstable.vectors[:last]
        values = [test(end) for end in ends]
        if not (root := self._root(lambda point: test(modes_at(point.state, True)), values)):
            return None
        distance, point = root
        modes, change = modes_at(point.state, True), sum(abs(value) for value in values if math.isfinite(value))
        indices = moving(modes)[number:last]
        if not abs(test(modes)) <= LOCATION.vanished * max(change, unstable.rates[0].real) + modes.noise.max():
            self._curve.problem.log.note("rejected", f"a special point at {point.state.tau:.8g}, as the rate jumps")
            return Crossing("branch point", point, distance, [])
        rates: np.ndarray = modes.rates[indices]
        differences = rates - rates[0], rates.conj() - rates[0]
        gaps = np.abs(differences).min(axis=0)
        indices = indices[gaps <= LOCATION.multiple * change / self.length + modes.noise[indices]]
        frequency = abs(modes.rates[indices[0]].imag)
        if frequency <= modes.noise[indices[0]]:
            # Rounding may turn a double real rate into a complex pair, whose two parts then span its modes.
            return Crossing("branch point", point, distance, real_modes(modes, indices))
        return Crossing("hopf", point, distance, real_modes(modes, indices), frequency)

    def _overlap(self, mode: np.ndarray, others: np.ndarray) -> float:
        """The sum of the squared cosines between ``mode`` and each of the ``others``."""
        def dot(a: np.ndarray, b: np.ndarray) -> complex:
            local = np.vdot(a, b * self._curve.problem.fields.primal)
            return complex(*self._curve.problem.vectors.sum([local.real, local.imag]))

        return sum(abs(dot(mode, other)) ** 2 / abs(dot(mode, mode) * dot(other, other)) for other in others)

    def _root(self, test: Callable[[CurvePoint], float], values: list[float]) -> tuple[float, CurvePoint] | None:
        """The distance and the point at which ``test`` vanishes, given its ``values`` at the ends."""
        bracket = [(0.0, self._ends[0]), (self.length, self._ends[1])]
        trials = [(0.0, values[0]), (self.length, values[1])]
        clearance = clip(self._curve.rtol**0.5, *LOCATION.clearances)
        # A rate that is within its noise at one end may have crossed just outside the step.
        if not min(values) < 0 < max(values):
            return (distance := _interpolated_root(trials)), self.cubic(distance)
        for count in range(LOCATION.most_trials):
            (low, _), (high, _) = bracket
            distance = _interpolated_root(trials)
            if high - low < 2 * clearance or max(distance - low, high - distance) < 3 * clearance:
                distance = distance if low <= distance <= high else (low + high) / 2
                return distance, self.cubic(distance, *bracket)
            if not low <= distance <= high or (count > LOCATION.trusted_trials and count % 2):
                distance = (low + high) / 2
            else:
                distance += clearance if high - distance > distance - low else -clearance
            if not (point := self.point_near(self.cubic(distance, *bracket))):
                return None
            trials.append((distance, value := test(point)))
            bracket[int((value > 0) != (values[0] > 0))] = distance, point
        return None

    def _by_distance(self, point: CurvePoint) -> CurvePoint:
        """``point``, with the derivative by the distance for its tangent."""
        return CurvePoint(point.state, point.tangent.times(1 / self._metric.dot(point.tangent, self._heading)))


def real_modes(modes: Modes, indices: np.ndarray) -> list[np.ndarray]:
    """The modes with these indices. Of a complex pair, the first gives the real part and the second the imaginary."""
    return [-modes.vectors[i].imag if modes.rates[i].imag < 0 else modes.vectors[i].real for i in indices]


def _interpolated_root(trials: list[tuple[float, float]]) -> float:
    """Estimate the root by inverse quadratic interpolation, or by the secant if there are two trials."""
    distances, values = np.transpose(sorted(trials, key=lambda trial: abs(trial[1]))[:3])
    distances, values = distances[np.isfinite(values)], values[np.isfinite(values)]
    if len(set(values)) < max(len(values), 2):
        return math.nan
    return sum(distance * math.prod(other / (other - value) for other in values if other != value)
               for distance, value in zip(distances, values, strict=True))
