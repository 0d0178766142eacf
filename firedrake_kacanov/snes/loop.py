"""The loop: a strategy steps, and the SNES's hooks, monitors and test see each iterate."""

import dataclasses
from collections.abc import Callable
from typing import Protocol

from firedrake_kacanov.adapter import capi
from firedrake_kacanov.history import Record, Step
from firedrake_kacanov.snes import failure
from firedrake_kacanov.snes.failure import Failure, Reason
from firedrake_kacanov.snes.moves import Guess, Move
from firedrake_kacanov.snes.residual import Point
from firedrake_kacanov.snes.system import System
from firedrake_kacanov.snes.vectors import entries, fill

# A relative change in F at one point that no rounding in a callback's own solve explains.
_CHANGED = 1e-3


class Strategy(Protocol):
    """A way to step towards the solution. One is made for each solve, from the System and a Guess."""

    def step(self, point: Point) -> Move | Failure: ...


MakeStrategy = Callable[[System, Guess], Strategy]


class Loop:
    """One solve. The SNES's solution vector always holds the last accepted iterate."""

    def __init__(self, system: System) -> None:
        self._system, self._snes = system, system.snes
        self._counted = self._counts()
        self._best: Point | None = None

    def run(self, make_strategy: MakeStrategy, guess: Guess) -> Failure | None:
        system, snes, point = self._system, self._snes, guess.point
        record = Record.start(snes, point.norm)
        if not point.is_finite:
            fill(snes.getFunction()[0], point.f)
            snes.setFunctionNorm(float("inf"))
            return failure.RESIDUAL_NOT_FINITE
        self._publish(point, 0)
        system.stopping.test_guess(point)
        point = self._monitor(point, 0)

        strategy = make_strategy(system, guess)
        while not snes.getConvergedReason():
            start = self._after_hooks(point)
            if isinstance(start, Failure):
                return start
            move = strategy.step(start) if start.norm else Move(start, decay=0.0, length=0.0, is_settled=True)
            if isinstance(move, Failure):
                if not (retry := self._second_chance(start, move)):
                    return move
                strategy, move = make_strategy(system, Guess(retry)), Move(retry, delta=0.0, decay=0.0)
            point = self._accept(move, record)
        reason = snes.getConvergedReason()
        return failure.stopped_by_test(reason, record.residuals, system.options.damping) if reason < 0 else None

    def keep_best(self) -> None:
        """After a failure, leave the iterate with the least residual."""
        if self._best:
            self._publish(self._system.residual.revisit(self._best), self._snes.getIterationNumber())

    def _after_hooks(self, point: Point) -> Point | Failure:
        """The user's update function and nonlinear preconditioner may move the iterate, or change F."""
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
        return self._system.residual.at(entries(x)) if update or snes.hasNPC() else point

    def _second_chance(self, point: Point, fault: Failure) -> Point | None:
        """The point to go on from, if a monitor has changed F under the step or ``snes_max_fail`` allows."""
        now = self._system.residual.at(point.x)
        if now.is_finite and self._system.vectors.norm(now.f - point.f) > _CHANGED * point.norm:
            return now
        if fault.reason != Reason.DIVERGED_LINE_SEARCH:
            return None
        capi.step_failures.add(self._snes, 1)
        return now if self._snes.getStepFailures() < self._snes.getMaxStepFailures() else None

    def _accept(self, move: Move, record: Record) -> Point:
        system, snes = self._system, self._snes
        if system.problem.has_jacobian_callbacks and move.point.norm <= system.stopping.target:
            # What such a callback refreshes may be part of F, and is a step behind.
            system.problem.prepare_jacobian(fill(system.vectors.state, move.point.x))
            move = dataclasses.replace(move, point=system.residual.at(move.point.x))
        point = move.point
        fill(snes.getSolutionUpdate(), snes.getSolution().array_r - point.x)
        self._publish(point, len(record.steps) + 1)
        system.stopping.test(move)
        trials, linear_iterations = self._work()
        step = Step(point.norm, move.delta, move.decay, move.blend, trials, linear_iterations,
                    move.strategy or system.options.damping)
        record.add(snes, step, system.options.monitor)
        return self._monitor(point, linear_iterations)

    def _publish(self, point: Point, iteration: int) -> None:
        snes = self._snes
        fill(snes.getSolution(), point.x)
        fill(snes.getFunction()[0], point.unprojected)
        snes.setIterationNumber(iteration)
        snes.setFunctionNorm(point.norm)
        self._system.problem.set_state(point.x)

    def _monitor(self, point: Point, linear_iterations: int) -> Point:
        # The stopping test may have evaluated F elsewhere, and Firedrake assembles into the SNES's own vector.
        snes, point = self._snes, self._system.residual.revisit(point)
        self._publish(point, snes.getIterationNumber())
        if not self._best or point.norm <= self._best.norm:
            self._best = point
        snes.logConvergenceHistory(point.norm, linear_iterations)
        snes.monitor(snes.getIterationNumber(), point.norm)
        return point

    def _counts(self) -> tuple[int, int]:
        return self._snes.getFunctionEvaluations(), self._snes.getLinearSolveIterations()

    def _work(self) -> tuple[int, int]:
        """The residuals and linear iterations since this was last asked."""
        before, self._counted = self._counted, self._counts()
        return self._counted[0] - before[0], self._counted[1] - before[1]
