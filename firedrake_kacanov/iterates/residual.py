"""The user's residual, at a point and along a line."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from firedrake_kacanov.adapter.units import Units
from firedrake_kacanov.adapter.vectors import Vectors, entries, fill
from firedrake_kacanov.bounds.box import Box
from firedrake_kacanov.bounds.given import Bounds
from firedrake_kacanov.steps.line import Line

# A step rule accepts one of its last few trials; any other is evaluated again.
_KEPT_RESIDUALS = 4


@dataclass(frozen=True, eq=False)
class Point:
    """A vector x and its residual f. The vectors are never written to again.

    Under bounds f is the projected residual: F(x) less the ``reaction`` of the bounds.
    """

    x: np.ndarray
    f: np.ndarray
    #: The norm of f that is free of the fields' units, by which every step is judged.
    norm: float
    #: Its Euclidean norm, which is the one that PETSc sees.
    plain_norm: float
    reaction: np.ndarray | None = None

    @property
    def unprojected(self) -> np.ndarray:
        return self.f if self.reaction is None else self.f + self.reaction

    @property
    def is_finite(self) -> bool:
        return math.isfinite(self.plain_norm)


class Residual:
    """Evaluates the SNES's own function, and so honours callbacks and a right-hand side.

    Every point is first brought within the bounds.
    """

    def __init__(self, snes: PETSc.SNES, vectors: Vectors, units: Units, has_callbacks: bool,
                 bounds: Bounds | None = None) -> None:
        self._snes, self.vectors, self.units, self._bounds = snes, vectors, units, bounds
        self._has_callbacks = has_callbacks
        self._latest: Point | None = None
        #: The last state at which F was not finite.
        self.outside: np.ndarray | None = None

    @property
    def box(self) -> Box | None:
        return self._bounds.box if self._bounds else None

    def at(self, x: np.ndarray) -> Point:
        x, f = self.box.project(x) if self.box else x, self.vectors.residual
        self._snes.computeFunction(fill(self.vectors.state, x), f)
        point = self.point(x, entries(f))
        self.outside = self.outside if point.is_finite else x
        self._latest = point if self._has_callbacks else None
        return point

    def point(self, x: np.ndarray, f: np.ndarray) -> Point:
        """The point with the residual ``f``, less the reaction of the bounds."""
        if not self.box:
            return Point(x, f, *self.units.norms(f))
        reaction = self.box.reaction(x, f)
        with np.errstate(invalid="ignore"):
            return Point(x, f - reaction, *self.units.norms(f - reaction), reaction)

    def moved(self, x: np.ndarray, direction: np.ndarray, delta: float) -> np.ndarray:
        """x - delta direction, within the bounds."""
        with np.errstate(all="ignore"):
            return self.box.after(x, delta * direction) if self.box else x - delta * direction

    def along(self, start: Point, direction: np.ndarray, delta: float) -> Point:
        return self.at(self.moved(start.x, direction, delta))

    def change(self, start: Point, direction: np.ndarray, delta: float = 1.0) -> np.ndarray:
        """F(x) - F(x - delta direction), which is about delta F'(x) direction."""
        return start.unprojected - self.along(start, direction, delta).unprojected

    def revisit(self, point: Point) -> Point:
        """Bring coefficients that a callback refreshes back to ``point``."""
        return self.at(point.x) if self._has_callbacks and point is not self._latest else point


class ResidualLine(Line):
    """The slope <F(x - t direction), test>, and the last few residuals that it came from."""

    def __init__(self, residual: Residual, start: Point, direction: np.ndarray, test: np.ndarray | None,
                 is_beyond_a_pole: Callable[[np.ndarray], bool] = lambda x: False) -> None:
        """With no ``test``, the slope is along the first residual. Beyond a pole, F counts as NaN."""
        self.follows_residual = test is None
        self.test = test = residual.units.weighted(start.f) if test is None else test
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
