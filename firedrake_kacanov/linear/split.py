"""Block Gauss-Seidel over the fields of an assembled matrix:

    x_i = P_i^-1 (r_i - sum_{j < i} A_ij x_j),

where P_i approximates A_ii or, for a pressure, the Schur complement. No change of a field's units or sign alters it.
PCFIELDSPLIT would need a DM or the user's KSP, and does not interlace reacting fields or scale each block.
"""

import numpy as np
from firedrake.petsc import PETSc

from firedrake_kacanov.backend.settings import prefix_of
from firedrake_kacanov.backend.user import user_problem
from firedrake_kacanov.core.vectors import Vectors, fill
from firedrake_kacanov.linear.blocks import Block, Layout
from firedrake_kacanov.linear.presets import PRESETS, base, pressure_mass
from firedrake_kacanov.linear.presets.base import BlockSystem, Preset

_LEAST_EMPHASIS = 0.01


def preset_for(block: Block) -> Preset | None:
    return next((preset for preset in PRESETS if preset.suits(block)), None)


class Split:
    """It reads the matrix at ``set_up``, and keeps copies of the blocks."""

    def __init__(self, layout: Layout, presets: tuple[Preset, ...], prefix: str, vectors: Vectors) -> None:
        self._vectors, self.parts = vectors, list[BlockSystem]()
        for number, (block, preset) in enumerate(zip(layout.blocks, presets, strict=True)):
            nodes = [np.r_[layout.user.fields.slices[field]] for field in block.fields]
            self.parts.append(BlockSystem(block, preset, np.stack(nodes, axis=1).ravel(), self.parts,
                                    f"{prefix}block_{number}_", vectors))
        #: The rows' weights in a Krylov method's norm. A smooth error leaves residuals of O(h^2) in a viscous flow's
        #: momentum and O(h) in its constraint, which would otherwise be solved a digit or two further.
        self.emphasis = np.ones(len(layout.user.fields.free))
        for part in self.parts:
            if (velocity := part.block.velocity) and velocity.is_diffusion:
                self.emphasis[part.indices] = max(velocity.unknowns ** (-1 / layout.dimension), _LEAST_EMPHASIS)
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
