"""Add to the diagonal of an operator of any matrix type."""

import numpy as np
from petsc4py import PETSc

from firedrake_kacanov.adapter import capi
from firedrake_kacanov.adapter.matrices import has_entries, with_nullspaces_of
from firedrake_kacanov.adapter.vectors import fill


def shifted(matrices: tuple[PETSc.Mat, PETSc.Mat], shift: np.ndarray) -> tuple[PETSc.Mat, PETSc.Mat]:
    """The operator and the preconditioning matrix with ``shift`` added: in place, where they have entries."""
    operator, preconditioner = matrices
    for matrix in {matrix.handle: matrix for matrix in matrices if has_entries(matrix)}.values():
        diagonal = fill(matrix.createVecLeft(), shift)
        matrix.setDiagonal(diagonal, addv=PETSc.InsertMode.ADD_VALUES)
        diagonal.destroy()
    if has_entries(operator):
        return matrices
    wrapper = operator.getAttr("kacanov_shifted")
    if wrapper is None:
        wrapper = PETSc.Mat().createPython(operator.getSizes(), _Shifted(operator.handle), comm=operator.comm)
        operator.setAttr("kacanov_shifted", wrapper)
    wrapper.getPythonContext().shift = shift
    return with_nullspaces_of(operator, wrapper), preconditioner


class _Shifted:
    """A matrix-free operator plus a diagonal. The operator owns this, so only its handle is held."""

    shift: np.ndarray

    def __init__(self, handle: int) -> None:
        self._handle = handle

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        capi.wrap("Mat", self._handle).mult(x, y)
        y.array[:] += self.shift * x.array_r
