"""What a preset is given and what it returns, and the simplest one: the factors of its block."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from firedrake.petsc import PETSc

from firedrake_kacanov.backend.settings import defaults_inserted
from firedrake_kacanov.core.vectors import Vectors, entries, fill
from firedrake_kacanov.linear.blocks import Block
from firedrake_kacanov.option_sets import Options

LU: Options = {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 200}
ILU: Options = {"pc_type": "bjacobi", "sub_pc_type": "ilu", "sub_pc_factor_zeropivot": 0.0}
# A constrained row gets this fraction of the least diagonal entry, so that coarse functions are cut off there.
_TRUNCATING = 1e-6
# The stationary iterations over which a block's solver shows its rate.
_TRIAL_CYCLES = 8
_SHIFT = 1e-10


class BlockSystem:
    """One block with its couplings. ``indices`` are its entries on this rank, node by node."""

    def __init__(self, block: Block, preset: Preset, indices: np.ndarray, earlier: list[BlockSystem], prefix: str,
                 vectors: Vectors) -> None:
        self.block, self.preset, self.indices, self._prefix, self.vectors = block, preset, indices, prefix, vectors
        self.rows = self._index_set(indices, block.components)
        #: The system of each field that the sweep solves before this one.
        self.earlier = {field: part for part in earlier for field in part.block.fields}
        self._known_indices = np.sort(np.concatenate([part.indices for part in earlier])) if earlier else None
        self._columns = None if self._known_indices is None else self._index_set(self._known_indices, 1)

    def set_up(self, matrix: PETSc.Mat, is_constrained: np.ndarray, is_same: bool) -> None:
        """``is_same`` says that ``matrix`` is the last one, with new values."""
        if not is_same:
            self.solver, self._matrix, self._lower = self.preset.build(self.block, self._prefix), None, None
        self._is_free = ~is_constrained[self.indices]
        if self._columns:
            self._lower = matrix.createSubMatrix(self.rows, self._columns, submat=self._lower)
        self._matrix = self.solver.approximation(matrix, self, self._matrix)
        if not is_same:
            self._x, self._b = self._matrix.createVecs()
            self._known = self._lower and self._lower.createVecRight()
        self._scale = self._inverse_means()
        self._normalise()
        self.solver.set_up(self._matrix)

    def refresh(self, matrix: PETSc.Mat) -> None:
        self.solver.pc.setReusePreconditioner(True)
        self.solver.approximation(matrix, self, self._matrix)
        self._normalise()

    def contraction(self) -> float:
        """The factor by which one application of the solver at last lowers a random error in this block alone."""
        assert self._matrix
        error, factor = self.vectors.noise()[self.indices] * self._is_free, 0.0
        for _ in range(_TRIAL_CYCLES):
            self._matrix.mult(fill(self._x, error / (self.vectors.norm(error) or 1.0)), self._b)
            error = entries(self._x)
            self.solver.pc.apply(self._b, self._x)
            if not (factor := self.vectors.norm(error := (error - self._x.array_r) * self._is_free)) < np.inf:
                return np.inf
        return factor

    def remainder(self, residual: np.ndarray, solution: np.ndarray) -> np.ndarray:
        """r_i - sum_{j < i} A_ij x_j."""
        if not self._lower:
            return residual[self.indices]
        self._lower.mult(fill(self._known, solution[self._known_indices]), self._b)
        return residual[self.indices] - self._b.array_r

    def multiply(self, vector: np.ndarray) -> np.ndarray:
        """The block's matrix, on its free entries."""
        assert self._matrix
        self._matrix.mult(fill(self._x, vector * self._is_free), self._b)
        return np.divide(self._b.array_r, self._scale, out=np.zeros_like(vector), where=self._is_free)

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        return self.solver.solve(rhs, self._inverted)

    def _inverted(self, rhs: np.ndarray) -> np.ndarray:
        self.solver.pc.apply(fill(self._b, self._scale * rhs), self._x)
        return self._x.array_r * self._is_free

    def _inverse_means(self) -> np.ndarray:
        """One over each equation's mean diagonal entry, as PETSc's tests of pivots and eigenvalues are absolute."""
        assert self._matrix
        is_free, count = self._is_free, len(self.block.fields)
        self.diagonal = entries(self._matrix.getDiagonal(self._x))
        totals, sizes = (self.vectors.sum(part.reshape(-1, count).sum(axis=0))
                         for part in (self.diagonal * is_free, is_free))
        factors = np.divide(sizes, totals, out=np.ones(count), where=totals != 0)
        return np.tile(factors, len(is_free) // count) * is_free

    def _normalise(self) -> None:
        assert self._matrix
        self._matrix.diagonalScale(fill(self._x, self._scale))
        diagonal = entries(self._matrix.getDiagonal(self._x))
        least = self.vectors.least(np.abs(diagonal[diagonal != 0]).min(initial=1.0))
        self._matrix.setDiagonal(fill(self._x, np.where(self._is_free, diagonal, _TRUNCATING * least)))

    def _index_set(self, indices: np.ndarray, size: int) -> PETSc.IS:
        start = self.vectors.state.getOwnershipRange()[0]
        found = PETSc.IS().createGeneral((start + indices).astype(PETSc.IntType), comm=self.vectors.state.comm)
        found.setBlockSize(size)
        return found


class BlockSolver:
    """An approximate inverse of one block: the PC that ``options`` describe. The user's under ``prefix`` win."""

    #: Whether a kept set-up gains from the matrix's present values, as a smoother does.
    follows_values = False

    def __init__(self, block: Block, prefix: str, options: Options = LU) -> None:
        self._block, self._options, self._prefix = block, options, prefix
        self.pc = PETSc.PC().create(block.mesh.comm)
        self.pc.setOptionsPrefix(prefix)
        self._is_new = True

    def approximation(self, whole: PETSc.Mat, system: BlockSystem, last: PETSc.Mat | None) -> PETSc.Mat:
        """The matrix to invert, in the storage of the ``last`` one."""
        return whole.createSubMatrix(system.rows, system.rows, submat=last)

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

    def solve(self, rhs: np.ndarray, invert: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """``invert`` applies the PC, for the matrix that ``approximation`` gave."""
        return invert(rhs)

    def _set_operators(self, matrix: PETSc.Mat) -> None:
        self.pc.setOperators(matrix)


def with_raised_diagonal(matrix: PETSc.Mat) -> PETSc.Mat:
    """``matrix``, changed so slightly that only a null space is lost, on which a coarse solver would break down."""
    diagonal = matrix.getDiagonal()
    diagonal.scale(1 + _SHIFT)
    matrix.setDiagonal(diagonal)
    diagonal.destroy()
    return matrix


class Preset(NamedTuple):
    """The solver for one kind of block."""

    name: str
    suits: Callable[[Block], bool]
    #: Makes the solver from the block and an options prefix.
    build: Callable[[Block, str], BlockSolver]
    #: Whether its cost is proportional to the block's size.
    is_scalable: bool = True
    #: Whether it is symmetric and definite for a symmetric block, as CG needs.
    is_symmetric: bool = True


FACTORS = Preset("factors", lambda block: block.stands_alone, BlockSolver, is_scalable=False)
