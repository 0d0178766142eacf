"""From a direction to an accepted step: which line to follow, and how far."""

import math

import numpy as np
from petsc4py import PETSc

from firedrake_kacanov.backend.user import UserProblem
from firedrake_kacanov.convergence.step_tolerance import StepTolerance
from firedrake_kacanov.core import failure
from firedrake_kacanov.core.failure import Failure
from firedrake_kacanov.core.iterates import Direction, Move, Point
from firedrake_kacanov.core.line import ResidualLine, clip
from firedrake_kacanov.core.vectors import Vectors
from firedrake_kacanov.forms.fields import Fields
from firedrake_kacanov.options import Options
from firedrake_kacanov.search.damping import Rule
from firedrake_kacanov.search.lines import Lines
from firedrake_kacanov.search.safeguards import Guard

# Constraints count as met once they do less than this fraction of a step's work.
_CONSTRAINT_WORK = 1e-8
# Where the slope is noise, the full step is taken unless it raises |F| by this factor.
_NOISY_GROWTH = 2.0


class FixedSteps:
    """Every step of a fixed damping or a linear problem, and a first step that has to impose constraints."""

    def __init__(self, snes: PETSc.SNES, problem: UserProblem, vectors: Vectors, options: Options,
                 is_linear: bool) -> None:
        self._snes, self._problem, self._vectors, self._options = snes, problem, vectors, options
        self._is_linear = is_linear
        #: Whether such a step may not be shortened even to stay in the law's domain.
        self.are_binding = options.has_fixed_step or is_linear

    def delta(self, direction: Direction) -> float | None:
        options = self._options
        if options.damping == "constant" and not self._problem.is_posed_as_linear:
            return clip(options.delta, *options.delta_range)
        if options.damping == "none" or self._is_linear:
            return 1.0
        if self._snes.getIterationNumber() > 0:
            return None
        return 1.0 if awaits_full_step(self._problem, self._vectors, direction.start, direction.rho) else None


