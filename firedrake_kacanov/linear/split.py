"""Block Gauss-Seidel over the fields of an assembled matrix:

    x_i = P_i^-1 (r_i - sum_{j < i} A_ij x_j),

where P_i approximates A_ii or, for a pressure, the Schur complement. No change of a field's units or sign alters it.
PCFIELDSPLIT would need a DM or the user's KSP, and does not interlace reacting fields or scale each block.
"""

import numpy as np
from firedrake.petsc import PETSc

from firedrake_kacanov.backend.settings import prefix_of
from firedrake_kacanov.backend.user import user_problem
from firedrake_kacanov.core.vectors import Vectors, entries, fill
from firedrake_kacanov.linear.blocks import Block, Layout
from firedrake_kacanov.linear.presets import PRESETS, base, pressure_mass
from firedrake_kacanov.linear.presets.base import BlockSystem, Preset

# A constrained row gets this fraction of the least diagonal entry, so that coarse functions are cut off there.
_TRUNCATING = 1e-6
# The stationary iterations over which a block's solver shows its rate.
_TRIAL_CYCLES = 8


def preset_for(block: Block) -> Preset | None:
    return next((preset for preset in PRESETS if preset.suits(block)), None)


class Split:
    """It reads the matrix at ``set_up``, and keeps copies of the blocks."""

    def __init__(self, layout: Layout, presets: tuple[Preset, ...], prefix: str, vectors: Vectors) -> None:
        self._vectors, self.parts = vectors, list[_Part]()
        for number, (block, preset) in enumerate(zip(layout.blocks, presets, strict=True)):
            nodes = [np.r_[layout.user.fields.slices[field]] for field in block.fields]
            self.parts.append(_Part(block, preset, np.stack(nodes, axis=1).ravel(), self.parts,
                                    f"{prefix}block_{number}_", vectors))
        self._source, self._is_constrained = 0, np.zeros(0, dtype=bool)

    def set_up(self, matrix: PETSc.Mat) -> None:
        vectors, is_same = self._vectors, matrix.getId() == self._source
        matrix.mult(fill(vectors.state, noise := vectors.noise()), vectors.residual)
        # Dirichlet conditions and active bounds leave rows of the identity.
        self._source, self._is_constrained = matrix.getId(), vectors.residual.array_r == noise
        for part in self.parts:
            part.set_up(matrix, self._is_constrained, is_same)

    def refresh(self, matrix: PETSc.Mat) -> None:
        """Give the smoothers the present values, and keep the coarse levels and the factors."""
        for part in self.parts if matrix.getId() == self._source else ():
            if part.solver.follows_values:
                part.refresh(matrix)

    def apply(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        residual, solution = x.array_r, np.zeros(x.getLocalSize())
        for part in self.parts:
            solution[part.indices] = part.solve(part.remainder(residual, solution))
        fill(y, np.where(self._is_constrained, residual, solution))

    def view(self, viewer: PETSc.Viewer) -> None:
        for number, part in enumerate(self.parts):
            viewer.printfASCII(f"block {number}, fields {list(part.block.fields)}: {part.preset.name}\n")
            viewer.pushASCIITab()
            part.solver.pc.view(viewer)
            viewer.popASCIITab()


class _Part:
    """One block of the sweep, as a ``BlockSystem``. ``indices`` are its entries on this rank, node by node."""

    def __init__(self, block: Block, preset: Preset, indices: np.ndarray, earlier: "list[_Part]", prefix: str,
                 vectors: Vectors) -> None:
        self.block, self.preset, self.indices, self._prefix, self.vectors = block, preset, indices, prefix, vectors
        self.rows = self._index_set(indices, block.components)
        self.earlier: dict[int, BlockSystem] = {field: part for part in earlier for field in part.block.fields}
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

    def solve(self, rhs: np.ndarray) -> np.ndarray:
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


class BlockMultigridPC:
    """The preconditioner that the solver chooses for a large problem. It serves Newton's method too::

        solver_parameters = {
            "ksp_type": "fgmres",
            "pc_type": "python",
            "pc_python_type": "firedrake_kacanov.BlockMultigridPC",
        }

    It reads the fields' couplings from F, and sweeps over the blocks with a V-cycle for each diffusion, a mass matrix
    for a pressure, and factors for any other. The options of the i-th block of the sweep take the prefix ``block_i_``.
    The matrix must be ``aij``.
    """

    def __init__(self) -> None:
        self._split: Split | None = None

    def setUp(self, pc: PETSc.PC) -> None:
        matrix, user = pc.getOperators()[1], user_problem(pc)
        if not (user and matrix.getType().endswith(("seqaij", "mpiaij"))):
            raise ValueError('BlockMultigridPC needs a Firedrake solver with "mat_type": "aij".')
        if not self._split:
            presets = tuple(preset_for(block) or (base.FACTORS if block.velocity is None else pressure_mass.PRESET)
                            for block in Layout(user).blocks)
            self._split = Split(Layout(user), presets, prefix_of(pc), Vectors(matrix.createVecLeft()))
        self._split.set_up(matrix)

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        assert self._split
        self._split.apply(x, y)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        if self._split and viewer.getType() == PETSc.Viewer.Type.ASCII:
            self._split.view(viewer)
