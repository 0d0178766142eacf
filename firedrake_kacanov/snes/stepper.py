"""One step of the plain method: assemble, solve for a direction, and damp it."""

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
from firedrake_kacanov.steps.forcing import forcing_term
from firedrake_kacanov.steps.trust import Trust

# Below this fraction of the iterate, a failed search means only that the slope is noise.
_NEGLIGIBLE = 1e-8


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
        self._probe = OperatorProbe(snes.getSolution(), self._fields)
        symbolic = not context.has_callbacks and context.operator.linearization is not None
        self._rule = StepRule(options, context.measures, context.operator.frozen, symbolic)
        self._conjugate = Conjugate() if "cg" in options.accelerations else None
        self._trust = Trust(warm=False) if context.operator.can_blend else None
        self._steps = 0
        self._contraction = 1.0
        self._calm = False

    def start(self, x: PETSc.Vec) -> Point:
        self._context.operator.weigh(Weights())
        return self.residual.at(x.copy())

    def step(self, point: Point) -> Move | Failure:
        if point.norm == 0:
            return Move(point, 1.0, 0.0, 0.0, 0.0, settled=True)
        move = self._find_move(point)
        if isinstance(move, Move):
            self._steps += 1
            self._contraction = move.point.norm / point.norm
            self._calm = 0.5 < move.delta < 2
            self._learn_from(move)
        return move

    def _find_move(self, point: Point) -> Move | Failure:
        move = self._attempt(point, Weights(blend=self._blend))
        if isinstance(move, Failure) and self._trust and self._trust.retreat():
            move = self._attempt(point, Weights())
        return move

    def _learn_from(self, move: Move) -> None:
        if self._trust:
            # A fixed step says nothing by its length, so its effect on the residual speaks for it.
            fixed_and_failing = self._options.has_fixed_step and self._contraction >= 1
            self._trust.update(0.0 if fixed_and_failing else move.delta, self._contraction)

    @property
    def _blend(self) -> float:
        return self._trust.blend if self._trust else 0.0

    def _attempt(self, point: Point, weights: Weights) -> Move | Failure:
        point = self.residual.revisit(point)
        if fault := self._assemble(point, weights):
            return fault
        if self._context.lifts_boundary_values and not self._steps and weights != Weights():
            # Boundary values not yet applied enter the residual through the operator.
            point = self.residual.at(point.x)
        needed = self.convergence.target / point.norm
        blend = float(weights.blend)
        rtol = max(0.01 * needed, 1e-12) if self._context.is_linear else forcing_term(self._contraction, needed, blend)
        rho = self.linear.solve(point.f, min(rtol, 0.01), operator_is_close=self._calm)
        self._calm = False
        return rho if isinstance(rho, Failure) else self._damp(point, rho, blend)

    def _assemble(self, point: Point, weights: Weights) -> Failure | None:
        self.linear.assemble(point.x, weights)
        if self._context.is_linear or self._options.has_fixed_step:
            return None
        return self._probe.inspect(self.linear.matrix, holds_derivative=weights.blend > 0)

    def _damp(self, point: Point, rho: PETSc.Vec, blend: float) -> Move | Failure:
        capi.precheck(self._snes, point.x, rho)
        length = float(rho.norm())
        if not length < float("inf"):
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
        line = self._descent_line(line, blend)
        self._context.set_state(line.start.x)
        delta = self._choose(line) if line.initial_slope > 0 else None
        if delta is None:
            only_noise = self._fields.has_multipliers or not self.convergence.is_tested
            if only_noise and line.direction.norm() <= _NEGLIGIBLE * point.x.norm() and line.point(1.0).is_finite:
                return self._move(line, 1.0, blend, length)
            if self._conjugate:
                self._conjugate.restart()
            return self._rule.failure(line)
        if self._conjugate:
            self._conjugate.remember(line.start.f, line.direction)
        return self._move(line, delta, blend, length)

    def _choose(self, line: ResidualLine) -> float | None:
        return self._rule.choose(line)

    def _fixed_delta(self, point: Point, rho: PETSc.Vec) -> float | None:
        """The step size, where it is not for a line search to choose."""
        options, context = self._options, self._context
        if options.damping == "constant" and not context.is_linear_problem:
            shortest, longest = options.delta_range
            return min(max(options.delta, shortest), longest)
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

    def _descent_line(self, line: ResidualLine, blend: float) -> ResidualLine:
        if line.initial_slope > 0:
            if self._conjugate and blend < 1:
                direction = self._conjugate.direction(line.start.f, line.direction)
                if direction is not line.direction:
                    return self._line(line.start, direction)
        elif not (self._probe.has_energy and blend > 0):
            # With no energy to descend, follow the residual's component along its first value.
            return ResidualLine(self.residual, line.start, line.direction, line.start.f)
        return line

    @staticmethod
    def _move(line: ResidualLine, delta: float, blend: float, length: float, settled: bool = False) -> Move:
        return Move(line.point(delta), delta, line.decay(delta), blend, max(delta, 1.0) * length, settled)
