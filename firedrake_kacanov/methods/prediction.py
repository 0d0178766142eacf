"""Predict a time step's solution from the last few, as PETSc's KSPGuess "fischer" does for linear systems.

    min |F(u) - sum c_k F_k|,    u <- u - sum c_k s_k,

where F_k is the residual of solve k's guess, and s_k is that guess less its solution (Fischer, Comput. Methods Appl.
Mech. Engrg. 163, 1998).
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dgelss

from firedrake_kacanov.core.iterates import Move, Point
from firedrake_kacanov.core.log import Log
from firedrake_kacanov.core.residual import Residual


@dataclass(frozen=True)
class PredictionLimits:
    """When a prediction is made, and when it is used."""

    #: The number of solves that are remembered.
    depth: int = 3
    #: A prediction is used if it leaves under this fraction of the residual.
    good_contraction: float = 0.1


PREDICTION = PredictionLimits()


class Correction(NamedTuple):
    """The residual of one solve's guess, and that guess less the solution."""

    f: np.ndarray
    step: np.ndarray


class Past(NamedTuple):
    """The last few solves, each of which began at the solution of the one before."""

    corrections: tuple[Correction, ...] = ()
    #: The steps of the last solve that had no prediction.
    unaided_steps: int = 0


class Predictor:
    """Fits F by the residuals of earlier guesses, and takes the same combination of their steps."""

    def __init__(self, residual: Residual, free: np.ndarray, past: Past, log: Log) -> None:
        self._residual, self._free, self._log = residual, free, log
        self._earlier, self._unaided_steps, self._was_used = *past, False

    def predict(self, guess: Point) -> Move | None:
        """The move to the predicted solution; None if that gains little, or there is no step to save."""
        if self._unaided_steps < 2 or not (residuals := [correction.f for correction in self._earlier]):
            return None
        good = PREDICTION.good_contraction
        weighted = [self._residual.scaling.weighted(f) for f in residuals]
        products = self._residual.vectors.sum([a @ b for a in (guess.f, *residuals) for b in weighted])
        overlaps, gram = products[:len(residuals)], products[len(residuals):].reshape(-1, len(residuals))
        weights = dgelss(gram, overlaps, cond=1e-12)[1]
        if not guess.norm**2 - weights @ overlaps < (good * guess.norm) ** 2:
            self._log.note("guess", "not predicted, as the last solves began with other residuals")
            return None
        step = sum(weight * correction.step for weight, correction in zip(weights, self._earlier, strict=True))
        end = self._residual.at(guess.x - self._free * step)
        # A root in another well has a small residual too, but F bends on the way to it.
        if 0 < end.norm < good * guess.norm and self._bend(guess, end) < good * guess.norm:
            self._log.note("guess", f"predicted from the last solves, which leaves {end.norm / guess.norm:.2g} of |F|")
            self._was_used = True
            return Move(end, strategy="prediction")
        self._log.note("rejected", "the prediction, as F is not affine on the way to it")
        self._earlier = ()
        return None

    def _bend(self, a: Point, b: Point) -> float:
        """The distance of F, half way between two points, from its mean at them."""
        middle = self._residual.at((a.x + b.x) / 2)
        return self._residual.scaling.norm(middle.unprojected - (a.unprojected + b.unprojected) / 2)

    def extended(self, guess: Point, solution: np.ndarray, steps: int) -> Past:
        """The past of the next solve. That is not predicted if this one was, and took more steps than without."""
        corrections = (*self._earlier, Correction(guess.f, guess.x - solution))[-PREDICTION.depth:]
        if not self._was_used:
            return Past(corrections, steps)
        return Past(corrections, self._unaided_steps if steps <= self._unaided_steps else 0)
