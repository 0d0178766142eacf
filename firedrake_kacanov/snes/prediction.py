"""Predict a time step's solution from the last few, as PETSc's KSPGuess "fischer" does for linear systems."""

from typing import NamedTuple

import numpy as np

from firedrake_kacanov.snes.residual import Point, Residual

# The number of solves that are remembered.
_DEPTH = 3
# A prediction is used if it leaves under this share of the residual.
_GOOD_CONTRACTION = 0.25


class Correction(NamedTuple):
    """The residual of one solve's guess, and that guess less the solution."""

    f: np.ndarray
    step: np.ndarray


class Predictor:
    """Fits F by the residuals of earlier guesses, and takes the same combination of their steps."""

    def __init__(self, residual: Residual, free: np.ndarray) -> None:
        self._residual, self._free = residual, free
        self.earlier: tuple[Correction, ...] = ()

    def predict(self, guess: Point) -> Point | None:
        """The predicted solution; None if that gains little."""
        if not (residuals := [correction.f for correction in self.earlier]):
            return None
        products = self._residual.vectors.sum([a @ b for a in (guess.f, *residuals) for b in residuals])
        overlaps, *gram = products.reshape(-1, len(residuals))
        weights = np.linalg.lstsq(np.array(gram), overlaps, rcond=1e-12)[0]
        if not guess.norm**2 - weights @ overlaps < (_GOOD_CONTRACTION * guess.norm) ** 2:
            return None
        step = sum(weight * correction.step for weight, correction in zip(weights, self.earlier, strict=True))
        if 0 < (end := self._residual.at(guess.x - self._free * step)).norm < _GOOD_CONTRACTION * guess.norm:
            return end
        # The fit was good, so the operator has changed since those solves.
        self.earlier = ()
        return None

    def extended(self, guess: Point, solution: np.ndarray) -> tuple[Correction, ...]:
        """The corrections for the next solve."""
        return (*self.earlier, Correction(guess.f, guess.x - solution))[-_DEPTH:]
