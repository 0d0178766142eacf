"""How far the operator has moved since the preconditioner was set up."""

import numpy as np
from petsc4py import PETSc


class Drift:
    """Compares diagonals, which for a diffusion operator are the local coefficients."""

    def __init__(self, mask: np.ndarray) -> None:
        self._mask = mask
        self._reference: np.ndarray | None = None

    def reset(self, matrix: PETSc.Mat) -> None:
        self._reference = self._log_diagonal(matrix) if _has_entries(matrix) else None

    def since_reset(self, matrix: PETSc.Mat, up_to_a_factor: bool) -> float | None:
        """The root mean square of the logarithm of their ratio; None for a matrix-free operator."""
        if self._reference is None:
            return None
        change = (self._log_diagonal(matrix) - self._reference).astype(float)
        count, total, squares = matrix.comm.tompi4py().allreduce(np.array([len(change), change.sum(), change @ change]))
        count = max(count, 1)
        return float(np.sqrt(abs(squares / count - up_to_a_factor * (total / count) ** 2)))

    def _log_diagonal(self, matrix: PETSc.Mat) -> np.ndarray:
        diagonal = np.abs(matrix.getDiagonal().array_r[self._mask])
        return np.log(np.clip(diagonal, 1e-300, 1e300)).astype(np.float32)


def _has_entries(matrix: PETSc.Mat) -> bool:
    if matrix.getType() != "nest":
        return bool(matrix.getType() != "python")
    blocks = (matrix.getNestSubMatrix(i, i) for i in range(matrix.getNestSize()[0]))
    return all(_has_entries(block) for block in blocks if block)
