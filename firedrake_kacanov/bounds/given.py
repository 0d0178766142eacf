"""The bounds as the SNES holds them, which a callback or a monitor may change during a solve."""

import numpy as np
from petsc4py import PETSc

from firedrake_kacanov.adapter import capi
from firedrake_kacanov.adapter.problem.user import UserProblem
from firedrake_kacanov.adapter.vectors import Vectors, entries
from firedrake_kacanov.bounds.box import Box

# PETSc.INFINITY is a quarter of the largest number.
_INFINITE = 1e300
# A boundary value may pass its bound by this share of the largest one, as two ways to compute one value do.
_ROUNDING = 1e-12


class Bounds:
    """``box`` holds still during a step, and ``follow`` reads it again. Bounds that nothing can meet are an error."""

    def __init__(self, snes: PETSc.SNES, problem: UserProblem, vectors: Vectors) -> None:
        self._snes, self._problem, self._vectors = snes, problem, vectors
        self._given = self._read()
        self.box = self._checked()

    def follow(self, x: np.ndarray) -> np.ndarray | None:
        """None if the bounds are as they were. Otherwise ``x`` in the new ones, and still on any that it was on."""
        before, old, self._given = self._given, self.box, self._read()
        if not self._vectors.any(before != self._given):
            return None
        new = self.box = self._checked()
        for was, now in (old.lower, new.lower), (old.upper, new.upper):
            x = np.where((x == was) & np.isfinite(now), now, x)
        return new.project(x)

    def _read(self) -> np.ndarray:
        return np.array([entries(bound) for bound in capi.variable_bounds(self._snes)])

    def _checked(self) -> Box:
        lower, upper = np.where(np.abs(self._given) > _INFINITE, np.copysign(np.inf, self._given), self._given)
        no_bound = "Where there is no bound, use -numpy.inf for the lower and numpy.inf for the upper."
        self._refuse(np.isnan(lower) | np.isnan(upper), "A bound is NaN", no_bound)
        self._refuse((lower > upper) | (lower == np.inf) | (upper == -np.inf), "The lower bound is above the upper one",
                     f"Pass bounds=(lower, upper) with lower <= upper. {no_bound}")
        free, values = self._problem.fields.free, self._problem.boundary_values()
        slack = _ROUNDING * self._vectors.largest(np.clip(values, lower, upper))[0]
        self._refuse(~free & ((values < lower - slack) | (values > upper + slack)),
                     "The boundary values are outside the bounds", "Change the DirichletBC there, or widen the bounds.")
        limits = np.where(free, lower, np.minimum(lower, values)), np.where(free, upper, np.maximum(upper, values))
        return Box(np.where(free, lower, -np.inf), np.where(free, upper, np.inf), limits, zero_tolerance(self._snes))

    def _refuse(self, wrong: np.ndarray, fault: str, remedy: str) -> None:
        if count := int(self._vectors.sum([wrong.sum()])[0]):
            place = self._problem.describe_largest(wrong * 1.0)
            raise ValueError(f"{fault} at {count} of the unknowns, such as one {place}. {remedy}")


def zero_tolerance(snes: PETSc.SNES) -> float:
    """PETSc's default of 1e-8 has units, so ours is none."""
    return PETSc.Options(snes.getOptionsPrefix()).getReal("snes_vi_zero_tolerance", 0.0)
