"""The energy along a line, known only through its slope."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import PchipInterpolator

from firedrake_kacanov.core.iterates import Point
from firedrake_kacanov.core.residual import Residual


@dataclass(frozen=True)
class DecayQuadrature:
    """How well the slope is integrated for the decay test."""

    #: The points that one test may add.
    most_refinements: int = 24
    #: The factor on the gap between two rules, which estimates their error and does not bound it.
    error_safety: float = 4.0


QUADRATURE = DecayQuadrature()
# A step rule accepts one of its last few trials; any other is evaluated again.
_KEPT_RESIDUALS = 4


def clip(delta: float, shortest: float, longest: float) -> float:
    return min(max(delta, shortest), longest)


class Line:
    """The slope s(t) = <F(u - t rho), rho>, remembered wherever it has been evaluated.

    The energy decay H(u) - H(u - delta rho) is the integral of s from 0 to delta. It needs no
    formula for H and, unlike a difference of two energies, does not cancel near the solution.
    A slope that is not finite marks a point outside the law's domain.
    """

    def __init__(self, slope: Callable[[float], float], initial_slope: float) -> None:
        self._evaluate = slope
        self._slopes = {0.0: initial_slope}
        self.initial_slope = initial_slope
        #: The step at which the line meets a bound.
        self.longest = math.inf

    @property
    def trials(self) -> int:
        """The number of points at which the slope has been evaluated."""
        return len(self._slopes) - 1

    @property
    def steepest(self) -> float:
        """The greatest slope so far, which on a convex energy is the first."""
        return max(slope for slope in self._slopes.values() if not math.isnan(slope))

    @property
    def has_turned(self) -> bool:
        """Whether the energy has been seen to rise anywhere."""
        return any(slope < 0 for slope in self._slopes.values())

    def slope(self, delta: float) -> float:
        if delta not in self._slopes:
            value = self._evaluate(delta)
            self._slopes[delta] = value if math.isfinite(value) else math.nan
        return self._slopes[delta]

    def decay(self, delta: float) -> float:
        """Estimate H(u) - H(u - delta rho) from the slopes known so far."""
        if self._slopes.keys() == {0.0, delta}:
            return delta * (self.initial_slope + self._slopes[delta]) / 2
        return float(self._integrate(0.0, delta)[1].sum())

    def least_decay(self, delta: float) -> float:
        """Bound the decay from below, given that the slope is monotone between known points."""
        nodes, slopes = self._samples(0.0, delta)
        return float(np.diff(nodes) @ np.minimum(slopes[:-1], slopes[1:]))

    def decays_by(self, amount: float, end: float, start: float = 0.0) -> bool:
        """Whether H(u - start rho) - H(u - end rho) >= amount, sampling until that is clear."""
        if end == start:
            return amount <= 0
        sign = math.copysign(1.0, end - start)
        for _ in range(QUADRATURE.most_refinements):
            nodes, integrals, errors = self._integrate(min(start, end), max(start, end))
            margin = sign * integrals.sum() - amount
            if math.isnan(margin) or (len(nodes) > 2 and abs(margin) >= QUADRATURE.error_safety * errors.sum()):
                break
            worst = int(errors.argmax())
            self.slope(float(nodes[worst] + nodes[worst + 1]) / 2)
        return bool(margin >= 0)

    def _samples(self, start: float, end: float) -> tuple[np.ndarray, np.ndarray]:
        self.slope(start)
        self.slope(end)
        nodes = sorted(t for t in self._slopes if start <= t <= end)
        return np.array(nodes), np.array([self._slopes[t] for t in nodes])

    def _integrate(self, start: float, end: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the known points, and the integral and its error between each two."""
        nodes, slopes = self._samples(start, end)
        trapezoids = np.diff(nodes) * (slopes[:-1] + slopes[1:]) / 2
        size = np.abs(slopes).max()
        if len(nodes) < 3 or not size > 0:
            return nodes, trapezoids, np.zeros_like(trapezoids)
        # Slopes span hundreds of decades, so interpolate without overshoot and at unit scale.
        with np.errstate(all="ignore"):
            tangents = PchipInterpolator(nodes / end, slopes / size)(nodes / end, 1)
            corrections = np.nan_to_num(-np.diff(nodes / end) ** 2 * np.diff(tangents) / 12) * size * end
        return nodes, trapezoids + corrections, np.abs(corrections)


class ResidualLine(Line):
    """The slope <F(x - t direction), test>, and the last few residuals that it came from."""

    def __init__(self, residual: Residual, start: Point, direction: np.ndarray, test: np.ndarray | None,
                 is_beyond_a_pole: Callable[[np.ndarray], bool] = lambda x: False) -> None:
        """With no ``test``, the slope is along the first residual. Beyond a pole, F counts as NaN."""
        self.follows_residual = test is None
        self.test = test = residual.scaling.weighted(start.f) if test is None else test
        self.start, self.direction = start, direction
        points: dict[float, Point] = {}

        # Closures and not methods: a reference cycle would keep these vectors until the next collection.
        def point(delta: float) -> Point:
            if delta not in points:
                if len(points) == _KEPT_RESIDUALS:
                    del points[next(iter(points))]
                x = residual.moved(start.x, direction, delta)
                points[delta] = Point(x, start.f * np.nan, np.nan, np.nan) if is_beyond_a_pole(x) else residual.at(x)
            return points[delta]

        def slope(delta: float) -> float:
            trial = point(delta)
            return residual.vectors.dot(trial.unprojected, test) if trial.is_finite else math.nan

        self.point: Callable[[float], Point] = point
        super().__init__(slope, residual.vectors.dot(start.unprojected, test))
        if residual.box:
            self.longest = residual.vectors.least(residual.box.room(start.x, direction))
