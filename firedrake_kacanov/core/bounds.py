"""Bounds on the entries of the solution, as ``solver.solve(bounds=(lower, upper))`` gives them."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from firedrake_kacanov.backend import capi
from firedrake_kacanov.backend.user import UserProblem
from firedrake_kacanov.core.vectors import Vectors, entries

# PETSc.INFINITY is a quarter of the largest number.
_INFINITE = 1e300
# A boundary value may pass its bound by this fraction of the largest one, as two ways to compute one value do.
_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False)
class Box:
    """lower <= x <= upper, with F >= 0 where x = lower, F <= 0 where x = upper, and F = 0 between.

    Both are infinite where a Dirichlet condition fixes x. A step is subtracted from x.
    """

    lower: np.ndarray
    upper: np.ndarray
    #: The two bounds, but finite at the fixed entries too: a guess need not have its boundary values yet.
    limits: tuple[np.ndarray, np.ndarray]
    #: An entry this close to its bound counts as on it.
    tolerance: float

    @property
    def applies(self) -> np.ndarray:
        """The entries that have a bound."""
        return np.isfinite(self.lower) | np.isfinite(self.upper)

    def project(self, x: np.ndarray) -> np.ndarray:
        return np.clip(x, *self.limits)

    def inward(self, x: np.ndarray) -> np.ndarray:
        """The sign of a change for which each entry has room."""
        return np.where(x < self.upper, 1.0, -1.0)

    def reaction(self, x: np.ndarray, f: np.ndarray) -> np.ndarray:
        """The part of the residual ``f`` that the bounds balance. The rest is the projected residual."""
        presses = ((x - self.lower <= self.tolerance) & (f > 0)) | ((self.upper - x <= self.tolerance) & (f < 0))
        return np.where(presses, f, 0.0)

    def limit(self, x: np.ndarray, step: np.ndarray) -> np.ndarray:
        """``step``, with each entry cut short at its bound."""
        return np.clip(step, x - self.upper, x - self.lower)

    def room(self, x: np.ndarray, step: np.ndarray) -> float:
        """The largest multiple of ``step`` that keeps this rank's entries within their bounds."""
        with np.errstate(all="ignore"):
            ratios = np.where(step > 0, x - self.lower, x - self.upper) / step
        return float(ratios[step != 0].min(initial=np.inf))

    def after(self, x: np.ndarray, step: np.ndarray) -> np.ndarray:
        """x - step, and exactly the bound where the step reaches it."""
        return np.where(step >= x - self.lower, self.lower, np.where(step <= x - self.upper, self.upper, x - step))


class Bounds:
    """``box`` holds still during a step, and ``follow`` reads it again. Bounds that nothing can meet are an error."""

    def __init__(self, snes: PETSc.SNES, problem: UserProblem, vectors: Vectors) -> None:
        self._snes, self._problem, self._vectors = snes, problem, vectors
        self._given = self._read()
        self.box = self._checked()

    def follow(self, x: np.ndarray) -> np.ndarray | None:
        """Read the bounds again. Returns ``x`` within them, and still on any that it was on; None if unchanged."""
        before, old, self._given = self._given, self.box, self._read()
        if not self._vectors.any(before != self._given):
            return None
        new = self.box = self._checked()
        for was, now in (old.lower, new.lower), (old.upper, new.upper):
            x = np.where((x == was) & np.isfinite(now), now, x)
        return new.project(x)

    @contextmanager
    def relaxed(self, x: np.ndarray, fraction: float) -> Iterator[None]:
        """Move each bound that ``x`` violates by this fraction of the way to x."""
        def widened(lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            return lower - fraction * np.maximum(lower - x, 0), upper + fraction * np.maximum(x - upper, 0)

        box = self.box
        self.box = Box(*widened(box.lower, box.upper), widened(*box.limits), box.tolerance)
        try:
            yield
        finally:
            self.box = box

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
