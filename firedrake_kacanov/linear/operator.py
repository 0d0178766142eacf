"""The operator's matrices during one solve."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import replace
from itertools import product

import numpy as np
from petsc4py import PETSc

from firedrake_kacanov.backend import capi
from firedrake_kacanov.backend.context import ALGEBRAIC, Contexts, OperatorContext
from firedrake_kacanov.backend.galerkin import use_galerkin_levels
from firedrake_kacanov.backend.user import UserProblem
from firedrake_kacanov.core.vectors import Vectors, entries, fill
from firedrake_kacanov.forms.assembly import has_entries, with_nullspaces_of
from firedrake_kacanov.linearization.blend import Weights

_PROBES = 3
_FACTORISATIONS = ("lu", "cholesky", "ilu", "icc")
_ATTRIBUTE = "kacanov_with_active_rows"
# With so small a diagonal, Galerkin products give the coarse functions cut off at the active set.
_TRUNCATING = 1e-6


class AssembledOperator:
    """Assembles the operator, applies it, and gives it to the KSP."""

    def __init__(self, snes: PETSc.SNES, problem: UserProblem, contexts: Contexts, vectors: Vectors) -> None:
        self._snes, self._problem, self._contexts, self._vectors = snes, problem, contexts, vectors
        #: Where the operator was assembled and with which weights; None before the first assembly.
        self.state: np.ndarray | None = None
        self.weights = Weights()
        #: The number of steps that this assembly has served.
        self.uses = 0
        self.matrices = self._context.matrices
        self.fields = problem.fields
        #: Under bounds, the active set of the KSP's copies of the matrices.
        self.active: np.ndarray | None = None
        #: Whether it may be assembled by a cheaper quadrature rule than F's.
        self.is_rough = False
        self._diagonal: np.ndarray | None = None

    @property
    def _context(self) -> OperatorContext:
        return self._contexts.current

    @property
    def awaits_active_set(self) -> bool:
        """Under bounds the KSP gets each new operator only from ``set_active``."""
        return self._context.has_bounds and self.active is None

    def assemble(self, x: np.ndarray, weights: Weights, may_keep: bool = False) -> None:
        self._contexts.select(self._snes, has_mass=bool(weights.mass))
        self.state, self.weights, self.uses = x, weights, 0
        may_keep = may_keep and self._problem.is_its_form
        self._context.assemble(self._snes, fill(self._vectors.state, x), replace(weights, rough=float(self.is_rough)),
                               may_keep)
        self.matrices, self.active, self._diagonal = self._context.matrices, None, None
        if not self._context.has_bounds:
            self._snes.getKSP().setOperators(*self.matrices)

    def is_read_by(self, ksp: PETSc.KSP) -> bool:
        """Whether ``ksp`` may read the operator's form or its state, and not only its entries."""
        is_algebraic = ksp.getType() != "python" and ksp.getPC().getType() in ALGEBRAIC
        return not (is_algebraic and all(map(has_entries, self.matrices)))

    def is_unused(self, x: np.ndarray, weights: Weights) -> bool:
        """Whether this very operator has just been assembled, and has served no step."""
        return x is self.state and weights == self.weights and not self.uses

    def set_active(self, active: np.ndarray) -> None:
        """Until the next assembly, give the KSP only the diagonal in the ``active`` rows and columns."""
        if self.active is not None and not self._vectors.any(active != self.active):
            return
        self.active, diagonal, ksp = active, self.active_diagonal(), self._snes.getKSP()
        # A factorisation tests each pivot against an absolute threshold, so there they get a Dirichlet row's one.
        entries = np.ones_like(diagonal) if ksp.getPC().getType() in _FACTORISATIONS else _TRUNCATING * diagonal
        ksp.setOperators(*with_active_rows(self.matrices, active, diagonal, entries))
        self._context.penalise(ksp.getPC(), diagonal * active)

    def use_galerkin_levels(self) -> None:
        use_galerkin_levels(self._snes.getKSP(), self._problem)

    def active_diagonal(self) -> np.ndarray:
        """The diagonal that an active row gets, which is never zero."""
        size = np.abs(self.diagonal())
        largest = self._vectors.largest(size * self._problem.fields.free)[0]
        return np.where(size > 0, size, largest or 1.0)

    def inactive_part(self, vector: np.ndarray) -> np.ndarray:
        return vector if self.active is None else vector * ~self.active

    def multiply(self, vector: np.ndarray) -> np.ndarray:
        with self._attached_if_matrix_free():
            self.matrices[0].mult(fill(self._vectors.direction, vector), self._vectors.residual)
        return entries(self._vectors.residual)

    def diagonal(self) -> np.ndarray:
        """The diagonal or, if Firedrake cannot find it, about the size of each row within its own field."""
        if self._diagonal is None and self._context.has_diagonal:
            with self._attached_if_matrix_free():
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
        with self._context.attached(self._snes.getDM(), self.weights):
            yield

    def _attached_if_matrix_free(self) -> AbstractContextManager[None]:
        return nullcontext() if has_entries(self.matrices[0]) else self.attached()


def with_active_rows(matrices: tuple[PETSc.Mat, PETSc.Mat], active: np.ndarray,
                     diagonal: np.ndarray, entries: np.ndarray) -> tuple[PETSc.Mat, PETSc.Mat]:
    """Copies in which the ``active`` rows and columns have only a diagonal, as Dirichlet rows do.

    That is ``entries`` in an assembled matrix, and ``diagonal`` in a matrix-free one. They keep their size and pattern,
    so multigrid and field splits treat them as they do the originals.
    A preconditioning matrix without entries is left as it is.
    """
    operator, preconditioner = matrices
    copy = _copy(operator, active, entries) if has_entries(operator) else _wrapper(operator, active, diagonal)
    if not has_entries(preconditioner):
        return copy, preconditioner
    return copy, copy if preconditioner == operator else _copy(preconditioner, active, entries)


def _copy(matrix: PETSc.Mat, active: np.ndarray, diagonal: np.ndarray) -> PETSc.Mat:
    if (copy := matrix.getAttr(_ATTRIBUTE)) is None:
        matrix.setAttr(_ATTRIBUTE, copy := matrix.duplicate(copy=True))
    matrix.copy(copy, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
    work = fill(matrix.createVecLeft(), ~active)
    copy.diagonalScale(work, work)
    copy.setDiagonal(fill(work, diagonal * active), addv=PETSc.InsertMode.ADD_VALUES)
    work.destroy()
    return with_nullspaces_of(matrix, copy)


def _wrapper(matrix: PETSc.Mat, active: np.ndarray, diagonal: np.ndarray) -> PETSc.Mat:
    if (wrapper := matrix.getAttr(_ATTRIBUTE)) is None:
        wrapper = PETSc.Mat().createPython(matrix.getSizes(), _WithActiveRows(matrix), comm=matrix.comm)
        matrix.setAttr(_ATTRIBUTE, wrapper)
    context = wrapper.getPythonContext()
    context.active, context.diagonal = active, diagonal
    return with_nullspaces_of(matrix, wrapper)


class _WithActiveRows:
    """The matrix-free case. The operator owns this, so only its handle is kept."""

    active: np.ndarray
    diagonal: np.ndarray

    def __init__(self, matrix: PETSc.Mat) -> None:
        self._handle, self._work = matrix.handle, matrix.createVecRight()

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        capi.wrap("Mat", self._handle).mult(fill(self._work, x.array_r * ~self.active), y)
        fill(y, np.where(self.active, self.diagonal * x.array_r, y.array_r))
