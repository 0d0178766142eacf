"""The operator with some unknowns held fixed, for any matrix type."""

import numpy as np
from petsc4py import PETSc

from firedrake_kacanov.adapter import capi
from firedrake_kacanov.adapter.matrices import has_entries, with_nullspaces_of
from firedrake_kacanov.adapter.vectors import fill

_ATTRIBUTE = "kacanov_held"
# With so small a diagonal, Galerkin products give the coarse functions cut off at the held unknowns.
_TRUNCATING = 1e-6


def with_held(matrices: tuple[PETSc.Mat, PETSc.Mat], held: np.ndarray,
              diagonal: np.ndarray) -> tuple[PETSc.Mat, PETSc.Mat]:
    """Copies in which the ``held`` rows and columns have only a diagonal, as Dirichlet rows do.

    They keep their size and pattern, so multigrid and field splits treat them as they do the originals.
    A preconditioning matrix without entries is left as it is.
    """
    operator, preconditioner = matrices
    copy = _copy(operator, held, diagonal) if has_entries(operator) else _wrapper(operator, held, diagonal)
    if not has_entries(preconditioner):
        return copy, preconditioner
    return copy, copy if preconditioner == operator else _copy(preconditioner, held, diagonal)


def _copy(matrix: PETSc.Mat, held: np.ndarray, diagonal: np.ndarray) -> PETSc.Mat:
    if (copy := matrix.getAttr(_ATTRIBUTE)) is None:
        matrix.setAttr(_ATTRIBUTE, copy := matrix.duplicate(copy=True))
    matrix.copy(copy, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
    work = fill(matrix.createVecLeft(), ~held)
    copy.diagonalScale(work, work)
    copy.setDiagonal(fill(work, _TRUNCATING * diagonal * held), addv=PETSc.InsertMode.ADD_VALUES)
    work.destroy()
    return with_nullspaces_of(matrix, copy)


def _wrapper(matrix: PETSc.Mat, held: np.ndarray, diagonal: np.ndarray) -> PETSc.Mat:
    if (wrapper := matrix.getAttr(_ATTRIBUTE)) is None:
        wrapper = PETSc.Mat().createPython(matrix.getSizes(), _Held(matrix), comm=matrix.comm)
        matrix.setAttr(_ATTRIBUTE, wrapper)
    context = wrapper.getPythonContext()
    context.held, context.diagonal = held, diagonal
    return with_nullspaces_of(matrix, wrapper)


class _Held:
    """The matrix-free case. The operator owns this, so only its handle is kept."""

    held: np.ndarray
    diagonal: np.ndarray

    def __init__(self, matrix: PETSc.Mat) -> None:
        self._handle, self._work = matrix.handle, matrix.createVecRight()

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        capi.wrap("Mat", self._handle).mult(fill(self._work, x.array_r * ~self.held), y)
        fill(y, np.where(self.held, self.diagonal * x.array_r, y.array_r))
