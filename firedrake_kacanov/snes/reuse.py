"""Whether the last preconditioner is still worth keeping for a new operator."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from petsc4py import PETSc

from firedrake_kacanov.snes.vectors import Vectors

# Beyond this drift, an old preconditioner costs more iterations than a set-up does, or turns indefinite.
_FACTOR_DRIFT, _MULTIGRID_DRIFT = 0.15, 0.07
# Without a diagonal to compare, a step that leaves under this share of the residual stands for a small drift.
_MATRIX_FREE_CONTRACTION = 0.2
# The first iteration alone understates how fast GMRES will converge.
_ITERATIONS_FOR_A_RATE = 2


class Reuse:
    """Measures the drift: the root mean square of log(diagonal now / diagonal at the set-up).

    For a diffusion operator the diagonal is the local coefficient.
    """

    def __init__(self, ksp: PETSc.KSP, vectors: Vectors, mask: np.ndarray, is_direct: bool) -> None:
        self._ksp, self._vectors, self._mask, self._is_direct = ksp, vectors, mask, is_direct
        self._preconditioner, self._fill = (ksp.getPC().getId(), ksp.getPC().getType(), is_direct), 0.0
        self._reference: np.ndarray | None = None
        # None while there is no preconditioner fit to keep.
        self._digits_per_iteration: float | None = None
        self._held: np.ndarray | np.bool_ = np.False_

    def resume(self, earlier: "Reuse") -> None:
        """Go on with the preconditioner that the last solve left, if it is still the KSP's."""
        if earlier._preconditioner == self._preconditioner:
            self._reference, self._digits_per_iteration = earlier._reference, earlier._digits_per_iteration
            self._fill, self._held = earlier._fill, earlier._held

    def note_held(self, held: np.ndarray) -> None:
        """A preconditioner is of no use once other unknowns are held at their bounds."""
        if self._vectors.any(held != self._held):
            self._digits_per_iteration = None
        self._held = held

    def iteration_limit(self, rtol: float, contraction: float) -> int | None:
        """How many iterations to allow the old preconditioner; None if a new one is due."""
        if self._digits_per_iteration is None:
            return None
        if self._reference is None:
            is_close = contraction < _MATRIX_FREE_CONTRACTION
        elif self._is_direct:
            # An iteration gains less than the drift, because the change gathers in a few cells.
            is_close = (drift := self._drift()) < _FACTOR_DRIFT and drift ** (0.75 * self._price(rtol)) < rtol
        else:
            is_close = self._drift() < _MULTIGRID_DRIFT
        return math.ceil(2 * self._price(rtol)) if is_close else None

    @contextmanager
    def abandoning_slow_factors(self, rtol: float) -> Iterator[None]:
        """End a solve with old factors once the rest of it, at the rate so far, would cost more than new ones."""
        if not self._is_direct or self._ksp.getConvergenceTest():
            yield
            return
        price, norms = self._price(rtol), []

        def test(ksp: PETSc.KSP, iteration: int, norm: float) -> int:
            norms.append(norm)
            # The norm now, at the rate that reaches rtol in ``price`` more iterations.
            on_course = norms[0] * rtol ** (iteration / (iteration + price))
            is_slow = iteration >= _ITERATIONS_FOR_A_RATE and norm > on_course
            return ksp.ConvergedReason.DIVERGED_MAX_IT if is_slow else ksp.ConvergedReason.ITERATING

        self._ksp.addConvergenceTest(test)
        try:
            yield
        finally:
            self._ksp.setConvergenceTest(None)

    def note_set_up(self, rtol: float) -> None:
        """Record the solve that the KSP has just made with a new preconditioner."""
        ksp = self._ksp
        converged = ksp.getConvergedReason() > 0
        self._digits_per_iteration = _digits(rtol) / max(ksp.getIterationNumber(), 1) if converged else None
        if converged and self._is_direct and not self._fill:
            factors = ksp.getPC().getFactorMatrix()
            self._fill = factors.getInfo()["nz_used"] / factors.getSize()[0]
        self._reference = self._log_diagonal() if has_entries(ksp.getOperators()[1]) else None

    def note_reuse(self, rtol: float) -> None:
        """Record a solve with the old one, which is its last if a new one would have been cheaper."""
        if self._ksp.getIterationNumber() > self._price(rtol):
            self._digits_per_iteration = None

    def _price(self, rtol: float) -> float:
        """The cost in iterations of a set-up and a solve. It comes from counts, as timings would not repeat."""
        assert self._digits_per_iteration
        if not self._is_direct:
            return 1.3 * _digits(rtol) / self._digits_per_iteration + 2
        return round(min(max(self._fill / 15, 3), 30))

    def _drift(self) -> float:
        change = (self._log_diagonal() - self._reference).astype(float)
        count, total, squares = self._vectors.sum([len(change), change.sum(), change @ change])
        count = max(count, 1)
        # A common factor does not matter to GMRES. Multigrid smooths with the new operator, so there it does.
        return math.sqrt(abs(squares / count - self._is_direct * (total / count) ** 2))

    def _log_diagonal(self) -> np.ndarray:
        diagonal = self._ksp.getOperators()[1].getDiagonal(self._vectors.state)
        return np.log(np.clip(np.abs(diagonal.array_r[self._mask]), 1e-300, 1e300)).astype(np.float32)


def _digits(rtol: float) -> float:
    return -math.log10(min(max(rtol, 1e-16), 0.5))


def has_entries(matrix: PETSc.Mat) -> bool:
    if matrix.getType() != "nest":
        return bool(matrix.getType() != "python")
    blocks = (matrix.getNestSubMatrix(i, i) for i in range(matrix.getNestSize()[0]))
    return all(has_entries(block) for block in blocks if block)
