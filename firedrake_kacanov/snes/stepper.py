"""One step of the plain method: assemble, solve for a direction, and damp it."""

from petsc4py import PETSc

from firedrake_kacanov.adapter.context import OperatorContext
from firedrake_kacanov.linearization.blend import Weights
from firedrake_kacanov.snes import capi, failure
from firedrake_kacanov.snes.convergence import Convergence
from firedrake_kacanov.snes.failure import Failure
from firedrake_kacanov.snes.iterate import Point, Residual, ResidualLine, with_entries
from firedrake_kacanov.snes.linear import LinearSolves
from firedrake_kacanov.snes.options import Options
from firedrake_kacanov.snes.probe import OperatorProbe
from firedrake_kacanov.snes.search import Move, Search
from firedrake_kacanov.steps.forcing import forcing_term
from firedrake_kacanov.steps.trust import Trust

# Until steps do this well, the operator changes too much between them for anything to be kept.
_CALM_CONTRACTION = 0.2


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
        self._search = Search(context, options, self.residual, self._probe, self.convergence)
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
        self._search.safeguard.note(point.norm)
        if self.adaptive and not self._probe.has_energy and self._search.safeguard.has_stalled:
            return failure.ENERGY_UNBOUNDED if self._search.ran_away else failure.STALLED
        move = self._find_move(point)
        if isinstance(move, Move):
            self._steps += 1
            self._contraction = move.point.norm / point.norm
            self._calm = 0.5 < move.delta < 2 and self._contraction < _CALM_CONTRACTION
            self._learn_from(move)
        elif self._search.ran_away:
            return failure.ENERGY_UNBOUNDED
        return move

    def jump_to(self, point: Point, guess: PETSc.Vec) -> Move | None:
        """Take a guess that is known to be good as a step, unless it lies outside the law's domain."""
        end = self.residual.at(guess)
        if not end.is_finite:
            return None
        self._trust = self._trust and Trust(warm=True)
        return Move.jump(end, float(with_entries(guess, guess.array_r - point.x.array_r).norm()))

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
        if isinstance(rho, Failure):
            return rho
        capi.precheck(self._snes, point.x, rho)
        return self._search.damp(point, rho, blend, first=not self._steps, shortcut=self._shortcut)

    def _assemble(self, x: PETSc.Vec, weights: Weights) -> Failure | None:
        self.linear.assemble(x, weights)
        self._assembled = weights
        if self._context.is_linear or self._options.has_fixed_step:
            return None
        return self._probe.inspect(self.linear.matrix, holds_derivative=weights.stiff_blend > 0)

    def _shortcut(self, line: ResidualLine, blend: float) -> float | None:
        """A step to take in place of the line's minimum."""
        return None
