"""Whether a short step means that the solution is near."""

import sys
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from firedrake_kacanov.backend.calls import is_given
from firedrake_kacanov.core.iterates import Point
from firedrake_kacanov.core.line import ResidualLine
from firedrake_kacanov.core.residual import Residual
from firedrake_kacanov.forms.fields import Fields

PETSC_STOL = 1e-8


@dataclass(frozen=True)
class RoundingLimits:
    """What counts as rounding."""

    #: A residual at rounding is at most this fraction of what a change of u by a tenth does to F.
    balanced: float = 1e-4
    #: Below this fraction of the iterate, a failed search means only that the slope is noise.
    negligible: float = 1e-8
    #: A step under this fraction of u is mostly lost when it is added.
    last_place: float = sys.float_info.epsilon


ROUNDING = RoundingLimits()


class StepTolerance:
    """Decides when ``snes_stol`` may end a solve."""

    def __init__(self, snes: PETSc.SNES, residual: Residual, fields: Fields) -> None:
        self._snes, self._residual, self._vectors, self._fields = snes, residual, residual.vectors, fields
        #: False for a smoother or preconditioner, which takes a set number of steps.
        self.is_tested = snes.getNormSchedule() == PETSc.SNES.NormSchedule.ALWAYS
        self._names_stol = is_given(snes, "snes_stol")

    @property
    def stol_is_chosen(self) -> bool:
        return self._names_stol or self._stol != PETSC_STOL

    def has_settled(self, line: ResidualLine, length: float) -> bool:
        """Whether a step of this ``length`` is within ``snes_stol``, and short because the solution is near.

        A step is also short where the operator is far too stiff, so the slope must change by half within the
        tolerance. Unless the user chose ``snes_stol``, the residual must also be down to round-off:
        a linearly convergent method has further to go than its last step.
        """
        norm, start = self._vectors.norm, line.start
        if not self.is_tested or not length < self._stol * norm(start.x):
            return False
        if not (self.stol_is_chosen or self._is_at_rounding(line)):
            return False
        if norm(line.direction) == 0:
            return True
        # Not the whole norm: a pressure in pascals would hide any change of velocity.
        reach = self._stol * norm(start.x * ~self._fields.multiplier) / norm(line.direction)
        beyond = self._residual.along(start, line.direction, max(reach, 1.0))
        change = self._vectors.dot(beyond.unprojected, line.test) - line.initial_slope
        return not abs(change) < abs(line.initial_slope) / 2

    def is_rounding(self, point: Point) -> bool:
        """Whether the residual is no more than a negligible change of u makes it, and u has not run away."""
        change = self._residual.change(point, point.x * self._vectors.noise(), ROUNDING.negligible)
        return point.norm <= min(self._residual.scaling.norm(change), ROUNDING.balanced * self._load(point))

    def is_negligible(self, line: ResidualLine) -> bool:
        """Whether the line is so short that its slope is noise."""
        norm = self._residual.scaling.metric(line.start.x)
        return norm(line.direction) <= ROUNDING.negligible * norm(line.start.x)

    @property
    def _stol(self) -> float:
        return self._snes.getTolerances()[2]

    def _load(self, point: Point) -> float:
        """The residual norm with the free entries at zero or, if F is not finite there, scaled down less."""
        factors = (1 - 2.0**-halvings for halvings in (0, 1, 4, 8, 12, 16))
        states = (self._residual.at(point.x * np.where(self._fields.free, factor, 1)) for factor in factors)
        return next((state.norm for state in states if state.is_finite), 0.0)

    def _is_at_rounding(self, line: ResidualLine) -> bool:
        """The step and u are weighed by the residual, so that a region where u is huge cannot hide the others."""
        weights = abs(line.start.f)
        step, size = (self._vectors.dot(weights, abs(vector)) for vector in (line.direction, line.start.x))
        is_noise = step <= self._stol * size and (step <= ROUNDING.last_place * size or self._is_round_off(line))
        return is_noise and not self._has_saturated(line.start)

    def _has_saturated(self, point: Point) -> bool:
        """Where a law saturates, an iterate can grow until its rounding is as large as anything else in F."""
        change = self._residual.change(point, point.x * self._fields.free * self._vectors.noise(), 0.1)
        return point.norm > ROUNDING.balanced * self._residual.scaling.norm(change)

    def _is_round_off(self, line: ResidualLine) -> bool:
        """Over so short a step F is linear, so a bend in it is noise, and so is no change at all."""
        start, end = line.start, line.point(1.0)
        if end.norm < start.norm / 10:
            return False
        bend = self._residual.scaling.norm(start.f - 2 * line.point(0.5).f + end.f)
        return not bend < start.norm / 10 or not self._vectors.any(end.f != start.f)
