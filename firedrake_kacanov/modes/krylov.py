"""The rational Krylov method (Ruhe, SIAM J. Sci. Comput. 19, 1998), and what its basis shows of the whole spectrum.

Arnoldi's recurrence with a shift s_j in step j gives orthonormal vectors v_j = phi_j(A) v_0, where A = -M^-1 F' and

    h_{j+1,j} phi_{j+1}(sigma) = s_j / (s_j - sigma) phi_j(sigma) - sum_{i <= j} h_{ij} phi_i(sigma).

If sigma is a rate and w its unit left eigenvector, then <w, v_j> = phi_j(sigma) <w, v_0>. By Bessel's inequality

    |<w, v_0>|^2 <= 1 / sum_j |phi_j(sigma)|^2.

A random v_0 is hardly ever that close to orthogonal to w, so no rate lies where the sum is large. This needs no
symmetry, and no Ritz value has to converge.
"""

from typing import NamedTuple

import numpy as np

from firedrake_kacanov.modes.pencil import Pencil

# A new vector that keeps under this fraction of its norm is in the span of the others.
_BREAKDOWN = 1e-13
# The steps in which an approximate mode is converged.
_MOST_STEPS = 200


class RitzPairs(NamedTuple):
    """Approximate modes, with the present shift's T."""

    rates: np.ndarray
    #: The error of each rate, to first order in its residual.
    errors: np.ndarray
    #: A column for each rate, with its mode's coefficients in the basis.
    coefficients: np.ndarray


class RationalKrylov:
    """At most ``length`` steps from ``start``, in the orthogonal complement of the rows of ``locked``."""

    def __init__(self, pencil: Pencil, locked: np.ndarray, start: np.ndarray, length: int) -> None:
        self._pencil, self._locked = pencil, locked
        self._basis = np.empty((length + 1, locked.shape[1]))
        self._hessenberg, self._shifts = np.zeros((length + 1, length)), np.zeros(length)
        start = pencil.vectors.orthogonalised(start, locked)[0]
        self._start_norm = pencil.vectors.norm(start)
        self._basis[0] = start / (self._start_norm or 1.0)
        self.steps = 0
        #: Whether the basis spans an invariant subspace, so that each Ritz value is a rate.
        self.is_invariant = len(locked) >= pencil.size

    @property
    def is_full(self) -> bool:
        return self.is_invariant or self.steps == len(self._shifts)

    def extend(self, steps: int) -> None:
        """With the pencil's present shift."""
        vectors = self._pencil.vectors
        for _ in range(steps):
            if self.is_full:
                return
            j, image = self.steps, self._pencil.apply(self._basis[self.steps])
            rest = vectors.orthogonalised(image, self._locked)[0]
            rest, self._hessenberg[:j + 1, j] = vectors.orthogonalised(rest, self._basis[:j + 1])
            rest = vectors.orthogonalised(rest, self._locked)[0]
            size, image_size = vectors.norm(rest), vectors.norm(image)
            self.is_invariant = size <= _BREAKDOWN * image_size or j + 1 + len(self._locked) == self._pencil.size
            self._hessenberg[j + 1, j] = max(size, _BREAKDOWN * image_size, np.finfo(float).tiny)
            self._basis[j + 1] = rest / self._hessenberg[j + 1, j]
            self._shifts[j], self.steps = self._pencil.shift, j + 1

    def miss_chance(self, rates: np.ndarray) -> np.ndarray:
        """For each number, about the greatest probability with which a mode of that rate could have left this basis.

        The start must have had independent, standard normal entries.
        """
        phi = np.ones((self.steps + 1, len(rates)), dtype=complex)
        with np.errstate(all="ignore"):
            for j, shift in enumerate(self._shifts[:self.steps]):
                column = self._hessenberg[:j + 2, j]
                phi[j + 1] = (shift / (shift - rates) * phi[j] - column[:-1] @ phi[:j + 1]) / column[-1]
            # An overflow leaves NaN. <w, v_0> is a standard normal number over the norm of the start.
            return np.nan_to_num(self._start_norm / np.linalg.norm(phi, axis=0))

    def ritz_pairs(self) -> RitzPairs:
        """A V H = V (H - I) S, so with the present shift s, T V L = V H for L = H - (H - I) S / s."""
        m, shift = self.steps, self._pencil.shift
        hessenberg = self._hessenberg[:m + 1, :m]
        orthogonal, triangular = np.linalg.qr(
            hessenberg - (hessenberg - np.eye(m + 1, m)) * self._shifts[:m] / shift, mode="complete")
        projected = orthogonal.T @ np.linalg.solve(triangular[:m].T, hessenberg.T).T
        gains, coefficients = np.linalg.eig(projected[:m])
        gains = np.where(gains == 0, np.finfo(float).eps ** 2, gains).astype(complex)
        errors = abs(shift) * np.abs(projected[m] @ coefficients) / np.abs(gains) ** 2
        pairs = RitzPairs(shift * (1 - 1 / gains), errors, orthogonal[:, :m] @ coefficients)
        # Each rank's LAPACK might round differently.
        return self._pencil.vectors.state.comm.tompi4py().bcast(pairs)

    def combination(self, coefficients: np.ndarray) -> np.ndarray:
        return coefficients @ self._basis[:self.steps + 1]


def converged(pencil: Pencil, locked: np.ndarray, rates: np.ndarray, modes_sum: np.ndarray,
              errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rates nearest to these, to within ``errors`` if possible, and their reduced modes, by the present shift."""
    krylov = RationalKrylov(pencil, locked, modes_sum.real + modes_sum.imag, _MOST_STEPS + 2 * len(rates))
    while True:
        krylov.extend(max(2 * len(rates), krylov.steps // 2))
        pairs = krylov.ritz_pairs()
        gaps = pairs.rates - rates[:, None]
        nearest = np.abs(gaps).argmin(axis=1)
        if krylov.is_full or (pairs.errors[nearest] < errors).all():
            nearest = np.unique(nearest)
            return pairs.rates[nearest], krylov.combination(pairs.coefficients[:, nearest].T)
