"""Set the SNES's reason: PETSc's test or the noise proposes an end, and the backward error and the refusals decide."""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from firedrake_kacanov.backend.versions import set_reason
from firedrake_kacanov.convergence.backward_error import Excess, backward_excess, ratio, worst
from firedrake_kacanov.convergence.runaway import has_run_away
from firedrake_kacanov.convergence.step_tolerance import PETSC_STOL, StepTolerance
from firedrake_kacanov.convergence.zero_fields import with_zero_fields
from firedrake_kacanov.core.failure import Reason
from firedrake_kacanov.core.iterates import Move, Point
from firedrake_kacanov.core.log import Log
from firedrake_kacanov.core.noise import SHORT_STEP, Measurement, Noise
from firedrake_kacanov.linear.directions import Directions


@dataclass(frozen=True)
class StoppingLimits:
    """The error that ``snes_rtol`` allows, and how far the next correction is trusted."""

    #: A field's allowed relative error is this times snes_rtol, as the error falls more slowly than the residual.
    error_per_rtol: float = 100.0
    #: After an error this many times the allowed one, |F| is a poor guide, and snes_rtol bounds the error itself.
    gross_excess: float = 1e3
    #: Above this relative error, a multigrid of our choice is held to snes_rtol itself.
    hidden_error: float = 1e-6
    #: A step has stalled if |F_new| / |F_old| is above this.
    stalled: float = 0.5
    #: A short Newton step that raises |F| shows the linear solver's noise, if the backward error is under this.
    solver_noise: float = 1e-8
    #: The operator gives the next correction only if it was assembled within this fraction of u.
    operator_reach: float = 0.1
    #: The factor by which a correction may exceed the one that a sample of the noise gets.
    noise_margin: float = 100.0


STOPPING = StoppingLimits()
_EPSILON = np.finfo(float).eps


class Refusal(NamedTuple):
    """An error that is too large, and what showed it."""

    excess: Excess
    measure: str


