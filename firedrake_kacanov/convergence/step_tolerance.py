"""Whether a step is too short to search along."""

import numpy as np
from petsc4py import PETSc

from firedrake_kacanov.backend.calls import is_given
from firedrake_kacanov.core.line import ResidualLine
from firedrake_kacanov.core.noise import SHORT_STEP, Noise
from firedrake_kacanov.core.residual import Residual

PETSC_STOL = 1e-8


class StepTolerance:
    """Such a step is taken in full. It ends the solve only by a ``snes_stol`` that the user has set."""

    def __init__(self, snes: PETSc.SNES, residual: Residual, noise: Noise, multiplier: np.ndarray) -> None:
        self._snes, self._residual, self._noise, self._multiplier = snes, residual, noise, multiplier
        #: False for a smoother or preconditioner, which takes a set number of steps.
        self.is_tested = snes.getNormSchedule() == PETSc.SNES.NormSchedule.ALWAYS
        self._names_stol = is_given(snes, "snes_stol")

    @property
    def stol(self) -> float:
        """The user's own, or zero."""
        stol = self._snes.getTolerances()[2]
        return stol if self.is_tested and (self._names_stol or stol != PETSC_STOL) else 0.0

    def has_settled(self, line: ResidualLine, length: float) -> bool:
        """Whether a step of this ``length`` seems to be noise, or is within ``stol`` because the solution is near."""
        size = self._residual.vectors.norm(line.start.x)
        if length < self.stol * size:
            return self._slope_halves_within_stol(line) or bool(self._noise.reached(line.start, line.direction, False))
        return length < SHORT_STEP * size and self._noise.is_suspected(line.start)

    def _slope_halves_within_stol(self, line: ResidualLine) -> bool:
        """A step is also short where the operator is far too stiff, and then this fails."""
        vectors, start = self._residual.vectors, line.start
        if (length := vectors.norm(line.direction)) == 0:
            return True
        # Multipliers are left out, as a pressure in pascals would hide any change of velocity.
        reach = self.stol * vectors.norm(start.x * ~self._multiplier) / length
        beyond = self._residual.along(start, line.direction, max(reach, 1.0))
        return not abs(vectors.dot(beyond.unprojected, line.test) - line.initial_slope) < abs(line.initial_slope) / 2
