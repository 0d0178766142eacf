"""A V-cycle with Galerkin levels, and the presets that use it for a diffusion or a solid."""

from typing import Any, NamedTuple

import firedrake
import numpy as np
import scipy.sparse
from firedrake.petsc import PETSc

from firedrake_kacanov.backend import galerkin
from firedrake_kacanov.forms.assembly import set_array
from firedrake_kacanov.forms.spaces import motions, scalar_element
from firedrake_kacanov.linear.blocks import Block
from firedrake_kacanov.linear.presets.base import BlockSolver, Preset
from firedrake_kacanov.option_sets import Options, under

# Smaller geometric levels are left to the algebraic solver below them.
_LEAST_NODES = 200


class Level(NamedTuple):
    """One level above the coarsest."""

    #: The interpolation of one component into this level from the next coarser one.
    prolongation: PETSc.Mat
    #: The options of this level's smoother that differ from the cycle's.
    smoother: Options = {}


class Multigrid(BlockSolver):
    """``levels`` go from the finest downwards, and ``options`` are those of a PCMG.

    With no level, the options of its coarse solver apply. That solver gets the ``near_nullspace``.
    """

    follows_values = True

    def __init__(self, block: Block, prefix: str, levels: list[Level], options: Options,
                 near_nullspace: PETSc.NullSpace | None = None) -> None:
        if not levels:
            options = {name.removeprefix("mg_coarse_"): value for name, value in options.items()
                       if name.startswith("mg_coarse_")}
        super().__init__(block, prefix, dict(options))
        self._prolongations = [_for_each_component(level.prolongation, block.components) for level in levels]
        self._coarse: list[PETSc.Mat | None] = [None] * len(levels)
        self._near_nullspace = near_nullspace
        if levels:
            self.pc.setType("mg")
            self.pc.setMGLevels(len(levels) + 1)
        for number, (level, matrix) in enumerate(zip(levels[::-1], self._prolongations[::-1], strict=True), start=1):
            self.pc.setMGInterpolation(number, matrix)
            self._options |= under(f"mg_levels_{number}_", level.smoother)

    def _set_operators(self, matrix: PETSc.Mat) -> None:
        self.pc.setOperators(matrix)
        for depth, prolongation in enumerate(self._prolongations):
            self.pc.getMGSmoother(len(self._prolongations) - depth).setOperators(matrix)
            matrix = self._coarse[depth] = matrix.ptap(prolongation, result=self._coarse[depth])
        if self._prolongations:
            self.pc.getMGCoarseSolve().setOperators(matrix)
        if self._near_nullspace:
            matrix.setNearNullSpace(self._near_nullspace)


def smoothing(pc: Options, side: str = "") -> Options:
    return under(f"mg_levels_{side}", {"ksp_type": "richardson", "ksp_max_it": 1, **pc})


def nodal_levels(block: Block) -> tuple[list[Level], Any]:
    """Down to continuous linear elements, and then down the mesh hierarchy. Returns the coarsest scalar space too."""
    space, levels = block.spaces[0], list[Level]()
    if space.boundary_set:
        return levels, space
    space = firedrake.FunctionSpace(block.mesh, scalar_element(space))
    if not block.is_lowest_order:
        levels.append(Level(galerkin.embedding(space)))
        space = firedrake.FunctionSpace(block.mesh, "CG", 1)
    while block.has_hierarchy and galerkin.has_prolongation(space) and space.dim() > _LEAST_NODES:
        levels.append(Level(galerkin.prolongation(space)))
        space = galerkin.space_below(space)
    return levels, space


def _for_diffusion(block: Block, prefix: str) -> Multigrid:
    """A forward sweep on the way down and a backward one on the way up keep the cycle symmetric."""
    levels, coarsest = nodal_levels(block)
    options = {"pc_mg_distinct_smoothup": True, **smoothing({"pc_type": "sor", "pc_sor_local_forward": True}),
               **smoothing({"pc_type": "sor", "pc_sor_local_backward": True}, "up_"),
               **under("mg_coarse_", {"pc_type": "gamg", **smoothing({"pc_type": "sor"})})}
    return Multigrid(block, prefix, levels, options, _rigid_motions(coarsest) if block.is_vector else None)


GEOMETRIC = Preset("geometric multigrid", lambda block: block.is_diffusion and block.has_hierarchy, _for_diffusion)
POLYNOMIAL = Preset("p-multigrid", lambda block: block.is_diffusion and not block.is_lowest_order, _for_diffusion)
ALGEBRAIC = Preset("algebraic multigrid", lambda block: block.is_diffusion, _for_diffusion)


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
