"""Old factors for a system of fields: GCR on P^-1 T x = P^-1 b, whose residual is a correction.

A change of an equation's units cancels in P^-1 T, and the norm weighs each field by its own size. A KSP has no such
norm. (Eisenstat, Elman and Schultz, SIAM J. Numer. Anal. 20, 1983.)
"""

from collections.abc import Iterator

import numpy as np

from firedrake_kacanov.adapter.units import Units
from firedrake_kacanov.linear.probe import Product


def corrected_solutions(multiply: Product, precondition: Product, rhs: np.ndarray, state: np.ndarray,
                        units: Units) -> Iterator[tuple[np.ndarray, float]]:
    """Each iterate, and its next correction over the first."""
    vectors, correction, solution = units.vectors, precondition(rhs), np.zeros_like(rhs)
    basis: list[tuple[np.ndarray, np.ndarray]] = []
    scale = units.inverse_sizes(state, state - correction)
    first = vectors.norm(scale * correction)
    while True:
        search, image = correction, precondition(multiply(correction))
        for old_search, old_image in basis:
            overlap = vectors.dot(scale * image, scale * old_image)
            search, image = search - overlap * old_search, image - overlap * old_image
        if not 0 < (size := vectors.norm(scale * image)) < np.inf:
            return
        basis.append((search := search / size, image := image / size))
        share = vectors.dot(scale * correction, scale * image)
        solution, correction = solution + share * search, correction - share * image
        yield solution + correction, vectors.norm(scale * correction) / first