class Search:
    """The line searches of one strategy. A ``guard`` steps in where the slope belongs to no energy."""

    def __init__(self, lines: Lines, step_tolerance: StepTolerance, fixed: FixedSteps, fields: Fields, options: Options,
                 rule: Rule, guard: Guard | None) -> None:
        self._lines, self._step_tolerance, self._fixed, self._fields = lines, step_tolerance, fixed, fields
        self._options, self.rule, self.guard = options, rule, guard
        self._conjugate = Conjugate(lines.residual.vectors) if "cg" in options.accelerations else None
        self._is_indefinite = False

    def step(self, direction: Direction, stops_at_full_step: bool = False) -> Move | Failure:
        """With ``stops_at_full_step``, the rule is not asked to go beyond one that is still downhill."""
        lines, step_tolerance = self._lines, self._step_tolerance
        if (delta := self._fixed.delta(direction)) is not None:
            line = lines.along(direction.start, direction.rho)
            is_settled = step_tolerance.has_settled(line, max(delta, 1.0) * direction.length)
            if line.point(delta).is_finite:
                return self._move(direction, line, delta, is_settled)
            if self._fixed.are_binding:
                return failure.STEP_NOT_FINITE

        line = lines.along(*self._with_multipliers_updated(direction))
        if step_tolerance.has_settled(line, direction.length) and line.point(1.0).is_finite:
            return self._move(direction, line, 1.0, is_settled=True)
        is_noisy = self.guard and self._allows_full_step and lines.has_noisy_slope(line)
        if is_noisy and line.point(1.0).norm < _NOISY_GROWTH * line.start.norm:
            return self._move(direction, line, 1.0)
        line = self._descent_line(direction, line)
        delta, rule = None, self._up_to_full_step if stops_at_full_step else self.rule
        if line.initial_slope > 0:
            delta = self.guard.choose(line, rule, direction.has_energy) if self.guard else rule(line)
        self.forget_directions()
        if delta is None:
            return self._without_search(direction, line)
        if self._conjugate and self._has_energy(direction):
            self._conjugate.remember(line.start.f, line.direction)
        return self._move(direction, line, delta)

    def forget_directions(self) -> None:
        if self._conjugate:
            self._conjugate.restart()

    @property
    def _allows_full_step(self) -> bool:
        return self._lines.full_step == 1 and not self._options.alpha

    def _up_to_full_step(self, line: ResidualLine) -> float | None:
        return 1.0 if self._allows_full_step and line.slope(1.0) > 0 else self.rule(line)

    def _with_multipliers_updated(self, direction: Direction) -> tuple[Point, np.ndarray]:
        """Give the multipliers their full step, which leaves a minimisation in the other fields."""
        fields = self._fields
        if fields.has_multipliers:
            start = self._lines.residual.along(direction.start, direction.rho * fields.multiplier, 1.0)
            if start.is_finite:
                return start, direction.rho * ~fields.multiplier
        return direction.start, direction.rho

    def _descent_line(self, direction: Direction, line: ResidualLine) -> ResidualLine:
        """``line``, or one to follow in its place: bent by conjugation, turned downhill, or with another slope."""
        start, rho = line.start, line.direction
        if line.initial_slope > 0:
            conjugate = self._conjugate.direction(start.f, rho) if self._conjugate and direction.blend < 1 else rho
            # Bounds may cut a conjugate direction until it is no longer downhill.
            bent = line if conjugate is rho else self._lines.along(start, conjugate)
            return bent if bent.initial_slope > 0 else line
        if self._has_energy(direction):
            if (direction.blend > 0 and not self._is_indefinite) or self._lines.has_noisy_slope(line):
                return line
            # Even A is indefinite. Go for a saddle if one is near, as for a wave; otherwise turn downhill.
            self._is_indefinite = True
            if not line.point(1.0).norm < start.norm / 2:
                return self._lines.along(start, -rho)
        # With no energy to descend, follow the residual's component along its first value.
        return self._lines.along_residual(start, rho)

    def _without_search(self, direction: Direction, line: ResidualLine) -> Move | Failure:
        """The rule has found no step. That is no failure if the slope is only noise."""
        if move := self._lines.full_step_on_noise(direction):
            return move
        # The multipliers' own step may have left nothing but noise.
        if self._fields.has_multipliers and self._lines.has_noisy_slope(line) and line.point(1.0).is_finite:
            return self._move(direction, line, 1.0)
        if self.guard and self.guard.is_unbounded:
            return failure.ENERGY_UNBOUNDED
        shortest = self._options.delta_range[0]
        return failure.no_acceptable_step(shortest, math.isnan(line.slope(shortest)), bool(self._options.alpha))

    def _move(self, direction: Direction, line: ResidualLine, delta: float, is_settled: bool = False) -> Move:
        return self._lines.move(direction, line, delta, is_settled, self._has_energy(direction))

    def _has_energy(self, direction: Direction) -> bool:
        return direction.has_energy and not (self.guard and self.guard.is_unbounded)


def awaits_full_step(problem: UserProblem, vectors: Vectors, start: Point, rho: np.ndarray) -> bool:
    """Whether boundary values or constraints are unmet; until they hold, the slope means little."""
    if problem.has_equation_bcs:
        return True
    if not problem.lifts_boundary_values and not problem.fields.has_multipliers:
        return False
    work = abs(start.f * rho)
    unmet, total = vectors.sum([work[~problem.fields.primal].sum(), work.sum()])
    return bool(unmet > _CONSTRAINT_WORK * total or (problem.lifts_boundary_values and unmet > 0))


class Conjugate:
    """Add to each direction the multiple of the last that makes the two conjugate.

    This is Hestenes and Stiefel's formula, which needs neither a fixed preconditioner nor an exact
    line search, and vanishes for a Newton direction on a quadratic energy.
    """

    def __init__(self, vectors: Vectors) -> None:
        self._vectors = vectors
        self._last: tuple[np.ndarray, np.ndarray] | None = None

    def restart(self) -> None:
        self._last = None

    def remember(self, f: np.ndarray, direction: np.ndarray) -> None:
        self._last = f, direction

    def direction(self, f: np.ndarray, rho: np.ndarray) -> np.ndarray:
        """The conjugate direction, or ``rho`` itself where a restart is due."""
        if self._last is None:
            return rho
        last_f, last = self._last
        f_rho, f_last, last_f_rho, last_f_last = (self._vectors.dot(a, b) for a in (f, last_f) for b in (rho, last))
        if not (last_f_last - f_last) * f_rho > 0:
            return rho
        beta = (f_rho - last_f_rho) / (last_f_last - f_last)
        # Powell's test: residuals far from orthogonal mean the energy is far from quadratic.
        if not beta > 0 or abs(last_f_rho) > abs(f_rho) or abs(beta * f_last) > 0.5 * abs(f_rho):
            return rho
        return rho + beta * last
