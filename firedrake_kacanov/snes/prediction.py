"""Predict a time step's solution from the last few (Fischer, Comput. Methods Appl. Mech. Eng. 163, 1998)."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from firedrake_kacanov.snes.residual import Point, Residual

#: The number of solves that are remembered.
DEPTH = 3
# A prediction is used if it leaves under this share of the residual.
_GOOD_CONTRACTION = 0.25


class Correction(NamedTuple):
    """The residual of one solve's guess, and that guess less the solution."""

    f: np.ndarray
    step: np.ndarray


def predicted(residual: Residual, guess: Point, earlier: Sequence[Correction], free: np.ndarray) -> Point | None:
    """Fit F by the earlier residuals, and take the same combination of their steps; None if that gains little."""
    vectors, residuals = residual.vectors, [correction.f for correction in earlier]
    products = vectors.sum([a @ b for a in (guess.f, *residuals) for b in residuals]).reshape(-1, len(earlier))
    weights = np.linalg.lstsq(products[1:], products[0], rcond=1e-12)[0]
    if not guess.norm**2 - weights @ products[0] < (_GOOD_CONTRACTION * guess.norm) ** 2:
        return None
    step = sum(weight * correction.step for weight, correction in zip(weights, earlier, strict=True))
    end = residual.at(guess.x - free * step)
    return end if 0 < end.norm < _GOOD_CONTRACTION * guess.norm else None
