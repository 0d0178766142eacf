"""One step of the plain method: assemble, solve for a direction, and damp it."""

import math
from dataclasses import dataclass

from petsc4py import PETSc

from firedrake_kacanov.adapter.context import OperatorContext
from firedrake_kacanov.linearization.blend import Weights
from firedrake_kacanov.snes import capi, failure
from firedrake_kacanov.snes.conjugate import Conjugate
from firedrake_kacanov.snes.convergence import Convergence
from firedrake_kacanov.snes.failure import Failure
from firedrake_kacanov.snes.iterate import Point, Residual, ResidualLine
from firedrake_kacanov.snes.linear import LinearSolves
from firedrake_kacanov.snes.options import Options
from firedrake_kacanov.snes.probe import OperatorProbe, with_entries
from firedrake_kacanov.snes.rules import StepRule
from firedrake_kacanov.steps.exact import runs_away
from firedrake_kacanov.steps.forcing import forcing_term
from firedrake_kacanov.steps.safeguard import ResidualSafeguard
from firedrake_kacanov.steps.trust import Trust

# Below this fraction of the iterate, a failed search means only that the slope is noise.
_NEGLIGIBLE = 1e-8
# Until steps do this well, the operator changes too much between them for anything to be kept.
_CALM_CONTRACTION = 0.2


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