class Stopping:
    """The test of one solve. With ``can_recover``, another strategy may follow an iterate that has run away."""

    def __init__(self, snes: PETSc.SNES, directions: Directions, noise: Noise, step_tolerance: StepTolerance,
                 is_affine: bool, can_recover: bool, log: Log) -> None:
        self._snes, self._directions, self._noise, self._step_tolerance = snes, directions, noise, step_tolerance
        self._residual, self._linear, self._log = directions.residual, directions.linear, log
        self._sizes = directions.residual.scaling.field_maxima
        self._is_affine, self._can_recover = is_affine, can_recover
        self._error_per_rtol, self._refusals = STOPPING.error_per_rtol, 0
        self._guess: Point
        self._points: deque[Point] = deque(maxlen=3)
        #: Whether the last iterate has diverged along a null vector, and its method is to stop there.
        self.has_run_away = False
        #: Whether the last residual was down to the noise, and the tolerances let the solve go on.
        self.is_at_noise = False

    def test_guess(self, point: Point) -> None:
        self._guess = self._directions.tolerances.first = self.jump_to(point)
        self._snes.converged(0, self._residual.vectors.norm(point.x), 0.0, point.plain_norm)

    def begin_again(self, point: Point) -> None:
        """After a step off an unstable root. A guess that was that root gives ``snes_rtol`` no residual to go by."""
        if point.plain_norm > self._guess.plain_norm:
            self.test_guess(point)
            self.go_on()

    def jump_to(self, point: Point) -> Point:
        """Record and return a method's start. The way there is no step, and says nothing of the error or the noise."""
        self._points.extend([point] * 3)
        return point

    def note(self, move: Move) -> Point:
        """Record a move's end, whether or not it counts as a step, and return it."""
        self._points.append(move.point)
        return move.point

    def test(self, move: Move, bounds_motion: float) -> Point:
        """Set the reason after a step, and return the point that it holds for.

        The bounds have since carried u by ``bounds_motion`` times its size.
        """
        point, reason = self._test(move, bounds_motion), self._snes.getConvergedReason()
        if reason > 0 and reason != Reason.CONVERGED_ITS and self._has_hidden_error(point):
            self._withhold("a correction that is solved down to rounding shows an error")
            self._linear.solve_to_rounding()
        return point

    def _has_hidden_error(self, point: Point) -> bool:
        """Multigrid can be blind to a weakly held region, so it must leave no more error than factors would."""
        if not (self._linear.may_hide_errors and point.norm):
            return False
        rtol = max(self._snes.getTolerances()[0], point.plain_norm / (self._guess.plain_norm or math.inf))
        tolerance = max(rtol, min(STOPPING.error_per_rtol * rtol, STOPPING.hidden_error))
        return bool(self._too_large(self._linear.exact_estimate, point, tolerance * self._sizes(point.x), None))

    def _test(self, move: Move, bounds_motion: float) -> Point:
        snes, point = self._snes, self.note(move)
        rtol, atol, stol, _ = snes.getTolerances()
        noise, is_within_stol = self._propose(move)
        reason = snes.getConvergedReason()
        self.has_run_away, self.is_at_noise = False, bool(noise) and reason <= 0
        if reason <= 0 or reason == Reason.CONVERGED_ITS or snes.getConvergenceTest():
            return point
        if move.stage and move.stage.tau < 1:
            self._withhold("the data are not yet fully applied")
        elif move.is_provisional:
            self._withhold("the time step is too short to show the error")
        elif bounds_motion > max(rtol, stol):
            self._withhold(f"the bounds have just moved u by {bounds_motion:.1e} of its size")
        elif point.plain_norm < atol or not point.plain_norm:
            pass
        elif self._directions.operator.state is None:
            self._withhold("this guess meets snes_rtol, and one step is needed to estimate its error")
        elif has_run_away(self._residual, self._noise, self._guess, point, move.is_settled or bool(noise),
                          self._directions.problem.boundary_sizes):
            self._withhold("u has diverged along a null vector")
            self.has_run_away = bool(noise) or not self._can_recover
            if not self._can_recover:
                set_reason(snes, Reason.DIVERGED_DTOL)
        elif is_within_stol and reason == Reason.CONVERGED_SNORM_RELATIVE:
            pass
        else:
            return self._verified(move, noise, is_within_stol)
        return point

    def go_on(self) -> None:
        """Take back the reason, which is a failure if no step is left."""
        is_last = self._snes.getIterationNumber() >= self._snes.getTolerances()[3]
        set_reason(self._snes, Reason.DIVERGED_MAX_IT if is_last else Reason.ITERATING)

    def _propose(self, move: Move) -> tuple[Measurement | None, bool]:
        """Run the SNES's test. Returns the noise if that is reached, and whether the user's ``snes_stol`` is."""
        snes, point = self._snes, move.point
        iteration, size = snes.getIterationNumber(), self._residual.vectors.norm(point.x)
        is_within_stol = move.is_settled and move.length < self._step_tolerance.stol * size
        length = move.length if is_within_stol else max(move.length, snes.getTolerances()[2] * size)
        may_be_noise = self._step_tolerance.is_tested and (self._is_stalled or move.length < SHORT_STEP * size)
        is_met = point.plain_norm <= snes.getTolerances()[0] * self._guess.plain_norm
        noise = self._noise_at(move) if may_be_noise and not is_met else None
        if noise is None or snes.getConvergenceTest():
            snes.converged(iteration, size, move.length if noise else length, point.plain_norm)
        else:
            # PETSc's test has no notion of noise, so it is told of a zero step or, if it ignores steps, of a zero
            # residual. With snes_stol 0 and snes_rtol below machine epsilon, the noise ends no solve.
            rtol, _, stol, _ = snes.getTolerances()
            snes.converged(iteration, size or 1.0, 0.0, point.plain_norm if stol or rtol < _EPSILON else 0.0)
        return noise, is_within_stol

    @property
    def _is_stalled(self) -> bool:
        return self._points[-1].plain_norm > STOPPING.stalled * self._points[-2].plain_norm

    def _noise_at(self, move: Move) -> Measurement | None:
        if self._directions.operator.state is None:
            return None
        point, last = move.point, self._points[-2]
        if noise := self._noise.reached(point, step := point.x - last.x, self._is_stalled):
            return noise
        # The factors of a singular or badly scaled matrix can add more rounding to a step than F has of its own.
        has_risen = move.blend == move.delta == 1 and not move.is_transient and point.norm > last.norm
        is_solved = (has_risen and (self._sizes(step) <= SHORT_STEP * self._sizes(point.x)).all()
                     and backward_excess(self._residual, point, STOPPING.solver_noise).ratio <= 1)
        return Measurement(np.abs(point.f), []) if is_solved else None

    def _verified(self, move: Move, noise: Measurement | None, is_within_stol: bool) -> Point:
        """The move's end, or that with its vanishing fields at zero if only this passes."""
        point, last = move.point, self._points[-2]
        if not (refusal := self._refusal(move, point, noise)):
            return point
        if not noise and (noise := self._noise_at(move)):
            if not (refusal := self._refusal(move, point, noise)):
                return point
        sizes, steps, guesses = map(self._sizes, (point.x, point.x - last.x, self._guess.x))
        suspects = (sizes > 0) & (sizes < np.maximum(steps / STOPPING.operator_reach, SHORT_STEP * guesses))
        if (zeroed := with_zero_fields(self._residual, point, suspects)) is not point:
            if not (zeroed.plain_norm and self._refusal(move, zeroed, noise)):
                self._log.note("convergence", "a field is set to zero, which solves the equations as well")
                return zeroed
        if is_within_stol:
            set_reason(self._snes, Reason.CONVERGED_SNORM_RELATIVE)
            return point
        excess, measure = refusal
        name = self._directions.problem.field_name(excess.field)
        self._withhold(f"{measure} in {name} is {excess.ratio:.2g} times the allowed one")
        self._aim_lower(point, excess.ratio)
        return point

    def _refusal(self, move: Move, point: Point, noise: Measurement | None) -> Refusal | None:
        rtol = self._snes.getTolerances()[0]
        tolerance = max(self._error_per_rtol * rtol, PETSC_STOL if noise else 0.0)
        if not (excess := backward_excess(self._residual, point, tolerance, noise.level if noise else 0.0)).ratio <= 1:
            return Refusal(excess, "a row's residual")
        sizes, linear = self._sizes(point.x), self._linear
        if linear.may_hide_errors:
            # The next correction is then found more exactly, once all else has passed.
            return None
        # A linear problem's full step is as accurate as its linear solver, which the rows have just confirmed.
        if self._is_affine and move.delta == 1 and self._directions.operator.active is None:
            return None
        step = self._sizes(move.point.x - self._points[-2].x)
        if move.blend == move.delta == 1:
            # Newton's steps shrink at least as fast as they have so far, with a margin of ten.
            step = step * np.minimum(10 * ratio(step, self._sizes(self._points[-2].x - self._points[-3].x)), 1.0)
        reach = self._sizes(point.x - self._directions.operator.state)
        if not (noise or self._is_affine) and (reach > STOPPING.operator_reach * sizes)[sizes > 0].any():
            excess = worst(ratio(reach, tolerance * sizes) * (sizes > 0))
            return Refusal(excess, "the last step") if excess.ratio > 1 else None
        if move.delta > 0.5 and (step <= tolerance * sizes).all():
            return None
        return self._too_large(linear.estimate, point, tolerance * sizes, noise)

    def _too_large(self, solve: Callable[[np.ndarray], np.ndarray], point: Point, allowed: np.ndarray,
                   noise: Measurement | None) -> Refusal | None:
        """Whether the next correction exceeds ``allowed`` in some field, and also what the noise would cause."""
        correction, samples = self._sizes(solve(point.f)), list(noise.samples if noise else ())
        while (excess := worst(ratio(correction, allowed))).ratio > 1 and samples:
            allowed = allowed + STOPPING.noise_margin * np.nan_to_num(self._sizes(solve(samples.pop())), posinf=0.0)
        return None if excess.ratio <= 1 else Refusal(excess, "the next correction")

    def _withhold(self, why: str) -> None:
        self._log.note("convergence", f"withheld, as {why}")
        self.go_on()

    def _aim_lower(self, point: Point, excess: float) -> None:
        """Make the next linear solves accurate enough to remove the excess."""
        self._refusals += 1
        self._directions.tolerances.lowered_target = point.norm / excess
        if STOPPING.gross_excess < excess < math.inf and self._error_per_rtol > 1:
            self._log.note("tolerance", "snes_rtol now bounds each field's error itself, as |F| is a poor guide")
            self._error_per_rtol = 1.0
        if self._refusals > 1:
            self._linear.policy.solve_accurately("convergence was refused twice")
