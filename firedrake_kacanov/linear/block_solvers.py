"""Approximate inverses of one block. Each is a PC with no DM, on a matrix that belongs to it."""

from collections.abc import Mapping
from typing import Any

import firedrake
import numpy as np
import scipy.sparse
from firedrake.petsc import PETSc

from firedrake_kacanov.backend import galerkin
from firedrake_kacanov.backend.settings import defaults_inserted
from firedrake_kacanov.forms.assembly import set_array
from firedrake_kacanov.forms.spaces import integral_over, motions, scalar_element
from firedrake_kacanov.linear.blocks import Block

# Smaller geometric levels are left to the algebraic solver below them.
_LEAST_NODES = 200


class BlockSolver:
    """The PC that ``options`` describe. Any that the user gives under ``prefix`` win."""

    def __init__(self, block: Block, options: Mapping[str, Any], prefix: str) -> None:
        self._block, self._options, self._prefix = block, options, prefix
        self.pc = PETSc.PC().create(block.mesh.comm)
        self.pc.setOptionsPrefix(prefix)
        self._is_new = True

    def set_up(self, matrix: PETSc.Mat) -> None:
        """PETSc reads the options of a level only when it sets that up."""
        with defaults_inserted(self._prefix, self._options):
            self._set_operators(matrix)
            if self._is_new:
                self.pc.setFromOptions()
            self._is_new = False
            self.pc.setReusePreconditioner(False)
            self.pc.setUp()
            self.pc.setUpOnBlocks()

    def keep(self) -> None:
        """Until the next set-up, new values in the matrix reach only the finest smoother."""
        self.pc.setReusePreconditioner(True)

    def _set_operators(self, matrix: PETSc.Mat) -> None:
        self.pc.setOperators(matrix)


class Multigrid(BlockSolver):
    """A V-cycle with Galerkin levels: down to continuous linear elements, down the mesh hierarchy, and then algebraic.

    ``options`` are those of a PCMG. If there is no level but the block's own, those of its coarse solver apply.
    """

    def __init__(self, block: Block, options: Mapping[str, Any], prefix: str) -> None:
        self._coarsest, scalars = _levels(block)
        scalars += self._algebraic_levels(prefix)
        if not scalars:
            options = {name.removeprefix("mg_coarse_"): value for name, value in options.items()
                       if name.startswith("mg_coarse_")}
        super().__init__(block, options, prefix)
        self._prolongations = [_for_each_component(matrix, block.components) for matrix in scalars]
        self._coarse: list[PETSc.Mat | None] = [None] * len(scalars)
        if scalars:
            self.pc.setType("mg")
            self.pc.setMGLevels(len(scalars) + 1)
        for level, matrix in enumerate(reversed(self._prolongations), start=1):
            self.pc.setMGInterpolation(level, matrix)

    def _algebraic_levels(self, prefix: str) -> list[PETSc.Mat]:
        return []

    def _set_operators(self, matrix: PETSc.Mat) -> None:
        self.pc.setOperators(matrix)
        for depth, prolongation in enumerate(self._prolongations):
            level = len(self._prolongations) - depth
            self.pc.getMGSmoother(level).setOperators(matrix)
            matrix = self._coarse[depth] = matrix.ptap(prolongation, result=self._coarse[depth])
        if self._prolongations:
            self.pc.getMGCoarseSolve().setOperators(matrix)
        if self._is_new and self._block.is_vector:
            matrix.setNearNullSpace(_rigid_motions(self._coarsest))


class PointBlockMultigrid(Multigrid):
    """For reacting fields, interlaced so that the smoother solves each node's reactions.

    Fast reactions swamp the diffusion in the matrix, so the algebraic levels are those of the Laplacian.
    """

    def _algebraic_levels(self, prefix: str) -> list[PETSc.Mat]:
        space = self._coarsest
        u, v = firedrake.TrialFunction(space), firedrake.TestFunction(space)
        laplacian = firedrake.assemble(integral_over(space, firedrake.inner(firedrake.grad(u), firedrake.grad(v))),
                                       mat_type="aij")
        pc = PETSc.PC().create(space.comm)
        pc.setOptionsPrefix(f"{prefix}laplacian_")
        pc.setOperators(laplacian.petscmat)
        pc.setType("gamg")
        pc.setFromOptions()
        pc.setUp()
        return [pc.getMGInterpolation(level) for level in range(pc.getMGLevels() - 1, 0, -1)]


def _levels(block: Block) -> tuple[Any, list[PETSc.Mat]]:
    """The coarsest scalar space, and the prolongations from the finest downwards."""
    space, prolongations = block.spaces[0], []
    if space.boundary_set:
        return space, []
    space = firedrake.FunctionSpace(block.mesh, scalar_element(space))
    if not block.is_lowest_order:
        prolongations.append(galerkin.embedding(space))
        space = firedrake.FunctionSpace(block.mesh, "CG", 1)
    while block.has_hierarchy and galerkin.has_prolongation(space) and space.dim() > _LEAST_NODES:
        prolongations.append(galerkin.prolongation(space))
        space = galerkin.space_below(space)
    return space, prolongations


def _for_each_component(matrix: PETSc.Mat, count: int) -> PETSc.Mat:
    """The Kronecker product with the identity."""
    if count == 1:
        return matrix
    (rows, all_rows), (columns, all_columns) = matrix.getSizes()
    scalar = scipy.sparse.csr_array(matrix.getValuesCSR()[::-1], shape=(rows, all_columns))
    product = scipy.sparse.kron(scalar, scipy.sparse.identity(count), format="csr")
    product.eliminate_zeros()
    csr = product.indptr.astype(PETSc.IntType), product.indices.astype(PETSc.IntType), product.data
    return PETSc.Mat().createAIJ(count * np.array([[rows, all_rows], [columns, all_columns]]), count, csr=csr,
                                 comm=matrix.comm)


def _rigid_motions(nodes: Any) -> PETSc.NullSpace:
    """Of a vector field with the nodes of this space."""
    space = nodes if nodes.value_shape else firedrake.VectorFunctionSpace(nodes.mesh(), nodes.ufl_element())
    found = motions(space)
    vectors = [firedrake.Function(space) for _ in found]
    for vector, motion in zip(vectors, found, strict=True):
        set_array(vector, motion.entries)
    (basis := firedrake.VectorSpaceBasis(vectors, comm=space.comm)).orthonormalize()
    # Firedrake's null space only borrows the Functions' values.
    return PETSc.NullSpace().create(vectors=[vector.copy() for vector in basis.nullspace().getVecs()], comm=space.comm)
