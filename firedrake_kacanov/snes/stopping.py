"""PETSc's convergence test, and the checks that keep it from passing an unsolved problem."""

import math

from petsc4py import PETSc

from firedrake_kacanov.adapter.fields import Fields
from firedrake_kacanov.adapter.versions import set_reason
from firedrake_kacanov.snes.accuracy import Accuracy
from firedrake_kacanov.snes.failure import Reason
from firedrake_kacanov.snes.linear import LinearSolver
from firedrake_kacanov.snes.moves import Move
from firedrake_kacanov.snes.residual import Point, Residual, ResidualLine

_DEFAULT_STOL = 1e-8
# A residual at rounding is at most this share of what a change of u by a tenth does to F.
_BALANCED = 1e-4
# A field's allowed relative error is this times snes_rtol, as the error falls more slowly than the residual.
_ERROR_PER_RTOL = 100.0
# After an error this many times the allowed one, |F| is a poor guide, and snes_rtol bounds the error itself.
_GROSS_EXCESS = 1e3


class Stopping:
    """Decides, for one solve, what the SNES's test is told and, with ``verifies``, whether to believe it."""

    def __init__(self, snes: PETSc.SNES, residual: Residual, linear: LinearSolver, fields: Fields,
                 verifies: bool, is_linear: bool) -> None:
        self._snes, self._residual, self._vectors, self._fields = snes, residual, residual.vectors, fields
        self._rtol, self._atol, self._stol, self._max_it = snes.getTolerances()
        #: False for a smoother or preconditioner, which takes a set number of steps.
        self.is_tested = snes.getNormSchedule() == PETSc.SNES.NormSchedule.ALWAYS
        given = PETSc.Options(snes.getOptionsPrefix())
        self._stol_is_chosen = self._stol != _DEFAULT_STOL or given.hasName("snes_stol")
        self._error_per_rtol = _ERROR_PER_RTOL
        self._linear, self._accuracy, self._refusals = linear, None, 0
        if verifies and self.is_tested and snes.getConvergenceTest() is None:
            self._accuracy = Accuracy(residual, linear, fields, snes.getSolution().array_r, is_linear)
        #: The residual norm at which the solve is expected to end.
        self.target = math.nan

    def test_guess(self, point: Point) -> None:
        self.target = max(self._rtol * point.norm, self._atol)
        self._snes.converged(0, self._vectors.norm(point.x), 0.0, point.norm)

    def test(self, move: Move) -> None:
        """Set the SNES's reason after a step."""
        snes, point = self._snes, move.point
        if self._accuracy:
            self._accuracy.note(move)
        iteration, xnorm = snes.getIterationNumber(), self._vectors.norm(point.x)
        length = move.length if move.is_settled else max(move.length, self._stol * xnorm)
        snes.converged(iteration, xnorm, length, point.norm)
        reason = snes.getConvergedReason()
        is_relative = reason == Reason.CONVERGED_FNORM_RELATIVE or (
            reason == Reason.CONVERGED_SNORM_RELATIVE and not self._stol_is_chosen)
        tolerance = max(self._error_per_rtol * self._rtol, min(self._stol, _DEFAULT_STOL) if move.is_settled else 0.0)
        if self._accuracy and is_relative and not self._linear.has_operator and point.norm and iteration < self._max_it:
            # A jump has met the tolerance. The error can be judged only with an operator, so take one step.
            set_reason(snes, Reason.ITERATING)
        elif self._accuracy and is_relative and (excess := self._accuracy.excess(move, tolerance)) > 1:
            self.target = max(point.norm / excess, self._atol)
            self._refusals += 1
            if excess > _GROSS_EXCESS:
                self._error_per_rtol = 1.0
            if self._refusals > 1:
                # The rows that are left are too small for a linear solve's norm of all the rows to see.
                self._linear.stop_economising()
            if self._stol_is_chosen and move.is_settled:
                set_reason(snes, Reason.CONVERGED_SNORM_RELATIVE)
            else:
                set_reason(snes, Reason.DIVERGED_MAX_IT if iteration >= self._max_it else Reason.ITERATING)

    def has_settled(self, line: ResidualLine, length: float) -> bool:
        """Whether a step of this ``length`` is within ``snes_stol``, and short because the solution is near.

        A step is also short where the operator is far too stiff, so the slope must turn within the
        tolerance. Unless the user chose ``snes_stol``, the residual must also be down to round-off:
        a linearly convergent method has further to go than its last step.
        """
        norm, start = self._vectors.norm, line.start
        if not self.is_tested or not length < self._stol * norm(start.x):
            return False
        if not (self._stol_is_chosen or self._is_at_rounding(line)):
            return False
        if norm(line.direction) == 0:
            return True
        # Not the whole norm: a pressure in pascals would hide any change of velocity.
        reach = self._stol * norm(start.x * ~self._fields.multiplier) / norm(line.direction)
        beyond = self._residual.along(start, line.direction, max(reach, 1.0))
        return not self._vectors.dot(beyond.unprojected, line.test) > line.initial_slope / 2

    def _is_at_rounding(self, line: ResidualLine) -> bool:
        is_noise = self._is_small_where_it_matters(line) and self._is_round_off(line)
        return is_noise and not self._has_saturated(line.start)

    def _is_small_where_it_matters(self, line: ResidualLine) -> bool:
        """Weighed by the residual, so that a region where u is huge cannot hide the others."""
        weights, dot = abs(line.start.f), self._vectors.dot
        return dot(weights, abs(line.direction)) <= self._stol * dot(weights, abs(line.start.x))

    def _has_saturated(self, point: Point) -> bool:
        """Where a law saturates, an iterate can grow until its rounding is as large as anything else in F."""
        change = self._residual.change(point, point.x * self._fields.free * self._vectors.noise(), 0.1)
        return point.norm > _BALANCED * self._vectors.norm(change)

    def _is_round_off(self, line: ResidualLine) -> bool:
        """Over so short a step F is linear, so a bend in it is noise, and so is no change at all."""
        start, end = line.start, line.point(1.0)
        if end.norm < start.norm / 10:
            return False
        bend = self._vectors.norm(start.f - 2 * line.point(0.5).f + end.f)
        return not bend < start.norm / 10 or not self._vectors.any(end.f != start.f)
