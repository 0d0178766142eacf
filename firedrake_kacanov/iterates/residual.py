"""The user's residual, at a point and along a line."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from firedrake_kacanov.adapter.vectors import Vectors, entries, fill
from firedrake_kacanov.bounds.box import Box
from firedrake_kacanov.bounds.given import Bounds
from firedrake_kacanov.steps.line import Line

# A step rule accepts one of its last few trials; any other is evaluated again.
_KEPT_RESIDUALS = 4


@dataclass(frozen=True, eq=False)
class Point:
    """A vector x, its residual f, and the norm of f. The vectors are never written to again.

    Under bounds f is the projected residual: F(x) less the ``reaction`` of the bounds.
    """

    x: np.ndarray
    f: np.ndarray
    norm: float
    reaction: np.ndarray | None = None

    @property
    def unprojected(self) -> np.ndarray:
        return self.f if self.reaction is None else self.f + self.reaction

    @property
    def is_finite(self) -> bool:
        return math.isfinite(self.norm)


class Residual:
    """Evaluates the SNES's own function, and so honours callbacks and a right-hand side.

    Every point is first brought within the bounds.
    """

    def __init__(self, snes: PETSc.SNES, vectors: Vectors, has_callbacks: bool, bounds: Bounds | None = None) -> None:
        self._snes, self.vectors, self._bounds = snes, vectors, bounds
        self._has_callbacks = has_callbacks
        self._latest: Point | None = None

    @property
    def box(self) -> Box | None:
        return self._bounds.box if self._bounds else None

    def at(self, x: np.ndarray) -> Point:
        x, f = self.box.project(x) if self.box else x, self.vectors.residual
        self._snes.computeFunction(fill(self.vectors.state, x), f)
        point = self.projected(Point(x, entries(f), float(f.norm())))
        self._latest = point if self._has_callbacks else None
        return point

    def projected(self, point: Point) -> Point:
        """``point`` with the reaction of the bounds taken out of its residual."""
        if not self.box or not point.is_finite:
            return point
        reaction = self.box.reaction(point.x, point.f)
        return Point(point.x, point.f - reaction, self.vectors.norm(point.f - reaction), reaction)

    def along(self, start: Point, direction: np.ndarray, delta: float) -> Point:
        """The point at x - delta direction."""
        with np.errstate(all="ignore"):
            x = self.box.after(start.x, delta * direction) if self.box else start.x - delta * direction
        return self.at(x)

    def change(self, start: Point, direction: np.ndarray, delta: float = 1.0) -> np.ndarray:
        """F(x) - F(x - delta direction), which is about delta F'(x) direction."""
        return start.unprojected - self.along(start, direction, delta).unprojected

    def revisit(self, point: Point) -> Point:
        """Bring coefficients that a callback refreshes back to ``point``."""
        return self.at(point.x) if self._has_callbacks and point is not self._latest else point


class ResidualLine(Line):
    """The slope <F(x - t direction), test>, and the last few residuals that it came from."""

    def __init__(self, residual: Residual, start: Point, direction: np.ndarray, test: np.ndarray) -> None:
        self.start, self.direction, self.test = start, direction, test
        points: dict[float, Point] = {}

        # Closures and not methods: a reference cycle would keep these vectors until the next collection.
        def point(delta: float) -> Point:
            if delta not in points:
                if len(points) == _KEPT_RESIDUALS:
                    del points[next(iter(points))]
                points[delta] = residual.along(start, direction, delta)
            return points[delta]

        def slope(delta: float) -> float:
            trial = point(delta)
            return residual.vectors.dot(trial.unprojected, test) if trial.is_finite else math.nan

        self.point: Callable[[float], Point] = point
        super().__init__(slope, residual.vectors.dot(start.unprojected, test))
        if residual.box:
            self.longest = residual.vectors.least(residual.box.room(start.x, direction))
