"""Bounds on the entries of the solution, as ``solver.solve(bounds=(lower, upper))`` gives them."""

from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from firedrake_kacanov.adapter import capi
from firedrake_kacanov.adapter.problem import UserProblem
from firedrake_kacanov.snes.vectors import Vectors, entries

# PETSc.INFINITY is a quarter of the largest number.
_INFINITE = 1e300
# A boundary value may pass its bound by this share of the largest one, as two ways to compute one value do.
_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False)
class Bounds:
    """lower <= x <= upper, with F >= 0 where x = lower, F <= 0 where x = upper, and F = 0 between.

    Both are infinite where a Dirichlet condition fixes x. A step is subtracted from x.
    """

    lower: np.ndarray
    upper: np.ndarray
    #: The same, but finite at the fixed entries too: a guess need not have its boundary values yet.
    limits: tuple[np.ndarray, np.ndarray]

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
        return np.where(((x <= self.lower) & (f > 0)) | ((x >= self.upper) & (f < 0)), f, 0.0)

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


def bounds_of(snes: PETSc.SNES, problem: UserProblem, vectors: Vectors) -> Bounds | None:
    """The bounds that ``snes`` has been given, if any; a ValueError if nothing can meet them."""
    if not (given := capi.variable_bounds(snes)):
        return None
    lower, upper = (np.where(np.abs(b) > _INFINITE, np.copysign(np.inf, b), b) for b in map(entries, given))

    def refuse(wrong: np.ndarray, fault: str, remedy: str) -> None:
        if count := int(vectors.sum([wrong.sum()])[0]):
            place = problem.describe_largest(wrong * 1.0)
            raise ValueError(f"{fault} at {count} of the unknowns, such as one {place}. {remedy}")

    no_bound = "Where there is no bound, use -numpy.inf for the lower and numpy.inf for the upper."
    refuse(np.isnan(lower) | np.isnan(upper), "A bound is NaN", no_bound)
    refuse((lower > upper) | (lower == np.inf) | (upper == -np.inf), "The lower bound is above the upper one",
           f"Pass bounds=(lower, upper) with lower <= upper. {no_bound}")
    free, values = problem.fields.free, problem.boundary_values()
    slack = _ROUNDING * vectors.largest(np.clip(values, lower, upper), [slice(None)])[0]
    refuse(~free & ((values < lower - slack) | (values > upper + slack)), "The boundary values are outside the bounds",
           "Change the DirichletBC there, or widen the bounds.")
    limits = np.where(free, lower, np.minimum(lower, values)), np.where(free, upper, np.maximum(upper, values))
    return Bounds(np.where(free, lower, -np.inf), np.where(free, upper, np.inf), limits)
