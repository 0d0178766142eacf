"""The loop: a method steps, and the SNES's hooks, monitors and test see each iterate."""

import math
from collections.abc import Callable
from dataclasses import replace

from firedrake_kacanov.backend import structs
from firedrake_kacanov.core import failure
from firedrake_kacanov.core.failure import Failure, Reason
from firedrake_kacanov.core.iterates import Guess, Move, Point, Stage, Steps, advance
from firedrake_kacanov.core.vectors import entries, fill
from firedrake_kacanov.diagnosis.examination import Examination
from firedrake_kacanov.history import Step
from firedrake_kacanov.methods.problem import Problem

# A relative change in F at one point that no rounding in a callback's own solve explains.
_CHANGED = 1e-3


class Loop:
    """One solve. The SNES's solution vector always holds the last accepted iterate."""

    def __init__(self, problem: Problem, examination: Examination) -> None:
        self._snes, self._user, self._bounds = problem.snes, problem.user, problem.bounds
        self._residual, self._directions = problem.residual, problem.directions
        self._stopping, self._damping, self._log = problem.stopping, problem.options.damping, problem.log
        self._examination, self._counted, self._published = examination, (0, 0), (0, 0)
        self._step_failures = 0

    def run(self, method: Callable[[Guess], Steps], review: Callable[[Point], Failure | Steps | None], guess: Guess,
            between_steps: Callable[[], None]) -> Failure | None:
        """``review`` may refuse a root that has converged, or give further steps."""
        self._counted = self._counts()
        snes, record = self._snes, self._log.record
        point, _ = self._within_bounds(guess.point)
        record.initial_residual = point.plain_norm
        if not point.is_finite:
            fill(snes.getFunction()[0], point.f)
            snes.setFunctionNorm(math.inf)
            return failure.GUESS_NOT_FINITE
        self._publish(point, 0)
        self._stopping.test_guess(point)
        point, steps = self._monitor(point, 0), None
        while True:
            if isinstance(verdict := self._reviewed(review, point), Failure):
                return verdict
            if snes.getConvergedReason():
                break
            steps = verdict or steps
            between_steps()
            if isinstance(start := self._after_hooks(point), Failure):
                return start
            if start.norm or verdict:
                steps = steps or method(replace(guess, point=start))
                move = advance(steps, start)
            else:
                # Only a test that skips a zero residual gets here. The KSP is then set up, as under newtonls.
                self._directions.at(start, self._directions.derivative)
                move = Move(start, decay=0.0, length=0.0, is_settled=True)
            if isinstance(move, Failure):
                if not (retry := self._second_chance(start, move)):
                    return move
                guess, steps, move = Guess(retry), None, Move(retry, delta=0.0, decay=0.0)
            point = self._accept(move)
        reason = snes.getConvergedReason()
        if self._stopping.has_run_away and reason == Reason.DIVERGED_DTOL:
            return failure.RAN_AWAY
        return failure.stopped_by_test(reason, record.residuals, self._damping) if reason < 0 else None

    def leave(self, point: Point) -> None:
        """After a failure, put this in place of the last iterate."""
        self._publish(self._residual.revisit(point), self._snes.getIterationNumber())

    def _reviewed(self, review: Callable[[Point], Failure | Steps | None], point: Point) -> Failure | Steps | None:
        """The verdict on an iterate that has converged. Further steps take the reason back."""
        if (reason := self._snes.getConvergedReason()) <= 0 or reason == Reason.CONVERGED_ITS:
            return None
        verdict = review(point)
        if self._counts() != self._published:
            self.leave(point)
        if verdict and not isinstance(verdict, Failure):
            self._stopping.go_on()
        return verdict

    def _after_hooks(self, point: Point) -> Point | Failure:
        """The user's update function and nonlinear preconditioner may move the iterate, or change F or the bounds."""
        snes, x = self._snes, self._snes.getSolution()
        if update := snes.getUpdate():
            function, args, kwargs = update
            function(snes, snes.getIterationNumber(), *args, **kwargs)
        if snes.hasNPC():
            snes.getNPC().solve(snes.getRhs() or None, x)
            reason = snes.getNPC().getConvergedReason()
            if reason < 0 and reason not in (Reason.DIVERGED_MAX_IT, Reason.DIVERGED_TR_DELTA):
                fill(x, point.x)
                return failure.PRECONDITIONER_FAILED
        return self._within_bounds(self._residual.at(entries(x)) if update or snes.hasNPC() else point)[0]

    def _within_bounds(self, point: Point) -> tuple[Point, float]:
        """``point`` under the bounds as they are now, and the fraction of its size by which they have carried it."""
        if not self._bounds or (x := self._bounds.follow((point := self._residual.revisit(point)).x)) is None:
            return point, 0.0
        self._log.note("bounds", "changed, and read again")
        norm = self._residual.vectors.norm
        return self._residual.at(x), norm(x - point.x) / (max(norm(x), norm(point.x)) or 1.0)

    def _second_chance(self, point: Point, fault: Failure) -> Point | None:
        """The point to go on from, if a monitor has changed F under the step or ``snes_max_fail`` allows."""
        snes, now = self._snes, self._residual.at(point.x)
        if now.is_finite and self._residual.scaling.norm(now.f - point.f) > _CHANGED * point.norm:
            self._log.note("strategy", "begun again, as F has changed")
            return now
        if fault.reason != Reason.DIVERGED_LINE_SEARCH:
            return None
        structs.step_failures.add(snes, 1)
        self._step_failures += 1
        if self._step_failures >= snes.getMaxStepFailures():
            return None
        self._log.note("strategy", "begun again, as snes_max_fail allows")
        return now

    def _accept(self, move: Move) -> Point:
        snes, point = self._snes, move.point
        if self._user.has_jacobian_callbacks and point.norm <= self._directions.tolerances.target(point):
            # What such a callback refreshes may be part of F, and is a step behind.
            self._user.prepare_jacobian(fill(self._residual.vectors.state, point.x))
            point = self._residual.at(point.x)
        point, bounds_motion = self._within_bounds(point)
        fill(snes.getSolutionUpdate(), snes.getSolution().array_r - point.x)
        self._publish(point, len(self._log.record.steps) + 1)
        point = self._stopping.test(replace(move, point=point), bounds_motion)
        trials, linear_iterations = self._work()
        self._log.add(Step(point.plain_norm, move.delta, move.decay, move.blend, trials, linear_iterations,
                           move.strategy or self._damping))
        return self._monitor(point, linear_iterations, move.stage)

    def _publish(self, point: Point, iteration: int) -> None:
        snes = self._snes
        fill(snes.getSolution(), point.x)
        fill(snes.getFunction()[0], point.unprojected + self._residual.imbalance)
        snes.setIterationNumber(iteration)
        snes.setFunctionNorm(point.plain_norm)
        self._user.set_state(point.x)
        self._published = self._counts()

    def _monitor(self, point: Point, linear_iterations: int, stage: Stage | None = None) -> Point:
        # The stopping test may have evaluated F elsewhere, and Firedrake assembles into the SNES's own vector.
        snes, point = self._snes, self._residual.revisit(point)
        if self._counts() != self._published:
            self._publish(point, snes.getIterationNumber())
        self._examination.note(point, stage)
        snes.logConvergenceHistory(point.plain_norm, linear_iterations)
        snes.monitor(snes.getIterationNumber(), point.plain_norm)
        return point

    def _counts(self) -> tuple[int, int]:
        return self._snes.getFunctionEvaluations(), self._snes.getLinearSolveIterations()

    def _work(self) -> tuple[int, int]:
        """The residuals and linear iterations since this was last asked."""
        before, self._counted = self._counted, self._counts()
        return self._counted[0] - before[0], self._counted[1] - before[1]
