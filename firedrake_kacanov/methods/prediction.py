"""Predict a time step's solution from the last few, as PETSc's KSPGuess "fischer" does for linear systems.

    min |F(u) - sum c_k F_k|,    u <- u - sum c_k s_k,

where F_k is the residual of solve k's guess, and s_k is that guess less its solution (Fischer, Comput. Methods Appl.
Mech. Engrg. 163, 1998).
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from firedrake_kacanov.core.iterates import Move, Point
from firedrake_kacanov.core.log import Log
from firedrake_kacanov.core.residual import Residual


@dataclass(frozen=True)
class PredictionLimits:
    """When a prediction is made, and when it is used."""

    #: The number of solves that are remembered.
    depth: int = 3
    #: A prediction is used if it leaves under this fraction of the residual.
    good_contraction: float = 0.25


PREDICTION = PredictionLimits()


class Correction(NamedTuple):
    """The residual of one solve's guess, and that guess less the solution."""

    f: np.ndarray
    step: np.ndarray


class Predictor:
    """Fits F by the residuals of earlier guesses, and takes the same combination of their steps."""

    def __init__(self, residual: Residual, free: np.ndarray, earlier: tuple[Correction, ...], log: Log) -> None:
        self._residual, self._free, self._earlier, self._log = residual, free, earlier, log

    def predict(self, guess: Point) -> Move | None:
        """The move to the predicted solution; None if that gains little."""
        if not (residuals := [correction.f for correction in self._earlier]):
            return None
        good = PREDICTION.good_contraction
        weighted = [self._residual.scaling.weighted(f) for f in residuals]
        products = self._residual.vectors.sum([a @ b for a in (guess.f, *residuals) for b in weighted])
        overlaps, *gram = products.reshape(-1, len(residuals))
        weights = np.linalg.lstsq(np.array(gram), overlaps, rcond=1e-12)[0]
        if not guess.norm**2 - weights @ overlaps < (good * guess.norm) ** 2:
            self._log.note("guess", "not predicted, as the last solves began with other residuals")
            return None
        step = sum(weight * correction.step for weight, correction in zip(weights, self._earlier, strict=True))
        if 0 < (end := self._residual.at(guess.x - self._free * step)).norm < good * guess.norm:
            self._log.note("guess", f"predicted from the last solves, which leaves {end.norm / guess.norm:.2g} of |F|")
            return Move(end, strategy="prediction")
        self._log.note("rejected", "the prediction, as the operator has changed since the last solves")
        self._earlier = ()
        return None

    def extended(self, guess: Point, solution: np.ndarray) -> tuple[Correction, ...]:
        """The corrections for the next solve."""
        return (*self._earlier, Correction(guess.f, guess.x - solution))[-PREDICTION.depth:]
