"""Block Gauss-Seidel over the fields of an assembled matrix:

    x_i = P_i^-1 (r_i - sum_{j < i} A_ij x_j),

where P_i approximates A_ii or, for a pressure, the Schur complement. No change of a field's units or sign alters it.
"""

from __future__ import annotations

import firedrake
import numpy as np
from firedrake.petsc import PETSc

from firedrake_kacanov.backend.settings import prefix_of
from firedrake_kacanov.backend.user import user_problem
from firedrake_kacanov.core.vectors import Vectors, entries, fill
from firedrake_kacanov.forms.spaces import integral_over
from firedrake_kacanov.linear.blocks import Block, Layout
from firedrake_kacanov.linear.presets import preset_for

# A constrained row gets this fraction of the least diagonal entry, so that coarse functions are cut off there.
_TRUNCATING = 1e-6


class Split:
    """It reads the matrix at ``set_up``, and keeps copies of the blocks."""

    def __init__(self, layout: Layout, prefix: str, vectors: Vectors) -> None:
        self._vectors, self._slices = vectors, layout.user.fields.slices
        self._stages: list[_Stage] = []
        for number, block in enumerate(layout.blocks):
            nodes = [np.arange(self._slices[field].start, self._slices[field].stop) for field in block.fields]
            velocities = [stage for stage in self._stages if block.velocity in stage.block.fields]
            arguments = block, np.stack(nodes, axis=1).ravel(), list(self._stages), f"{prefix}block_{number}_", vectors
            self._stages.append(_Pressure(*arguments, velocities[0]) if velocities else _Stage(*arguments))
        self._source, self._is_constrained = 0, np.zeros(0, dtype=bool)

    def set_up(self, matrix: PETSc.Mat) -> None:
        vectors, is_same = self._vectors, matrix.getId() == self._source
        matrix.mult(fill(vectors.state, noise := vectors.noise()), vectors.residual)
        # Dirichlet conditions and active bounds leave rows of the identity.
        self._source, self._is_constrained = matrix.getId(), vectors.residual.array_r == noise
        for stage in self._stages:
            stage.set_up(matrix, self._is_constrained, is_same)

    def refresh(self, matrix: PETSc.Mat) -> None:
        """Give the smoothers the present values, and keep the coarse levels and the factors."""
        for stage in self._stages if matrix.getId() == self._source else ():
            if stage.block.is_diffusion:
                stage.refresh(matrix)

    def apply(self, residual: np.ndarray) -> np.ndarray:
        solution = np.zeros_like(residual)
        for stage in self._stages:
            solution[stage.indices] = stage.solve(stage.remainder(residual, solution))
        return np.where(self._is_constrained, residual, solution)

    def view(self, viewer: PETSc.Viewer) -> None:
        for number, stage in enumerate(self._stages):
            viewer.printfASCII(f"block {number}, fields {list(stage.block.fields)}: {preset_for(stage.block).name}\n")
            viewer.pushASCIITab()
            stage.solver.pc.view(viewer)
            viewer.popASCIITab()


