"""From a direction to an accepted step: which line to follow, and how far."""

import math

import numpy as np

from firedrake_kacanov.adapter.problem import UserProblem
from firedrake_kacanov.snes import failure
from firedrake_kacanov.snes.conjugate import Conjugate
from firedrake_kacanov.snes.failure import Failure
from firedrake_kacanov.snes.guard import Guard
from firedrake_kacanov.snes.moves import Direction, Move
from firedrake_kacanov.snes.residual import Point, ResidualLine
from firedrake_kacanov.snes.rules import Rule
from firedrake_kacanov.snes.system import System
from firedrake_kacanov.snes.vectors import Vectors
from firedrake_kacanov.steps.acceptance import clip

# Below this fraction of the iterate, a failed search means only that the slope is noise.
_NEGLIGIBLE = 1e-8
# Constraints count as met once they do less than this share of a step's work.
_CONSTRAINT_WORK = 1e-8


class Search:
    """The line searches of one strategy. A ``guard`` steps in where the slope belongs to no energy."""

    def __init__(self, system: System, guard: Guard | None) -> None:
        self._system, self._guard = system, guard
        self._conjugate = Conjugate(system.vectors) if "cg" in system.options.accelerations else None
        self._is_indefinite = False

    def step(self, direction: Direction, rule: Rule) -> Move | Failure:
        system = self._system
        if (delta := self._fixed_delta(direction)) is not None:
            line = system.line(direction.start, direction.rho)
            is_settled = system.stopping.has_settled(line, max(delta, 1.0) * direction.length)
            if line.point(delta).is_finite:
                return self._move(direction, line, delta, is_settled)
            if system.options.has_fixed_step or system.is_linear:
                return failure.STEP_NOT_FINITE

        line = system.line(*self._with_multipliers_updated(direction))
        if system.stopping.has_settled(line, direction.length) and line.point(1.0).is_finite:
            return self._move(direction, line, 1.0, is_settled=True)
        line = self._descent_line(direction, line)
        delta = None
        if line.initial_slope > 0:
            delta = self._guard.choose(line, rule, direction.structure.has_energy) if self._guard else rule(line)
        self.forget_directions()
        if delta is None:
            return self._without_search(direction, line)
        if self._conjugate and self._has_energy(direction):
            self._conjugate.remember(line.start.f, line.direction)
        return self._move(direction, line, delta)

    def forget_directions(self) -> None:
        if self._conjugate:
            self._conjugate.restart()

    def _fixed_delta(self, direction: Direction) -> float | None:
        """The step size, where it is not for a rule to choose."""
        system, options = self._system, self._system.options
        if options.damping == "constant" and not system.problem.is_posed_as_linear:
            return clip(options.delta, *options.delta_range)
        if options.damping == "none" or system.is_linear:
            return 1.0
        if system.snes.getIterationNumber() > 0:
            return None
        return 1.0 if awaits_full_step(system.problem, system.vectors, direction.start, direction.rho) else None

    def _with_multipliers_updated(self, direction: Direction) -> tuple[Point, np.ndarray]:
        """Give the multipliers their full step, which leaves a minimisation in the other fields."""
        fields = self._system.fields
        if fields.has_multipliers:
            start = self._system.residual.along(direction.start, direction.rho * fields.multiplier, 1.0)
            if start.is_finite:
                return start, direction.rho * ~fields.multiplier
        return direction.start, direction.rho

    def _descent_line(self, direction: Direction, line: ResidualLine) -> ResidualLine:
        start, rho = line.start, line.direction
        if line.initial_slope > 0:
            conjugate = self._conjugate.direction(start.f, rho) if self._conjugate and direction.blend < 1 else rho
            # Bounds may cut a conjugate direction until it is no longer downhill.
            bent = line if conjugate is rho else self._system.line(start, conjugate)
            return bent if bent.initial_slope > 0 else line
        if self._has_energy(direction):
            if self._is_negligible(line) or (direction.blend > 0 and not self._is_indefinite):
                return line
            # Even A is indefinite. Go for a saddle if one is near, as for a wave; otherwise turn downhill.
            self._is_indefinite = True
            if not line.point(1.0).norm < start.norm / 2:
                return self._system.line(start, -rho)
        # With no energy to descend, follow the residual's component along its first value.
        return ResidualLine(self._system.residual, start, rho, start.f)

    def _without_search(self, direction: Direction, line: ResidualLine) -> Move | Failure:
        """The rule has found no step. That is no failure if the slope is only noise."""
        system = self._system
        may_be_noise = system.fields.has_multipliers or not system.stopping.is_tested
        if may_be_noise and self._is_negligible(line) and line.point(1.0).is_finite:
            return self._move(direction, line, 1.0)
        if self._guard and self._guard.is_unbounded:
            return failure.ENERGY_UNBOUNDED
        shortest = system.options.delta_range[0]
        return failure.no_acceptable_step(shortest, math.isnan(line.slope(shortest)), bool(system.options.alpha))

    def _move(self, direction: Direction, line: ResidualLine, delta: float, is_settled: bool = False) -> Move:
        return Move(self._system.checks.after(line, delta), delta, line.decay(delta), direction.blend,
                    max(delta, 1.0) * direction.length, is_settled, self._has_energy(direction))

    def _has_energy(self, direction: Direction) -> bool:
        return direction.structure.has_energy and not (self._guard and self._guard.is_unbounded)

    def _is_negligible(self, line: ResidualLine) -> bool:
        norm = self._system.vectors.norm
        return norm(line.direction) <= _NEGLIGIBLE * norm(line.start.x)


def awaits_full_step(problem: UserProblem, vectors: Vectors, start: Point, rho: np.ndarray) -> bool:
    """Whether boundary values or constraints are unmet; until they hold, the slope means little."""
    if problem.has_equation_bcs:
        return True
    if not problem.lifts_boundary_values and not problem.fields.has_multipliers:
        return False
    work = abs(start.f * rho)
    unmet, total = vectors.sum([work[~problem.fields.primal].sum(), work.sum()])
    return bool(unmet > _CONSTRAINT_WORK * total or (problem.lifts_boundary_values and unmet > 0))
