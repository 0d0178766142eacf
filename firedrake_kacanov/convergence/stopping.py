"""PETSc's convergence test, and the checks that keep it from passing an unsolved problem."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from petsc4py import PETSc

from firedrake_kacanov.backend.versions import set_reason
from firedrake_kacanov.convergence.accuracy import Accuracy
from firedrake_kacanov.convergence.runaway import has_run_away
from firedrake_kacanov.convergence.step_tolerance import PETSC_STOL, StepTolerance
from firedrake_kacanov.core.failure import Reason
from firedrake_kacanov.core.iterates import Move, Point
from firedrake_kacanov.core.log import Log
from firedrake_kacanov.core.residual import Residual
from firedrake_kacanov.forms.fields import Fields
from firedrake_kacanov.linear.solver import LinearSolver


@dataclass(frozen=True)
class StoppingLimits:
    """The error that ``snes_rtol`` allows."""

    #: A field's allowed relative error is this times snes_rtol, as the error falls more slowly than the residual.
    error_per_rtol: float = 100.0
    #: After an error this many times the allowed one, |F| is a poor guide, and snes_rtol bounds the error itself.
    gross_excess: float = 1e3
    #: A step is likely to be the last if the |F_new| / |F_old| that would end the solve is above this.
    last_contraction: float = 1e-3
    #: Above this relative error, a multigrid of our choice is held to snes_rtol itself.
    hidden_error: float = 1e-6


STOPPING = StoppingLimits()


class Stopping:
    """Decides, for one solve, what the SNES's test is told and, given an ``accuracy``, whether to believe it."""

    def __init__(self, snes: PETSc.SNES, residual: Residual, fields: Fields, step_tolerance: StepTolerance,
                 accuracy: Accuracy | None, linear: LinearSolver, solve_accurately: Callable[[str], None],
                 log: Log) -> None:
        self._snes, self._residual, self._vectors, self._fields = snes, residual, residual.vectors, fields
        self._step_tolerance, self._accuracy = step_tolerance, accuracy
        self._linear, self._solve_accurately, self._log = linear, solve_accurately, log
        self._error_per_rtol, self._refusals = STOPPING.error_per_rtol, 0
        self._lowered_target = math.inf
        self._first: Point | None = None
        #: Whether the solve was stopped because u diverged along a null vector.
        self.has_run_away = False

    def target(self, point: Point) -> float:
        """The residual norm at which the solve is expected to end, seen from ``point``."""
        rtol, atol, _, _ = self._snes.getTolerances()
        per_plain = point.norm / point.plain_norm if point.plain_norm else 1.0
        first = self._first or point
        relative = self._lowered_target if self._refusals else rtol * first.norm
        if STOPPING.last_contraction * point.norm < relative and not self._refusals:
            # The last step must meet PETSc's test too, which is in the user's units.
            relative = min(relative, rtol * first.plain_norm * per_plain)
        return max(relative, atol * per_plain)

    def test_guess(self, point: Point) -> None:
        self._first = point
        self._snes.converged(0, self._vectors.norm(point.x), 0.0, point.plain_norm)

    def note(self, move: Move) -> Point:
        """Take a move, whether or not it counts as a step, and return its end."""
        if self._accuracy:
            self._accuracy.note(move)
        return move.point

    def test(self, move: Move, bounds_motion: float) -> None:
        """Set the SNES's reason after a step, and after the bounds have carried u by this fraction of its size."""
        self._test(move, bounds_motion)
        snes = self._snes
        is_claimed = snes.getConvergedReason() > 0 and snes.getConvergedReason() != Reason.CONVERGED_ITS
        if is_claimed and self._linear.may_hide_errors and self._has_hidden_error(move.point):
            self._withhold("a correction that is solved down to rounding shows an error")
            self._linear.solve_to_rounding()

    def _has_hidden_error(self, point: Point) -> bool:
        """Whether a field is less accurate than factors would have left it, at the residual that was asked for."""
        assert self._first
        if not point.norm:
            return False
        rtol = max(self._snes.getTolerances()[0], point.plain_norm / (self._first.plain_norm or math.inf))
        error, size = (self._vectors.largest(vector, self._fields.slices)
                       for vector in (self._linear.exact_estimate(point.f), point.x))
        return bool((error > max(rtol, min(STOPPING.error_per_rtol * rtol, STOPPING.hidden_error)) * size).any())

    def _test(self, move: Move, bounds_motion: float) -> None:
        snes, point, accuracy = self._snes, move.point, self._accuracy
        rtol, _, stol, max_it = snes.getTolerances()
        self.note(move)
        iteration, xnorm = snes.getIterationNumber(), self._vectors.norm(point.x)
        length = move.length if move.is_settled else max(move.length, stol * xnorm)
        snes.converged(iteration, xnorm, length, point.plain_norm)
        reason, stol_is_chosen = snes.getConvergedReason(), self._step_tolerance.stol_is_chosen
        if reason <= 0 or reason == Reason.CONVERGED_ITS or snes.getConvergenceTest():
            return
        if move.stage and move.stage.tau < 1:
            return self._withhold("the data are not yet fully applied")
        if move.is_provisional:
            return self._withhold("the state is not yet known to be stable")
        if bounds_motion > max(rtol, stol):
            return self._withhold(f"the bounds have just moved u by {bounds_motion:.1e} of its size")
        assert self._first
        if reason != Reason.CONVERGED_FNORM_ABS and has_run_away(self._residual, self._fields, self._first, point,
                                                                 move.is_settled):
            # Only the default has another strategy to turn to.
            self.has_run_away = not accuracy
            return self._withhold("u has diverged along a null vector") if accuracy else set_reason(
                snes, Reason.DIVERGED_DTOL)
        is_relative = reason == Reason.CONVERGED_FNORM_RELATIVE or (
            reason == Reason.CONVERGED_SNORM_RELATIVE and not stol_is_chosen)
        if not (accuracy and is_relative):
            return
        if not accuracy.has_operator and point.norm and iteration < max_it:
            return self._withhold("this guess meets snes_rtol, and one step is needed to estimate its error")
        tolerance = max(self._error_per_rtol * rtol, min(stol, PETSC_STOL) if move.is_settled else 0.0)
        if not (excess := accuracy.excess(move, tolerance, self._linear.was_direct)).ratio > 1:
            return
        if stol_is_chosen and move.is_settled:
            return set_reason(snes, Reason.CONVERGED_SNORM_RELATIVE)
        self._withhold(accuracy.describe(excess))
        self._aim_lower(point.norm, excess.ratio)

    def _withhold(self, why: str) -> None:
        snes = self._snes
        self._log.note("convergence", f"withheld, as {why}")
        is_last = snes.getIterationNumber() >= snes.getTolerances()[3]
        set_reason(snes, Reason.DIVERGED_MAX_IT if is_last else Reason.ITERATING)

    def _aim_lower(self, norm: float, excess: float) -> None:
        self._lowered_target, self._refusals = norm / excess, self._refusals + 1
        if excess > STOPPING.gross_excess and self._error_per_rtol > 1:
            self._log.note("tolerance", "snes_rtol now bounds each field's error itself, as |F| is a poor guide")
            self._error_per_rtol = 1.0
        if self._refusals > 1:
            self._solve_accurately("convergence was refused twice")
