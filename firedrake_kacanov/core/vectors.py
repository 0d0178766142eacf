"""The solver's vectors are NumPy arrays of this rank's entries. Three fixed Vecs carry them to PETSc."""

import math
from collections.abc import Sequence

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from firedrake_kacanov.backend import capi


class Vectors:
    """Work vectors, and reductions whose results are the same on all ranks.

    Under MPI petsc4py frees a dropped Vec only at the next collective clean-up, so none is made in a step.
    """

    def __init__(self, like: PETSc.Vec) -> None:
        self.state, self.residual, self.direction = self._all = [like.duplicate() for _ in range(3)]
        self._comm = like.comm.tompi4py()
        self._is_serial, self.rank = self._comm.size == 1, self._comm.rank
        self._noises: dict[int, np.ndarray] = {}

    def unlock(self) -> None:
        for vector in self._all:
            capi.unlock(vector)

    def destroy(self) -> None:
        for vector in self._all:
            vector.destroy()

    def noise(self, seed: int = 0) -> np.ndarray:
        """Seeded values in (-1, 1)."""
        if seed not in self._noises:
            values = np.random.default_rng([seed, self.rank]).uniform(-1, 1, self.state.getLocalSize())
            self._noises[seed] = values.astype(np.float32)
        return self._noises[seed].astype(float)

    def sum(self, values: Sequence[float] | np.ndarray) -> np.ndarray:
        return self._reduce(values, MPI.SUM)

    def least(self, value: float) -> float:
        return float(self._reduce([value], MPI.MIN)[0])

    def any(self, mask: np.ndarray) -> bool:
        return bool(mask.any() if self._is_serial else self.sum([float(mask.any())])[0])

    def dot(self, a: np.ndarray, b: np.ndarray) -> float:
        # Unlike a @ b, vdot does not warn of an overflow.
        local = float(np.vdot(a, b))
        return local if self._is_serial else float(self.sum([local])[0])

    def norm(self, a: np.ndarray) -> float:
        return math.sqrt(self.dot(a, a))

    def orthogonalised(self, a: np.ndarray, basis: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """``a`` less its parts along the rows of ``basis``, and those parts, by Gram and Schmidt's method twice."""
        parts = np.zeros(len(basis))
        for _ in range(2 * bool(len(basis))):
            overlaps = self.sum(basis @ a)
            a, parts = a - overlaps @ basis, parts + overlaps
        return a, parts

    def largest(self, a: np.ndarray, parts: Sequence[slice | tuple] = (slice(None),)) -> np.ndarray:
        """The maximum norm of each part, which is infinite if the part holds a NaN."""
        sizes = np.abs(a)
        local = [np.maximum.reduce(sizes[part], initial=0.0) for part in parts]
        return self._reduce([math.inf if math.isnan(size) else size for size in local], MPI.MAX)

    def extreme(self, a: np.ndarray) -> float:
        """The entry of the greatest size. Of two that differ only by rounding, it is the positive one."""
        high, low = self._reduce([a.max(initial=0.0), -a.min(initial=0.0)], MPI.MAX)
        return float(high if high >= (1 - 1e-6) * low else -low)

    def _reduce(self, values: Sequence[float] | np.ndarray, operation: MPI.Op) -> np.ndarray:
        result = np.array(values, dtype=float)
        if not self._is_serial:
            self._comm.Allreduce(MPI.IN_PLACE, result, operation)
        return result


def fill(vector: PETSc.Vec, entries: np.ndarray) -> PETSc.Vec:
    vector.array_w[:] = entries
    return vector


def entries(vector: PETSc.Vec) -> np.ndarray:
    return vector.array_r.copy()
