"""The rates at which small disturbances of a state grow or decay, from the factors of an implicit step.

    F' v = -sigma M v    if    (F' + M / dt)^-1 M v / dt = v / (1 - sigma dt).

Arnoldi's method on that operator finds the rates sigma nearest to 1 / dt (Saad, Numerical Methods for Large Eigenvalue
Problems, 2011, 6.2 and 8.1).
"""

from dataclasses import dataclass

import numpy as np

from firedrake_kacanov.adapter.vectors import Vectors
from firedrake_kacanov.linear.probe import Product


@dataclass(frozen=True)
class ModeSearch:
    """How many modes are sought, and which are believed."""

    #: The linear solves.
    iterations: int = 16
    #: A rate counts if its residual is under this share of its eigenvalue.
    accuracy: float = 1e-2
    #: An eigenvalue under this share of the largest is the error of the solves.
    noise: float = 1e-5


MODE_SEARCH = ModeSearch()


def rates(step: Product, dt: float, start: np.ndarray, weights: np.ndarray, vectors: Vectors) -> np.ndarray:
    """The complex rates that have converged. ``step`` is that operator, and ``weights`` give the inner product."""
    basis: list[np.ndarray] = []
    hessenberg = np.zeros((MODE_SEARCH.iterations + 1,) * 2)
    # The first step meets the constraints.
    vector = step(start)
    for column in range(MODE_SEARCH.iterations + 1):
        for _ in range(2 * bool(basis)):
            overlaps = vectors.sum([(weights * old) @ vector for old in basis])
            vector, hessenberg[:column, column] = vector - overlaps @ basis, hessenberg[:column, column] + overlaps
        hessenberg[column, column] = size = np.sqrt(vectors.dot(weights * vector, vector))
        if column == MODE_SEARCH.iterations or not size > MODE_SEARCH.noise * np.abs(hessenberg[:, 1:]).max():
            break
        basis.append(vector / size)
        vector = step(basis[-1])
    if not (basis and np.isfinite(hessenberg).all()):
        return np.zeros(0)
    values, modes = np.linalg.eig(hessenberg[:column, 1:column + 1])
    is_found = size * np.abs(modes[-1]) <= MODE_SEARCH.accuracy * np.abs(values)
    return (1 - 1 / values[is_found & (np.abs(values) > MODE_SEARCH.noise * np.abs(values).max())]) / dt
