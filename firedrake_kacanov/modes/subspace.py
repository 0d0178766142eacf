"""The invariant subspace that a search has found so far, and the modes in it."""

from collections.abc import Iterable

import numpy as np
import scipy.linalg

from firedrake_kacanov.modes.pencil import Pencil

# A vector that keeps under this fraction of its norm adds no direction.
_DEPENDENT = 1e-7


class Subspace:
    """Its vectors z are images under T, and so meet the constraints. It keeps M z and F' z with each."""

    def __init__(self, pencil: Pencil) -> None:
        self._pencil = pencil
        self._vectors = self._masses = self._forces = np.zeros((0, len(pencil.free)))
        self.rates = np.zeros(0, dtype=complex)
        self._coefficients = np.zeros((0, 0))

    @property
    def basis(self) -> np.ndarray:
        """Orthonormal rows, as reduced vectors."""
        return self._pencil.reduced(self._vectors)

    @property
    def modes(self) -> np.ndarray:
        """A row for each rate."""
        return self._coefficients.T @ self._vectors

    def add(self, reduced_vectors: Iterable[np.ndarray]) -> None:
        """With those that are known, they must span an invariant subspace whose rates the present shift resolves."""
        pencil, norm = self._pencil, self._pencil.vectors.norm
        for vector in reduced_vectors:
            rest = pencil.vectors.orthogonalised(vector, self.basis)[0]
            if norm(rest) > _DEPENDENT * norm(vector):
                image = pencil.image(rest)
                rest, parts = pencil.vectors.orthogonalised(pencil.reduced(image), self.basis)
                z = (image - parts @ self._vectors) / norm(rest)
                self._vectors = np.vstack([self._vectors, z])
                self._masses = np.vstack([self._masses, pencil.weighted(pencil.mass(z))])
                self._forces = np.vstack([self._forces, pencil.weighted(pencil.derivative(z))])
        if len(self._vectors):
            self._project()

    def _project(self) -> None:
        """By Rayleigh and Ritz if F' is symmetric, and otherwise by least squares."""
        pencil, count = self._pencil, len(self._vectors)
        sign = pencil.mass_sign
        tests = sign * self._vectors / pencil.weighted(np.ones(len(pencil.free))) if sign else self._masses
        forces, masses = (pencil.vectors.sum(np.ravel(tests @ rows.T)).reshape(count, count)
                          for rows in (self._forces, self._masses))
        pairs = scipy.linalg.eigh(-forces, masses) if sign else np.linalg.eig(np.linalg.solve(masses, -forces))
        # Each rank's LAPACK might round differently.
        rates, self._coefficients = pencil.vectors.state.comm.tompi4py().bcast(tuple(pairs))
        self.rates = rates.astype(complex)
