"""PETSc's convergence test, and the checks that keep it from passing an unsolved problem."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from petsc4py import PETSc

from firedrake_kacanov.adapter.vectors import Vectors
from firedrake_kacanov.adapter.versions import set_reason
from firedrake_kacanov.convergence.accuracy import Accuracy
from firedrake_kacanov.convergence.runaway import Runaway
from firedrake_kacanov.convergence.settling import PETSC_STOL, Settling
from firedrake_kacanov.diagnosis.failure import Reason
from firedrake_kacanov.diagnosis.log import Log
from firedrake_kacanov.iterates.moves import Move
from firedrake_kacanov.iterates.residual import Point


@dataclass(frozen=True)
class StoppingLimits:
    """The error that ``snes_rtol`` allows."""

    #: A field's allowed relative error is this times snes_rtol, as the error falls more slowly than the residual.
    error_per_rtol: float = 100.0
    #: After an error this many times the allowed one, |F| is a poor guide, and snes_rtol bounds the error itself.
    gross_excess: float = 1e3
    #: A step that has to leave no less of the residual than this is likely to be the last.
    last_contraction: float = 1e-3


STOPPING = StoppingLimits()


class Stopping:
    """Decides, for one solve, what the SNES's test is told and, given an ``accuracy``, whether to believe it."""

    def __init__(self, snes: PETSc.SNES, vectors: Vectors, settling: Settling, accuracy: Accuracy | None,
                 runaway: Runaway, stop_economies: Callable[[str], None], log: Log) -> None:
        self._snes, self._vectors, self._settling, self._log = snes, vectors, settling, log
        self._accuracy, self._runaway, self._stop_economies = accuracy, runaway, stop_economies
        self._error_per_rtol, self._refusals = STOPPING.error_per_rtol, 0
        self._lowered_target = math.inf
        self._first: Point | None = None
        #: Whether the solve has been ended for that reason.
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

    def note(self, move: Move) -> None:
        """Take a move, whether or not it counts as a step."""
        if self._accuracy:
            self._accuracy.note(move)

    def test(self, move: Move, bounds_motion: float) -> None:
        """Set the SNES's reason after a step, and after the bounds have carried u by this share of its size."""
        snes, point, accuracy = self._snes, move.point, self._accuracy
        rtol, _, stol, max_it = snes.getTolerances()
        self.note(move)
        iteration, xnorm = snes.getIterationNumber(), self._vectors.norm(point.x)
        length = move.length if move.is_settled else max(move.length, stol * xnorm)
        snes.converged(iteration, xnorm, length, point.plain_norm)
        reason, stol_is_chosen = snes.getConvergedReason(), self._settling.stol_is_chosen
        if reason <= 0 or reason == Reason.CONVERGED_ITS or snes.getConvergenceTest():
            return
        if move.remaining:
            return self._withhold("the data are not yet fully applied")
        if move.is_provisional:
            return self._withhold("the state is not yet known to be stable")
        if bounds_motion > max(rtol, stol):
            return self._withhold(f"the bounds have just moved u by {bounds_motion:.1e} of its size")
        assert self._first
        if reason != Reason.CONVERGED_FNORM_ABS and self._runaway.has_happened(point, self._first, move.is_settled):
            # Only the default has another strategy to turn to.
            self.has_run_away = not accuracy
            return self._withhold("u has run away along a free mode") if accuracy else set_reason(
                snes, Reason.DIVERGED_DTOL)
        is_relative = reason == Reason.CONVERGED_FNORM_RELATIVE or (
            reason == Reason.CONVERGED_SNORM_RELATIVE and not stol_is_chosen)
        if not (accuracy and is_relative):
            return
        if not accuracy.has_operator and point.norm and iteration < max_it:
            return self._withhold("a jump has met the tolerance, and only an operator can judge its error")
        tolerance = max(self._error_per_rtol * rtol, min(stol, PETSC_STOL) if move.is_settled else 0.0)
        if not (excess := accuracy.excess(move, tolerance)).ratio > 1:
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
            self._stop_economies("the rows that are left are too small for a norm of all the rows to see")