class _Stage:
    """One block of the sweep. ``indices`` are its entries on this rank, node by node."""

    def __init__(self, block: Block, indices: np.ndarray, earlier: list[_Stage], prefix: str,
                 vectors: Vectors) -> None:
        self.block, self.indices, self._prefix, self._vectors = block, indices, prefix, vectors
        self.rows = self._index_set(indices, block.components)
        self._earlier = np.sort(np.concatenate([stage.indices for stage in earlier])) if earlier else None
        self._columns = None if self._earlier is None else self._index_set(self._earlier, 1)

    def set_up(self, matrix: PETSc.Mat, is_constrained: np.ndarray, is_same: bool) -> None:
        """``is_same`` says that ``matrix`` is the last one, with new values."""
        if not is_same:
            preset = preset_for(self.block)
            self.solver, self._matrix, self._lower = preset.solver(self.block, preset.options, self._prefix), None, None
        self._is_free = ~is_constrained[self.indices]
        if self._columns:
            self._lower = matrix.createSubMatrix(self.rows, self._columns, submat=self._lower)
        self._matrix = self._approximation(matrix)
        if not is_same:
            self._x, self._b = self._matrix.createVecs()
            self._known = self._lower and self._lower.createVecRight()
        self._scale = self._inverse_means()
        self._normalise()
        self.solver.set_up(self._matrix)

    def refresh(self, matrix: PETSc.Mat) -> None:
        self.solver.keep()
        self._approximation(matrix)
        self._normalise()

    def remainder(self, residual: np.ndarray, solution: np.ndarray) -> np.ndarray:
        """r_i - sum_{j < i} A_ij x_j."""
        if not self._lower:
            return residual[self.indices]
        self._lower.mult(fill(self._known, solution[self._earlier]), self._b)
        return residual[self.indices] - self._b.array_r

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        self.solver.pc.apply(fill(self._b, self._scale * rhs), self._x)
        return self._x.array_r * self._is_free

    def _approximation(self, matrix: PETSc.Mat) -> PETSc.Mat:
        return matrix.createSubMatrix(self.rows, self.rows, submat=self._matrix)

    def _inverse_means(self) -> np.ndarray:
        """One over each equation's mean diagonal entry, as PETSc's tests of pivots and eigenvalues are absolute."""
        assert self._matrix
        is_free, count = self._is_free, len(self.block.fields)
        self.diagonal = entries(self._matrix.getDiagonal(self._x))
        totals, sizes = (self._vectors.sum(part.reshape(-1, count).sum(axis=0))
                         for part in (self.diagonal * is_free, is_free))
        factors = np.divide(sizes, totals, out=np.ones(count), where=totals != 0)
        return np.tile(factors, len(is_free) // count) * is_free

    def _normalise(self) -> None:
        assert self._matrix
        self._matrix.diagonalScale(fill(self._x, self._scale))
        diagonal = entries(self._matrix.getDiagonal(self._x))
        least = self._vectors.least(np.abs(diagonal[diagonal != 0]).min(initial=1.0))
        self._matrix.setDiagonal(fill(self._x, np.where(self._is_free, diagonal, _TRUNCATING * least)))

    def _index_set(self, indices: np.ndarray, size: int) -> PETSc.IS:
        start = self._vectors.state.getOwnershipRange()[0]
        found = PETSc.IS().createGeneral((start + indices).astype(PETSc.IntType), comm=self._vectors.state.comm)
        found.setBlockSize(size)
        return found


class _Pressure(_Stage):
    """The Schur complement S = -B A^-1 B' is near the mass matrix over the viscosity (Elman, Silvester and Wathen).

    Its local size is read from the diagonal of B diag(A)^-1 B', and the common factor from one product with S.
    """

    def __init__(self, block: Block, indices: np.ndarray, earlier: list[_Stage], prefix: str, vectors: Vectors,
                 velocity: _Stage) -> None:
        super().__init__(block, indices, earlier, prefix, vectors)
        self._velocity, space = velocity, block.spaces[0].collapse()
        form = integral_over(space, firedrake.TrialFunction(space) * firedrake.TestFunction(space))
        self._mass = firedrake.assemble(form, mat_type="aij").petscmat

    def _approximation(self, matrix: PETSc.Mat) -> PETSc.Mat:
        velocity, vectors, mass = self._velocity, self._vectors, self._mass
        divergence = matrix.createSubMatrix(self.rows, velocity.rows)
        gradient = matrix.createSubMatrix(velocity.rows, self.rows)
        (u, p), noise = divergence.createVecs(), vectors.noise()[self.indices]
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
        result = self._matrix or mass.duplicate()
        mass.copy(result, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        result.diagonalScale(fill(image, root), image)
        result.mult(p, image)
        result.scale(work / vectors.dot(noise, image.array_r))
        for item in divergence, gradient, u, p, image:
            item.destroy()
        return result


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
        self._split = self._split or Split(Layout(user), prefix_of(pc), Vectors(matrix.createVecLeft()))
        self._split.set_up(matrix)

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        assert self._split
        fill(y, self._split.apply(x.array_r))

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        if self._split and viewer.getType() == PETSc.Viewer.Type.ASCII:
            self._split.view(viewer)
