"""A V-cycle with Galerkin levels, and the presets that use it for a diffusion or a solid."""

from itertools import combinations
from typing import Any, NamedTuple

import firedrake
import numpy as np
import scipy.sparse
from firedrake.petsc import PETSc

from firedrake_kacanov.backend import galerkin
from firedrake_kacanov.forms.assembly import array_of
from firedrake_kacanov.forms.spaces import scalar_element
from firedrake_kacanov.linear.blocks import Block
from firedrake_kacanov.linear.presets.base import BlockSolver, Preset
from firedrake_kacanov.option_sets import Options, under

# Smaller geometric levels are left to the algebraic solver below them.
_LEAST_NODES = 200


class Level(NamedTuple):
    """One level above the coarsest."""

    #: The interpolation of one component into this level from the next coarser one.
    prolongation: PETSc.Mat
    #: The number of nodes in each run of them that a block smoother is to solve together.
    groups: np.ndarray | None = None


class Multigrid(BlockSolver):
    """``levels`` go from the finest downwards, and ``options`` are those of a PCMG.

    With no level, the options of its coarse solver apply. That solver gets the ``near_nullspace``.
    """

    def __init__(self, block: Block, prefix: str, levels: list[Level], options: Options,
                 near_nullspace: PETSc.NullSpace | None = None) -> None:
        if not levels:
            options = {name.removeprefix("mg_coarse_"): value for name, value in options.items()
                       if name.startswith("mg_coarse_")}
        super().__init__(block, prefix, options)
        self._prolongations = [kron(level.prolongation, block.components, block.components) for level in levels]
        self._groups = [level.groups for level in levels]
        # A block smoother's inverses are from the set-up, and must match its matrix.
        self.follows_values = all(groups is None for groups in self._groups)
        self._coarse: list[PETSc.Mat | None] = [None] * len(levels)
        self._near_nullspace = near_nullspace
        if levels:
            self.pc.setType("mg")
            self.pc.setMGLevels(len(levels) + 1)
        for number, matrix in enumerate(reversed(self._prolongations), start=1):
            self.pc.setMGInterpolation(number, matrix)

    def _set_operators(self, matrix: PETSc.Mat) -> None:
        self.pc.setOperators(matrix)
        for depth, prolongation in enumerate(self._prolongations):
            if (groups := self._groups[depth]) is not None and self._is_new:
                matrix.setVariableBlockSizes((groups * self._block.components).astype(PETSc.IntType))
            self.pc.getMGSmoother(len(self._prolongations) - depth).setOperators(matrix)
            matrix = self._coarse[depth] = matrix.ptap(prolongation, result=self._coarse[depth])
        if self._prolongations:
            self.pc.getMGCoarseSolve().setOperators(matrix)
        if self._near_nullspace:
            matrix.setNearNullSpace(self._near_nullspace)


def smoothing(pc: Options, side: str = "") -> Options:
    return under(f"mg_levels_{side}", {"ksp_type": "richardson", "ksp_max_it": 1, **pc})


AGGREGATION: Options = {"pc_type": "gamg", **smoothing({"pc_type": "sor"})}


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
               **under("mg_coarse_", AGGREGATION)}
    motions = rigid_motions(_nodes(coarsest), block) if block.is_vector else None
    return Multigrid(block, prefix, levels, options, motions)


GEOMETRIC = Preset("geometric multigrid", lambda block: block.is_diffusion and block.has_hierarchy, _for_diffusion)
POLYNOMIAL = Preset("p-multigrid", lambda block: block.is_diffusion and not block.is_lowest_order, _for_diffusion)
ALGEBRAIC = Preset("algebraic multigrid", lambda block: block.is_diffusion, _for_diffusion)


def kron(matrix: PETSc.Mat, count: int, block_size: int) -> PETSc.Mat:
    """The Kronecker product with the identity of this size."""
    if count == 1:
        return matrix
    (rows, all_rows), (columns, all_columns) = matrix.getSizes()
    scalar = scipy.sparse.csr_array(matrix.getValuesCSR()[::-1], shape=(rows, all_columns))
    product = scipy.sparse.kron(scalar, scipy.sparse.identity(count), format="csr")
    return _matrix(product, count * np.array([[rows, all_rows], [columns, all_columns]]), block_size, 0, matrix.comm)


def from_csr(local: scipy.sparse.csr_array, comm: Any) -> PETSc.Mat:
    """The block diagonal matrix with one block on each rank."""
    sizes = [(size, comm.allreduce(size)) for size in local.shape]
    return _matrix(local, sizes, 1, comm.exscan(local.shape[1]) or 0, comm)


def rigid_motions(points: np.ndarray, block: Block) -> PETSc.NullSpace | None:
    """The constants at nodes in these places, and the rotations among the axes that the field has components for."""
    count, comm = block.components, block.mesh.comm
    if count == 1:
        return None
    modes = [np.tile(unit, (len(points), 1)) for unit in np.eye(count)]
    for i, j in combinations(range(count if count <= points.shape[1] else 0), 2):
        modes.append(np.zeros_like(modes[0]))
        modes[-1][:, i], modes[-1][:, j] = -points[:, j], points[:, i]
    vectors: list[PETSc.Vec] = []
    for mode in modes:
        vector = PETSc.Vec().createWithArray(mode.ravel(), bsize=count, comm=comm).copy()
        for earlier in vectors:
            vector.axpy(-vector.dot(earlier), earlier)
        vector.normalize()
        vectors.append(vector)
    return PETSc.NullSpace().create(vectors=vectors, comm=comm)


def _nodes(space: Any) -> np.ndarray:
    """The places of this rank's nodes."""
    mesh = space.mesh()
    vectors = space if space.value_shape else firedrake.VectorFunctionSpace(mesh, space.ufl_element())
    points = firedrake.Function(vectors).interpolate(firedrake.SpatialCoordinate(mesh))
    return array_of(points).reshape(-1, mesh.geometric_dimension)


def _matrix(rows: scipy.sparse.csr_array, sizes: Any, block_size: int, first_column: int, comm: Any) -> PETSc.Mat:
    rows.eliminate_zeros()
    csr = rows.indptr.astype(PETSc.IntType), (rows.indices + first_column).astype(PETSc.IntType), rows.data
    return PETSc.Mat().createAIJ(sizes, block_size, csr=csr, comm=comm)
