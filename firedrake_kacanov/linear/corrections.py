"""Old factors P for a system of fields, by GCR (Eisenstat, Elman and Schultz, SIAM J. Numer. Anal. 20, 1983).

It minimises the residual r in a norm that is free of the fields' units, and a KSP has no such norm. Its next search
direction, P^-1 r, is the correction that is still due, which shows a field that the residual hides.
"""

from collections.abc import Iterator

import numpy as np

from firedrake_kacanov.adapter.units import Units
from firedrake_kacanov.linear.probe import Product


def corrected_solutions(multiply: Product, precondition: Product, rhs: np.ndarray, state: np.ndarray,
                        units: Units) -> Iterator[tuple[np.ndarray, float]]:
    """Each iterate, and the greater of the shares that are left of the residual and of the correction."""
    def dot(a: np.ndarray, b: np.ndarray) -> float:
        return units.vectors.dot(units.weighted(a), b)

    residual, correction, solution = rhs, precondition(rhs), np.zeros_like(rhs)
    length = units.metric(state, state - correction)
    first_norm, first_length = units.norm(rhs), length(correction)
    basis: list[tuple[np.ndarray, np.ndarray]] = []
    while first_length:
        search, image = correction, multiply(correction)
        for old_search, old_image in basis:
            overlap = dot(image, old_image)
            search, image = search - overlap * old_search, image - overlap * old_image
        if not 0 < (size := dot(image, image) ** 0.5) < np.inf:
            return
        basis.append((search := search / size, image := image / size))
        share = dot(residual, image)
        solution, residual = solution + share * search, residual - share * image
        correction = precondition(residual)
        yield solution, max(units.norm(residual) / first_norm, length(correction) / first_length)
