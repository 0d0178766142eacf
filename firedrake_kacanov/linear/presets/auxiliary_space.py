"""hypre's auxiliary-space preconditioner for curl-curl in edge elements of any degree.

It corrects a smoother by algebraic multigrid on the gradients and on the nodal vector fields (Hiptmair and Xu, SIAM J.
Numer. Anal. 45, 2007; Kolev and Vassilevski, J. Comput. Math. 27, 2009).
"""

import ctypes

import firedrake
import numpy as np
import ufl
from firedrake.petsc import PETSc

from firedrake_kacanov.backend import capi, galerkin
from firedrake_kacanov.core.vectors import fill
from firedrake_kacanov.linear.blocks import Block
from firedrake_kacanov.linear.presets.base import BlockSolver, BlockSystem, Preset, with_raised_diagonal

_ROUNDING = np.finfo(float).eps


class Maxwell(BlockSolver):
    """With no term in the field itself, the gradients are a null space and get no correction."""

    def __init__(self, block: Block, prefix: str) -> None:
        super().__init__(block, prefix, {"pc_hypre_ams_cycle_type": 11})
        space = block.spaces[0].collapse()
        degree = int(np.max(space.ufl_element().degree()))
        nodal = firedrake.TrialFunction(firedrake.FunctionSpace(block.mesh, "CG", degree))
        components = [galerkin.interpolation(nodal * firedrake.Constant(unit), space) for unit in np.eye(3)]
        gradient = galerkin.interpolation(ufl.grad(nodal), space)
        self._gradients = [_random_image(gradient, seed) for seed in range(2)]
        self.pc.setType("hypre")
        self.pc.setHYPREType("ams")
        self.pc.setHYPREDiscreteGradient(gradient)
        # petsc4py's own method crashes unless it is given the face element's matrices too.
        handles = (ctypes.c_void_p * 3)(*(matrix.handle for matrix in components))
        capi.call("PCHYPRESetInterpolations", self.pc, capi.Int(3), None, None, None, handles)
        if not block.has_lower_order_terms:
            self.pc.setHYPRESetBetaPoissonMatrix(None)

    def approximation(self, whole: PETSc.Mat, system: BlockSystem, last: PETSc.Mat | None) -> PETSc.Mat:
        """The matrix is singular if some row is blind to gradients. Otherwise a shift would swamp a small gauge."""
        matrix = super().approximation(whole, system, last)
        response = sum(np.abs((matrix * vector).array_r) / vector.norm(PETSc.NormType.INFINITY)
                       for vector in self._gradients)
        is_singular = system.vectors.any(response < _ROUNDING * np.abs(matrix.getDiagonal().array_r))
        return with_raised_diagonal(matrix) if is_singular else matrix


def _random_image(matrix: PETSc.Mat, seed: int) -> PETSc.Vec:
    vector = matrix.createVecRight()
    return matrix * fill(vector, np.random.default_rng([seed, matrix.comm.rank]).random(vector.getLocalSize()))


def _suits(block: Block) -> bool:
    """In two dimensions factors are cheaper."""
    return (block.sobolev_space == ufl.HCurl and block.orders == (1, 1) and block.is_vector
            and block.mesh.topological_dimension == 3 and not block.spaces[0].boundary_set
            and PETSc.Sys.hasExternalPackage("hypre"))


# Outside a conductor the matrix may be singular. CG then breaks down near rounding, and FGMRES does not.
PRESET = Preset("auxiliary spaces", _suits, Maxwell, is_symmetric=False)
