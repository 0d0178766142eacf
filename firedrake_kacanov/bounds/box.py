"""Bounds on the entries of the solution, as ``solver.solve(bounds=(lower, upper))`` gives them."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Box:
    """lower <= x <= upper, with F >= 0 where x = lower, F <= 0 where x = upper, and F = 0 between.

    Both are infinite where a Dirichlet condition fixes x. A step is subtracted from x.
    """

    lower: np.ndarray
    upper: np.ndarray
    #: The same, but finite at the fixed entries too: a guess need not have its boundary values yet.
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
