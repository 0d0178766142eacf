"""Schur complements S = C - B A^-1 G from the pressure's Laplacian L = C - B D^-1 G, where D = diag(A).

For Darcy's flux A is a mass matrix, and S is near L. For a flow with inertia, the least-squares commutator

    S^-1 = L^-1 (-B D^-1 A D^-1 G) L^-1

sees the convection and the viscosity through A (Elman, Howle, Shadid, Shuttleworth and Tuminaro, SIAM J. Sci. Comput.
27, 2006; for this D, May and Moresi, Phys. Earth Planet. Inter. 171, 2008).
"""

from collections.abc import Callable

import numpy as np
import ufl
from firedrake.petsc import PETSc

from firedrake_kacanov.core.vectors import entries, fill
from firedrake_kacanov.linear.blocks import Block
from firedrake_kacanov.linear.presets.base import BlockSolver, BlockSystem, Preset, with_raised_diagonal
from firedrake_kacanov.linear.presets.multigrid import AGGREGATION


class PressureLaplacian(BlockSolver):
    """Algebraic multigrid on L."""

    def __init__(self, block: Block, prefix: str) -> None:
        super().__init__(block, prefix, AGGREGATION)
        self._divergence = self._gradient = self._product = None

    def approximation(self, whole: PETSc.Mat, system: BlockSystem, last: PETSc.Mat | None) -> PETSc.Mat:
        assert self._block.velocity
        self._velocity = velocity = system.earlier[self._block.velocity.fields[0]]
        self._divergence = divergence = whole.createSubMatrix(system.rows, velocity.rows, submat=self._divergence)
        self._gradient = gradient = whole.createSubMatrix(velocity.rows, system.rows, submat=self._gradient)
        if not last:
            self._u, self._p = divergence.createVecs()
        diagonal = velocity.diagonal
        self._inverse = np.divide(1, diagonal, out=np.zeros_like(diagonal), where=diagonal != 0)
        divergence.diagonalScale(None, fill(self._u, -self._inverse))
        self._product = product = divergence.matMult(gradient, result=self._product)
        result = last or product.duplicate()
        product.copy(result, PETSc.Mat.Structure.SAME_NONZERO_PATTERN if not last else None)
        result.axpy(1.0, own := whole.createSubMatrix(system.rows, system.rows))
        own.destroy()
        # A closed domain leaves the constants in the null space of L.
        return with_raised_diagonal(result)


class Commutator(PressureLaplacian):
    """The least-squares commutator, with one cycle for each L^-1."""

    def solve(self, rhs: np.ndarray, invert: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        assert self._gradient and self._divergence
        self._gradient.mult(fill(self._p, invert(rhs)), self._u)
        self._divergence.mult(fill(self._u, self._velocity.multiply(self._inverse * self._u.array_r)), self._p)
        return invert(entries(self._p))


def _is_flux(block: Block | None) -> bool:
    return bool(block and block.sobolev_space == ufl.HDiv and block.orders == (0, 0))


def _has_inertia(block: Block) -> bool:
    return bool(block.velocity and block.velocity.is_diffusion and block.velocity.has_lower_order_terms)


FLUX = Preset("a Gauss-Seidel sweep", _is_flux, lambda block, prefix: BlockSolver(block, prefix, {"pc_type": "sor"}))
DARCY = Preset("a pressure Laplacian", lambda block: _is_flux(block.velocity), PressureLaplacian, is_symmetric=False)
COMMUTATOR = Preset("a least-squares commutator", _has_inertia, Commutator, is_symmetric=False)
