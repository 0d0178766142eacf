"""What a matrix of any type can be asked."""

from petsc4py import PETSc


def has_entries(matrix: PETSc.Mat) -> bool:
    """Whether the matrix, or each diagonal block of a nested one, is assembled."""
    if matrix.getType() != "nest":
        return bool(matrix.getType() != "python")
    blocks = (matrix.getNestSubMatrix(i, i) for i in range(matrix.getNestSize()[0]))
    return all(has_entries(block) for block in blocks if block)


def with_nullspaces_of(owner: PETSc.Mat, matrix: PETSc.Mat) -> PETSc.Mat:
    """``matrix``, given the null spaces that ``owner`` has now."""
    matrix.setNullSpace(owner.getNullSpace())
    matrix.setTransposeNullSpace(owner.getTransposeNullSpace())
    matrix.setNearNullSpace(owner.getNearNullSpace())
    return matrix
