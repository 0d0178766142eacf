"""A pressure's Schur complement -B A^-1 B' is near the mass matrix over the viscosity (Elman, Silvester and Wathen).

Its local size is read from the diagonal of B diag(A)^-1 B', and the common factor from one product with it.
"""

import firedrake
import numpy as np
from firedrake.petsc import PETSc

from firedrake_kacanov.core.vectors import entries, fill
from firedrake_kacanov.forms.spaces import integral_over
from firedrake_kacanov.linear.blocks import Block
from firedrake_kacanov.linear.presets.base import ILU, BlockSolver, BlockSystem, Preset


class PressureMass(BlockSolver):
    """ILU on that weighted mass matrix."""

    def __init__(self, block: Block, prefix: str) -> None:
        super().__init__(block, prefix, ILU)
        space = block.spaces[0].collapse()
        form = integral_over(space, firedrake.TrialFunction(space) * firedrake.TestFunction(space))
        self._mass = firedrake.assemble(form, mat_type="aij").petscmat

    def approximation(self, whole: PETSc.Mat, system: BlockSystem, last: PETSc.Mat | None) -> PETSc.Mat:
        assert self._block.velocity
        velocity, vectors, mass = system.earlier[self._block.velocity.fields[0]], system.vectors, self._mass
        divergence = whole.createSubMatrix(system.rows, velocity.rows)
        gradient = whole.createSubMatrix(velocity.rows, system.rows)
        (u, p), noise = divergence.createVecs(), vectors.noise()[system.indices]
        image = p.duplicate()
        # A force of random signs has the mean square sum_j B_ij^2 / A_jj in row i.
        starts, _, values = divergence.getValuesCSR()
        divergence.diagonalScale(None, fill(u, 1 / np.maximum(np.abs(velocity.diagonal), np.finfo(float).tiny)))
        rows = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
        local = np.bincount(rows, values * divergence.getValuesCSR()[2], len(starts) - 1)
        root = np.sqrt(local / mass.getDiagonal(p).array_r)
        noise = np.divide(noise, np.sqrt(local), out=np.zeros_like(noise), where=local > 0)

        gradient.mult(fill(p, noise), u)
        divergence.mult(fill(u, velocity.solve(entries(u)) * np.abs(velocity.diagonal)), image)
        work = -vectors.dot(noise, image.array_r)
        result = last or mass.duplicate()
        mass.copy(result, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        result.diagonalScale(fill(image, root), image)
        result.mult(p, image)
        result.scale(work / vectors.dot(noise, image.array_r))
        for item in divergence, gradient, u, p, image:
            item.destroy()
        return result


PRESET = Preset("a pressure mass matrix", lambda block: bool(block.velocity and block.velocity.is_diffusion),
                PressureMass, is_symmetric=False)
