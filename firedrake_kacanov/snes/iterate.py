"""The current iterate, and the residual along a line through it."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from firedrake_kacanov.steps.line import Line

# Prediction-correction chooses between two steps, with a quadrature point after each.
_KEPT_RESIDUALS = 4


def with_entries(like: PETSc.Vec, entries: np.ndarray) -> PETSc.Vec:
    """A new vector laid out as ``like``, with these entries on this rank."""
    vector = like.duplicate()
    vector.array_w[:] = entries
    return vector


@dataclass(frozen=True)
class Point:
    """A vector x, its residual f, and the norm of f. The vectors are never written to again."""

    x: PETSc.Vec
    f: PETSc.Vec
    norm: float

    @property
    def is_finite(self) -> bool:
        return math.isfinite(self.norm)


class Residual:
    """Evaluates the SNES's function, and so honours callbacks and a right-hand side.

    PETSc leaves a vector locked when a callback raises, so it is only ever given throwaway ones.
    """

    def __init__(self, snes: PETSc.SNES, has_callbacks: bool) -> None:
        self._snes = snes
        self._has_callbacks = has_callbacks
        self._latest: Point | None = None

    def at(self, x: PETSc.Vec) -> Point:
        f = x.duplicate()
        self._snes.computeFunction(x, f)
        self._latest = Point(x, f, float(f.norm()))
        return self._latest

    def along(self, start: Point, direction: PETSc.Vec, delta: float) -> Point:
        x = start.x.duplicate()
        x.waxpy(-delta, direction, start.x)
        return self.at(x)

    def change(self, start: Point, direction: PETSc.Vec, delta: float) -> float:
        """|F(x - delta direction) - F(x)|."""
        difference = self.along(start, direction, delta).f.copy()
        difference.axpy(-1.0, start.f)
        return float(difference.norm())

    def revisit(self, point: Point) -> Point:
        """Bring coefficients that a callback refreshes back to ``point``."""
        return self.at(point.x) if self._has_callbacks and point is not self._latest else point


class ResidualLine(Line):
    """The slope <F(x - t direction), test>, and the last few residuals that it came from."""

    def __init__(self, residual: Residual, start: Point, direction: PETSc.Vec, test: PETSc.Vec,
                 kept: int = _KEPT_RESIDUALS) -> None:
        self.start, self.direction, self.test = start, direction, test
        points: dict[float, Point] = {}

        # Closures and not methods: a reference cycle would keep these vectors until the next collection.
        def point(delta: float) -> Point:
            if delta not in points:
                if len(points) == kept:
                    del points[next(iter(points))]
                points[delta] = residual.along(start, direction, delta)
            return points[delta]

        def slope(delta: float) -> float:
            trial = point(delta)
            return float(trial.f.dot(test)) if trial.is_finite else math.nan

        self.point: Callable[[float], Point] = point
        super().__init__(slope, float(start.f.dot(test)))
