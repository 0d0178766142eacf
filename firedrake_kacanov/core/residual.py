"""The user's residual, as the SNES evaluates it."""

from dataclasses import replace

import numpy as np
from petsc4py import PETSc

from firedrake_kacanov.core.bounds import Bounds, Box
from firedrake_kacanov.core.iterates import Point
from firedrake_kacanov.core.scaling import Scaling
from firedrake_kacanov.core.vectors import Vectors, entries, fill

# A load is slightly out of balance if its net is under this fraction of its size, as quadrature leaves it.
_SLIGHT_IMBALANCE = 1e-3
_ROUNDING = 1e-12
_DIFFERENCE_STEP = 1e-6


class Residual:
    """Evaluates the SNES's own function, and so honours callbacks and a right-hand side.

    Every point is first brought within the bounds.
    """

    def __init__(self, snes: PETSc.SNES, vectors: Vectors, scaling: Scaling, has_callbacks: bool,
                 bounds: Bounds | None = None) -> None:
        self._snes, self.vectors, self.scaling, self._bounds = snes, vectors, scaling, bounds
        self._has_callbacks = has_callbacks
        self._latest: Point | None = None
        #: The last state at which F was not finite.
        self.outside: np.ndarray | None = None
        #: The part of the load that no u can balance, which is left out of every residual but PETSc's.
        self.imbalance: np.ndarray | float = 0.0

    @property
    def box(self) -> Box | None:
        return self._bounds.box if self._bounds else None

    def at(self, x: np.ndarray) -> Point:
        x, f = self.box.project(x) if self.box else x, self.vectors.residual
        self._snes.computeFunction(fill(self.vectors.state, x), f)
        point = self.point(x, entries(f) - self.imbalance)
        if isinstance(self.imbalance, np.ndarray):
            point = replace(point, plain_norm=self.vectors.norm(point.f + self.imbalance))
        self.outside = self.outside if point.is_finite else x
        self._latest = point if self._has_callbacks else None
        return point

    def point(self, x: np.ndarray, f: np.ndarray) -> Point:
        """The point with the residual ``f``, less the reaction of the bounds."""
        if not self.box:
            return Point(x, f, *self.scaling.both_norms(f))
        reaction = self.box.reaction(x, f)
        with np.errstate(invalid="ignore"):
            return Point(x, f - reaction, *self.scaling.both_norms(f - reaction), reaction)

    def balanced(self, point: Point, free: np.ndarray) -> Point:
        """``point``, without a slight imbalance against the transposed null space that the user has given.

        The KSP projects that part out of every right-hand side, so Newton's method solves the projected problem too.
        """
        nullspace = (matrix := self._snes.getJacobian()[0]) and matrix.getTransposeNullSpace()
        if self.box or not (nullspace and point.is_finite):
            return point
        nullspace.remove(fill(self.vectors.direction, point.f))
        imbalance = (point.f - entries(self.vectors.direction)) * free
        if self.vectors.norm(imbalance) <= _ROUNDING * point.plain_norm:
            return point
        # With the free entries at zero, the residual is the load.
        load = np.abs(self.at(point.x * ~free).f) @ (imbalance != 0)
        net, size = self.vectors.sum([np.abs(imbalance).sum(), load])
        self.imbalance = imbalance if net <= _SLIGHT_IMBALANCE * size else 0.0
        return self.at(point.x)

    def moved(self, x: np.ndarray, direction: np.ndarray, delta: float) -> np.ndarray:
        """x - delta direction, within the bounds."""
        with np.errstate(all="ignore"):
            return self.box.after(x, delta * direction) if self.box else x - delta * direction

    def along(self, start: Point, direction: np.ndarray, delta: float) -> Point:
        return self.at(self.moved(start.x, direction, delta))

    def change(self, start: Point, direction: np.ndarray, delta: float = 1.0) -> np.ndarray:
        """F(x) - F(x - delta direction), which is about delta F'(x) direction."""
        return start.unprojected - self.along(start, direction, delta).unprojected

    def difference_quotient(self, start: Point, direction: np.ndarray) -> np.ndarray:
        """F'(x) direction, by a one-sided difference."""
        return self.change(start, direction, _DIFFERENCE_STEP) / _DIFFERENCE_STEP

    def revisit(self, point: Point) -> Point:
        """Bring coefficients that a callback refreshes back to ``point``."""
        return self.at(point.x) if self._has_callbacks and point is not self._latest else point
