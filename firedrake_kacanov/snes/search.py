"""From a direction to an accepted step: which line to follow, and how far."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from petsc4py import PETSc

from firedrake_kacanov.adapter.context import OperatorContext
from firedrake_kacanov.snes import failure
from firedrake_kacanov.snes.conjugate import Conjugate
from firedrake_kacanov.snes.convergence import Convergence
from firedrake_kacanov.snes.failure import Failure
from firedrake_kacanov.snes.iterate import Point, Residual, ResidualLine, with_entries
from firedrake_kacanov.snes.options import Options
from firedrake_kacanov.snes.probe import OperatorProbe
from firedrake_kacanov.snes.rules import StepRule
from firedrake_kacanov.steps.exact import runs_away
from firedrake_kacanov.steps.safeguard import ResidualSafeguard

# Below this fraction of the iterate, a failed search means only that the slope is noise.
_NEGLIGIBLE = 1e-8

#: Proposes a step for a line and a blend, in place of the line's minimum.
Shortcut = Callable[[ResidualLine, float], float | None]


@dataclass(frozen=True)
class Move:
    """An accepted step."""

    point: Point
    delta: float
    decay: float
    blend: float
    #: The length of the step, or of the undamped one if that is longer.
    length: float
    settled: bool = False

    @classmethod
    def along(cls, line: ResidualLine, delta: float, blend: float, length: float, settled: bool = False) -> "Move":
        return cls(line.point(delta), delta, line.decay(delta), blend, max(delta, 1.0) * length, settled)

    @classmethod
    def jump(cls, end: Point, length: float) -> "Move":
        """A step with no line, and so no known decay."""
        return cls(end, 1.0, math.nan, 0.0, length)


class Search:
    """The line searches of one solve."""

    def __init__(self, context: OperatorContext, options: Options, residual: Residual, probe: OperatorProbe,
                 convergence: Convergence) -> None:
        self._context, self._options, self._fields = context, options, context.fields
        self._residual, self._probe, self._convergence = residual, probe, convergence
        self.rule = StepRule(options, context.measures, context.operator.frozen, context.has_symbolic_derivative)
        self.safeguard = ResidualSafeguard()
        #: Whether the energy has been seen to fall without bound.
        self.ran_away = False
        self._is_indefinite = False
        self._conjugate = Conjugate() if "cg" in options.accelerations else None

    def line(self, start: Point, direction: PETSc.Vec) -> ResidualLine:
        signs = self._probe.signs
        test = direction if signs is None else with_entries(direction, signs * direction.array_r)
        # The default accepts one of its last two trials.
        return ResidualLine(self._residual, start, direction, test, kept=2 if self._options.damping == "auto" else 4)

    def forget_directions(self) -> None:
        if self._conjugate:
            self._conjugate.restart()

    def damp(self, point: Point, rho: PETSc.Vec, blend: float, first: bool, shortcut: Shortcut) -> Move | Failure:
        length = float(rho.norm())
        if not length < math.inf:
            return failure.linear_solve_failed(PETSc.KSP.ConvergedReason.DIVERGED_NANORINF)
        if (delta := self._fixed_delta(point, rho, first)) is not None:
            line = self.line(point, rho)
            settled = self._convergence.has_settled(line, max(delta, 1.0) * length)
            if line.point(delta).is_finite:
                return Move.along(line, delta, blend, length, settled)
            if self._options.has_fixed_step or self._context.is_linear:
                return failure.STEP_NOT_FINITE

        line = self.line(*self._with_multipliers_updated(point, rho))
        if self._convergence.has_settled(line, length) and line.point(1.0).is_finite:
            return Move.along(line, 1.0, blend, length, settled=True)
        line = self._descent_line(line, blend)
        self._context.set_state(line.start.x)
        delta = self._choose(line, blend, shortcut) if line.initial_slope > 0 else None
        self.forget_directions()
        if delta is None:
            may_be_noise = self._fields.has_multipliers or not self._convergence.is_tested
            if may_be_noise and _is_negligible(line) and line.point(1.0).is_finite:
                return Move.along(line, 1.0, blend, length)
            return self.rule.failure(line)
        if self._conjugate and self._probe.has_energy:
            self._conjugate.remember(line.start.f, line.direction)
        return Move.along(line, delta, blend, length)

    def _fixed_delta(self, point: Point, rho: PETSc.Vec, first: bool) -> float | None:
        """The step size, where it is not for a line search to choose."""
        options, context = self._options, self._context
        if options.damping == "constant" and not context.is_linear_problem:
            return options.clip(options.delta)
        if options.damping == "none" or context.is_linear:
            return 1.0
        return 1.0 if first and context.awaits_full_step(point.f, rho) else None

    def _with_multipliers_updated(self, point: Point, rho: PETSc.Vec) -> tuple[Point, PETSc.Vec]:
        """Give the multipliers their full step, which leaves a minimisation in the other fields."""
        if self._fields.has_multipliers:
            start = self._residual.along(point, with_entries(rho, rho.array_r * self._fields.multiplier), 1.0)
            if start.is_finite:
                return start, with_entries(rho, rho.array_r * ~self._fields.multiplier)
        return point, rho

    def _descent_line(self, line: ResidualLine, blend: float) -> ResidualLine:
        if line.initial_slope > 0:
            if self._conjugate and blend < 1:
                direction = self._conjugate.direction(line.start.f, line.direction)
                if direction is not line.direction:
                    return self.line(line.start, direction)
            return line
        if self._probe.has_energy:
            if _is_negligible(line) or (blend > 0 and not self._is_indefinite):
                return line
            # Even A is indefinite. Go for a saddle if one is near, as for a wave; otherwise turn downhill.
            self._is_indefinite = True
            if not line.point(1.0).norm < line.start.norm / 2:
                return self.line(line.start, with_entries(line.direction, -line.direction.array_r))
        # With no energy to descend, follow the residual's component along its first value.
        return ResidualLine(self._residual, line.start, line.direction, line.start.f)

    def _choose(self, line: ResidualLine, blend: float, shortcut: Shortcut) -> float | None:
        if self._options.damping not in ("auto", "exact"):
            return self.rule.choose(line)
        if line.test is line.start.f and line.slope(1.0) > 0:
            # Along the residual, a root beyond the full step is no minimum of anything.
            delta: float | None = self._options.clip(1.0)
        else:
            delta = shortcut(line, blend) or self.rule.choose(line)
        if delta and runs_away(line, delta):
            # The solution, if there is one, is no minimum.
            self.ran_away |= self._probe.has_energy
            self._probe.rule_out_energy()
            delta = self._options.clip(1.0)
        if delta and not self._probe.has_energy:
            return self.safeguard.limit(delta, lambda t: line.point(t).norm, self._options.delta_range[0])
        return delta


def _is_negligible(line: ResidualLine) -> bool:
    return bool(line.direction.norm() <= _NEGLIGIBLE * line.start.x.norm())