class Stepper:
    """The steps of one solve under a named damping, accelerated only if that is asked for."""

    adaptive = False

    def __init__(self, snes: PETSc.SNES, context: OperatorContext, options: Options) -> None:
        self._snes, self._context, self._options = snes, context, options
        self._fields = context.fields
        self.residual = Residual(snes, context.has_callbacks)
        self.linear = LinearSolves(snes, context, self.adaptive)
        self.convergence = Convergence(snes, self.residual, self._fields, self.adaptive and not context.is_linear)
        known = context.operator.linearization
        self._probe = OperatorProbe(snes.getSolution(), self._fields, has_energy=not known or known.suggests_energy)
        self._safeguard = ResidualSafeguard()
        self._ran_away = self._is_indefinite = False
        self._rule = StepRule(options, context.measures, context.operator.frozen, context.has_symbolic_derivative)
        self._conjugate = Conjugate() if "cg" in options.accelerations else None
        self._trust = Trust(warm=False) if context.operator.can_blend else None
        self._steps = 0
        self._contraction = 1.0
        self._calm = False
        self._assembled: Weights | None = None

    def start(self, x: PETSc.Vec) -> Point:
        self._context.operator.weigh(Weights())
        return self.residual.at(x.copy())

    def step(self, point: Point) -> Move | Failure:
        if point.norm == 0:
            return Move(point, 1.0, 0.0, 0.0, 0.0, settled=True)
        self._safeguard.note(point.norm)
        if self.adaptive and not self._probe.has_energy and self._safeguard.has_stalled:
            return failure.ENERGY_UNBOUNDED if self._ran_away else failure.STALLED
        move = self._find_move(point)
        if isinstance(move, Move):
            self._steps += 1
            self._contraction = move.point.norm / point.norm
            self._calm = 0.5 < move.delta < 2 and self._contraction < _CALM_CONTRACTION
            self._learn_from(move)
        elif self._ran_away:
            return failure.ENERGY_UNBOUNDED
        return move

    def jump_to(self, point: Point, guess: PETSc.Vec) -> Move | None:
        """Take a guess that is known to be good as a step, unless it lies outside the law's domain."""
        end = self.residual.at(guess)
        if not end.is_finite:
            return None
        self._trust = self._trust and Trust(warm=True)
        return Move(end, 1.0, math.nan, 0.0, float(with_entries(guess, guess.array_r - point.x.array_r).norm()))

    def _find_move(self, point: Point) -> Move | Failure:
        move = self._attempt(point, self._weights())
        if isinstance(move, Failure) and self._trust and self._trust.retreat():
            move = self._attempt(point, Weights())
        return move

    def _learn_from(self, move: Move) -> None:
        if self._trust:
            # A fixed step says nothing by its length, so its effect on the residual speaks for it.
            fixed_and_failing = self._options.has_fixed_step and self._contraction >= 1
            self._trust.update(0.0 if fixed_and_failing else move.delta, self._contraction)

    def _weights(self) -> Weights:
        if not self._trust or not self._trust.uses_derivative:
            return Weights()
        # Where F' is stiffer than A it shortens the step, so it needs no trust.
        blend = self._trust.blend
        return Weights(blend, 1.0 if self._probe.has_energy else blend, self._probe.sign)

    def _attempt(self, point: Point, weights: Weights) -> Move | Failure:
        point = self.residual.revisit(point)
        needed = self.convergence.target / point.norm
        # After a Newton step the old operator is wrong by about twice that step's contraction.
        good_enough = self._calm and weights == self._assembled and 4 * self._contraction < min(needed, 0.1)
        if good_enough and self.linear.may_reuse:
            self._context.set_state(point.x)
        elif fault := self._assemble(point.x, weights):
            return fault
        if self._context.lifts_boundary_values and not self._steps and weights != Weights():
            # Boundary values not yet applied enter the residual through the operator.
            point = self.residual.at(point.x)
        blend = float(weights.blend)
        if self._context.is_linear:
            rtol = min(max(0.01 * needed, 1e-12), 0.01)
        else:
            rtol = forcing_term(self._contraction, needed, blend, self.linear.loosest_tolerance)
        rho = self.linear.solve(point.f, rtol, self._calm)
        self._calm = False
        return rho if isinstance(rho, Failure) else self._damp(point, rho, blend)

    def _assemble(self, x: PETSc.Vec, weights: Weights) -> Failure | None:
        self.linear.assemble(x, weights)
        self._assembled = weights
        if self._context.is_linear or self._options.has_fixed_step:
            return None
        return self._probe.inspect(self.linear.matrix, holds_derivative=weights.stiff_blend > 0)

    def _damp(self, point: Point, rho: PETSc.Vec, blend: float) -> Move | Failure:
        capi.precheck(self._snes, point.x, rho)
        length = float(rho.norm())
        if not length < math.inf:
            return failure.linear_solve_failed(PETSc.KSP.ConvergedReason.DIVERGED_NANORINF)
        if (delta := self._fixed_delta(point, rho)) is not None:
            line = self._line(point, rho)
            settled = self.convergence.has_settled(line, max(delta, 1.0) * length)
            if line.point(delta).is_finite:
                return self._move(line, delta, blend, length, settled)
            if self._options.has_fixed_step or self._context.is_linear:
                return failure.STEP_NOT_FINITE

        line = self._line(*self._with_multipliers_updated(point, rho))
        if self.convergence.has_settled(line, length) and line.point(1.0).is_finite:
            return self._move(line, 1.0, blend, length, settled=True)
        line = self._descent_line(line, is_newtons=blend == 1, holds_derivative=blend > 0)
        self._context.set_state(line.start.x)
        delta = self._choose(line, blend) if line.initial_slope > 0 else None
        if self._conjugate:
            self._conjugate.restart()
        if delta is None:
            only_noise = self._fields.has_multipliers or not self.convergence.is_tested
            if only_noise and line.direction.norm() <= _NEGLIGIBLE * point.x.norm() and line.point(1.0).is_finite:
                return self._move(line, 1.0, blend, length)
            return self._rule.failure(line)
        if self._conjugate and self._probe.has_energy:
            self._conjugate.remember(line.start.f, line.direction)
        return self._move(line, delta, blend, length)

    def _choose(self, line: ResidualLine, blend: float) -> float | None:
        if self._options.damping not in ("auto", "exact"):
            return self._rule.choose(line)
        if line.test is line.start.f and line.slope(1.0) > 0:
            # Along the residual, a root beyond the full step is no minimum of anything.
            delta: float | None = self._options.clip(1.0)
        else:
            delta = self._shortcut(line, blend) or self._rule.choose(line)
        if delta and runs_away(line, delta):
            # The solution, if there is one, is no minimum.
            self._ran_away |= self._probe.has_energy
            self._probe.rule_out_energy()
            delta = self._options.clip(1.0)
        if delta and not self._probe.has_energy:
            return self._safeguard.limit(delta, lambda t: line.point(t).norm, self._options.delta_range[0])
        return delta

    def _shortcut(self, line: ResidualLine, blend: float) -> float | None:
        """A step to take in place of the line's minimum."""
        return None

    def _fixed_delta(self, point: Point, rho: PETSc.Vec) -> float | None:
        """The step size, where it is not for a line search to choose."""
        options, context = self._options, self._context
        if options.damping == "constant" and not context.is_linear_problem:
            return options.clip(options.delta)
        if options.damping == "none" or context.is_linear:
            return 1.0
        return 1.0 if self._steps == 0 and context.awaits_full_step(point.f, rho) else None

    def _with_multipliers_updated(self, point: Point, rho: PETSc.Vec) -> tuple[Point, PETSc.Vec]:
        """Give the multipliers their full step, which leaves a minimisation in the other fields."""
        if self._fields.has_multipliers:
            start = self.residual.along(point, with_entries(rho, rho.array_r * self._fields.multiplier), 1.0)
            if start.is_finite:
                return start, with_entries(rho, rho.array_r * ~self._fields.multiplier)
        return point, rho

    def _line(self, start: Point, direction: PETSc.Vec) -> ResidualLine:
        signs = self._probe.signs
        test = direction if signs is None else with_entries(direction, signs * direction.array_r)
        return ResidualLine(self.residual, start, direction, test, kept=2 if self.adaptive else 4)

    def _descent_line(self, line: ResidualLine, is_newtons: bool, holds_derivative: bool) -> ResidualLine:
        if line.initial_slope > 0:
            if self._conjugate and not is_newtons:
                direction = self._conjugate.direction(line.start.f, line.direction)
                if direction is not line.direction:
                    return self._line(line.start, direction)
            return line
        if self._probe.has_energy:
            negligible = line.direction.norm() <= _NEGLIGIBLE * line.start.x.norm()
            if negligible or (holds_derivative and not self._is_indefinite):
                return line
            # Even A is indefinite. Go for a saddle if one is near, as for a wave; otherwise turn downhill.
            self._is_indefinite = True
            if not line.point(1.0).norm < line.start.norm / 2:
                return self._line(line.start, with_entries(line.direction, -line.direction.array_r))
        # With no energy to descend, follow the residual's component along its first value.
        return ResidualLine(self.residual, line.start, line.direction, line.start.f)

    @staticmethod
    def _move(line: ResidualLine, delta: float, blend: float, length: float, settled: bool = False) -> Move:
        return Move(line.point(delta), delta, line.decay(delta), blend, max(delta, 1.0) * length, settled)
