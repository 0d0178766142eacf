"""The rates at which small disturbances of a state grow or decay, from the factors of an implicit step.

    F' v = -sigma M v    if    (F' + M / dt)^-1 M v / dt = g v,    g = 1 / (1 - sigma dt).

Arnoldi's method on that shift-invert operator finds the rates sigma nearest to 1 / dt (Saad, Numerical Methods for
Large Eigenvalue Problems, 2011, 6.2 and 8.1). A mode grows if |g - 1/2| > 1/2.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from firedrake_kacanov.core.vectors import Vectors


@dataclass(frozen=True)
class ModeSearch:
    """How many modes are sought, and which are believed."""

    #: The number of linear solves.
    iterations: int = 16
    #: A Ritz value has converged if its residual is under this fraction of it.
    accuracy: float = 1e-2
    #: A Ritz value is known to no better than this fraction of the largest, which is the error of the solves.
    noise: float = 1e-4


MODE_SEARCH = ModeSearch()


class RitzRates(NamedTuple):
    """What one search has shown."""

    #: The complex rates of the modes that are known to grow or known to decay.
    rates: np.ndarray
    #: Whether the Ritz value of the largest gain has converged.
    are_converged: bool
    #: Whether that mode is among the rates, so that no slower one can hide behind it.
    are_resolved: bool


def slowest_modes(step: Callable[[np.ndarray], np.ndarray | None], dt: float, start: np.ndarray, weights: np.ndarray,
                  vectors: Vectors) -> RitzRates | None:
    """``step`` applies that operator, and ``weights`` give the inner product. None if a step fails."""
    basis: list[np.ndarray] = []
    hessenberg = np.zeros((MODE_SEARCH.iterations + 1,) * 2)
    # The first step meets the constraints.
    vector = step(start)
    for column in range(MODE_SEARCH.iterations + 1):
        if vector is None:
            return None
        for _ in range(2 * bool(basis)):
            overlaps = vectors.sum([(weights * old) @ vector for old in basis])
            vector, hessenberg[:column, column] = vector - overlaps @ basis, hessenberg[:column, column] + overlaps
        hessenberg[column, column] = size = np.sqrt(vectors.dot(weights * vector, vector))
        if column == MODE_SEARCH.iterations or not size > MODE_SEARCH.noise * np.abs(hessenberg[:, 1:]).max():
            break
        basis.append(vector / size)
        vector = step(basis[-1])
    if not np.isfinite(hessenberg).all():
        return None
    if not basis:
        # Every entry is fixed or on a bound, so nothing can move.
        return RitzRates(np.zeros(0), True, True)
    gains, modes = np.linalg.eig(hessenberg[:column, 1:column + 1])
    errors = np.maximum(size * np.abs(modes[-1]), MODE_SEARCH.noise * np.abs(gains).max())
    gains = np.where(np.abs(gains.imag) > errors, gains, gains.real)
    has_converged = errors <= MODE_SEARCH.accuracy * np.abs(gains)
    is_known = has_converged & (np.abs(np.abs(gains - 0.5) - 0.5) > errors)
    largest = np.abs(gains).argmax()
    return RitzRates((1 - 1 / gains[is_known]) / dt, bool(has_converged[largest]), bool(is_known[largest]))
