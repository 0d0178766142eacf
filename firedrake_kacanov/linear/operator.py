"""The operator's matrices during one solve."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from itertools import product

import numpy as np
from petsc4py import PETSc

from firedrake_kacanov.adapter.linear.context import OperatorContext
from firedrake_kacanov.adapter.matrices import has_entries
from firedrake_kacanov.adapter.problem.user import UserProblem
from firedrake_kacanov.adapter.vectors import Vectors, entries, fill
from firedrake_kacanov.bounds.held import with_held
from firedrake_kacanov.linear.shift import shifted
from firedrake_kacanov.linearization.blend import Weights

_PROBES = 3


class AssembledOperator:
    """Assembles the operator, applies it, and gives it to the KSP."""

    def __init__(self, snes: PETSc.SNES, problem: UserProblem, context: OperatorContext, vectors: Vectors) -> None:
        self._snes, self._problem, self._context, self._vectors = snes, problem, context, vectors
        #: Where the operator was assembled and with which weights; None before the first assembly.
        self.state: np.ndarray | None = None
        self.weights = Weights()
        #: The number of steps that this assembly has served.
        self.uses = 0
        self.matrices = context.matrices
        #: Under bounds: the unknowns that the KSP's copies of the matrices hold.
        self.held: np.ndarray | None = None
        self._shift: np.ndarray | None = None
        self._diagonal: np.ndarray | None = None

    @property
    def awaits_held(self) -> bool:
        """Under bounds the KSP gets each new operator only from ``hold``."""
        return self._context.has_bounds and self.held is None

    def assemble(self, x: np.ndarray, weights: Weights, shift: np.ndarray | None = None) -> None:
        """Make the operator at ``x``, with ``shift`` added to its diagonal."""
        self.remove_shift()
        self.state, self.weights, self.uses, self._shift = x, weights, 0, shift
        with self.attached():
            self._context.assemble(self._snes, fill(self._vectors.state, x))
        self.matrices = self._context.matrices if shift is None else shifted(self._context.matrices, shift)
        self.held = self._diagonal = None
        if not self._context.has_bounds:
            self._snes.getKSP().setOperators(*self.matrices)

    def is_unused(self, x: np.ndarray, weights: Weights) -> bool:
        """Whether this very operator has just been assembled, and has served no step."""
        return x is self.state and weights == self.weights and not self.uses

    def remove_shift(self) -> None:
        """A lagged or constant matrix is not assembled again, in this solve or the next."""
        if self._shift is not None:
            shifted(self._context.matrices, -self._shift)
        self._shift = None

    def hold(self, held: np.ndarray) -> None:
        """Until the next assembly, give the KSP only the diagonal in the ``held`` rows and columns."""
        if self.held is not None and not self._vectors.any(held != self.held):
            return
        self.held, diagonal, ksp = held, self.held_diagonal(), self._snes.getKSP()
        ksp.setOperators(*with_held(self.matrices, held, diagonal))
        self._context.penalise(ksp.getPC(), diagonal * held)

    def held_diagonal(self) -> np.ndarray:
        """The diagonal that a held row gets, which is never zero."""
        size = np.abs(self.diagonal())
        largest = self._vectors.largest(size * self._problem.fields.free)[0]
        return np.where(size > 0, size, largest or 1.0)

    def unheld(self, vector: np.ndarray) -> np.ndarray:
        return vector if self.held is None else vector * ~self.held

    def multiply(self, vector: np.ndarray) -> np.ndarray:
        with nullcontext() if has_entries(self.matrices[0]) else self.attached():
            self.matrices[0].mult(fill(self._vectors.direction, vector), self._vectors.residual)
        return entries(self._vectors.residual)

    def diagonal(self) -> np.ndarray:
        """The diagonal or, if Firedrake cannot find it, about the size of each row within its own field."""
        if self._diagonal is None and self._context.has_diagonal:
            with self.attached():
                self._diagonal = entries(self._context.matrices[0].getDiagonal(self._vectors.residual))
        elif self._diagonal is None:
            self._diagonal = np.zeros_like(self._vectors.noise())
            for field, seed in product(self._problem.fields.slices, range(_PROBES)):
                signs = np.zeros_like(self._diagonal)
                signs[field] = np.sign(self._vectors.noise(seed)[field])
                self._diagonal[field] += np.abs(self.multiply(signs)[field]) / _PROBES
        return self._diagonal

    def lifting_excess(self) -> np.ndarray | float:
        """What the residual lacks because it lifts unmet boundary values through J and not through this operator."""
        return self._context.lifting_excess()

    @contextmanager
    def attached(self) -> Iterator[None]:
        """A matrix-free operator and a preconditioner's set-up both read the user's Function and the DM's context."""
        assert self.state is not None
        self._problem.set_state(self.state)
        with self._context.active(self._snes.getDM(), self.weights):
            yield
