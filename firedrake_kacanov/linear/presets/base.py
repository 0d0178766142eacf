"""What a preset is, and the simplest one: the factors of its block."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
from firedrake.petsc import PETSc

from firedrake_kacanov.backend.settings import defaults_inserted
from firedrake_kacanov.core.vectors import Vectors
from firedrake_kacanov.linear.blocks import Block
from firedrake_kacanov.option_sets import Options

LU: Options = {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 200}
ILU: Options = {"pc_type": "bjacobi", "sub_pc_type": "ilu", "sub_pc_factor_zeropivot": 0.0}


class BlockSystem(Protocol):
    """One block's place in the whole matrix, and the blocks that the sweep solves before it."""

    vectors: Vectors
    #: Its entries on this rank, and their rows in the matrix.
    indices: np.ndarray
    rows: PETSc.IS
    diagonal: np.ndarray
    #: The system of each earlier field.
    earlier: "dict[int, BlockSystem]"

    def solve(self, rhs: np.ndarray) -> np.ndarray: ...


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

    def _set_operators(self, matrix: PETSc.Mat) -> None:
        self.pc.setOperators(matrix)


class Preset(NamedTuple):
    """The solver for one kind of block."""

    name: str
    suits: Callable[[Block], bool]
    #: Makes the solver from the block and an options prefix.
    build: Callable[[Block, str], BlockSolver]
    #: Whether its cost is proportional to the block's size.
    is_scalable: bool = True
    #: Whether it is symmetric for a symmetric block, as CG needs.
    is_symmetric: bool = True


FACTORS = Preset("factors", lambda block: block.stands_alone, BlockSolver, is_scalable=False)
