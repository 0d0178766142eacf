"""The default: Kačanov steps that start from anywhere and turn into Newton's."""

import dataclasses

import numpy as np
from petsc4py import PETSc

from firedrake_kacanov.adapter.context import OperatorContext
from firedrake_kacanov.linearization.blend import Weights
from firedrake_kacanov.snes import failure
from firedrake_kacanov.snes.failure import Failure
from firedrake_kacanov.snes.iterate import Point, ResidualLine
from firedrake_kacanov.snes.options import Options
from firedrake_kacanov.snes.probe import with_entries
from firedrake_kacanov.snes.stepper import Move, Stepper
from firedrake_kacanov.steps.exact import exact_step
from firedrake_kacanov.steps.line import Line
from firedrake_kacanov.steps.trust import Trust

_UNIFORM = Weights(state=0.0, nudge=1.0)


class AdaptiveStepper(Stepper):
    adaptive = True

    def __init__(self, snes: PETSc.SNES, context: OperatorContext, options: Options) -> None:
        super().__init__(snes, context, options)
        self._floor = self._nudge = 0.0
        self._degenerate = self._lifted = False
        self._matched: Point | None = None
        self._recent: list[float] = []

    def start(self, x: PETSc.Vec) -> Point:
        point = super().start(x)
        if not point.is_finite:
            entries = x.array_r
            moved = entries + np.abs(self._probe.noise) * np.maximum(1e-13 * np.abs(entries), 1e-60)
            nearby = self.residual.at(with_entries(x, moved))
            self._degenerate = True
            return nearby if nearby.is_finite else point
        if self._trust and point.x.norm() > 0:
            self._trust = Trust(warm=point.norm < 0.1 * self.convergence.size_of_terms(point))
        return point

    def _find_move(self, point: Point) -> Move | Failure:
        if not self._context.operator.can_bound:
            return super()._find_move(point)
        self._recent = [*self._recent[-4:], point.norm]
        move = None
        if not self._degenerate:
            for _ in range(8):
                if self._floor or self._nudge:
                    self._match(point)
                move = self._attempt(point, Weights(self._blend, 1.0, self._nudge, self._floor))
                if isinstance(move, Move) and (move.delta > 1e-3 or self._steps or not point.x.norm()):
                    return move
                if self._steps == 0 and self._blend == 0:
                    break
                if move is failure.OPERATOR_NOT_FINITE and not self._nudge:
                    self._nudge = 1e-6
                elif move is failure.OPERATOR_SINGULAR and not self._floor:
                    self._floor = 1e-4
                elif self._trust and self._trust.retreat():
                    pass
                elif self._floor < 1:
                    self._floor = max(100 * self._floor, 1e-4)
                else:
                    break
        self._degenerate = False
        self._match(point, explore=True)
        if not self._lifted:
            self._lifted = True
            if lifting := self._lift(point):
                return lifting
        uniform = self._attempt(point, _UNIFORM)
        return uniform if isinstance(uniform, Move) or move is None else move

    def _match(self, point: Point, explore: bool = False) -> None:
        x = point.x
        if explore:
            direction = with_entries(x, point.f.array_r * self._fields.primal)

            def unchanged(delta: float) -> float:
                change = self.residual.along(point, direction, delta).f.copy()
                change.axpy(-1.0, point.f)
                return 1 - change.norm() / point.norm

            delta = exact_step(Line(unchanged, 1.0), 1e-100, 1e100, 0.5)
            if delta and delta < 1e100:
                x = with_entries(x, x.array_r - delta * direction.array_r)
        elif point is self._matched:
            return
        self._matched = point
        self._context.set_state(x)
        self._context.measures.match_reference(self._context.operator)

    def _lift(self, point: Point) -> Move | None:
        action = point.f.duplicate()
        self._context.set_state(point.x)
        self._context.measures.uniform_action(self._context.operator, action)
        if not point.x.norm() > 1e-50 or self._context.lifts_boundary_values or self._assemble(point, _UNIFORM):
            return None
        rho = self.linear.solve(action, 1e-6, operator_is_close=False)
        if isinstance(rho, Failure):
            return None
        move = self._damp(point, rho, 0.0)
        return dataclasses.replace(move, settled=False) if isinstance(move, Move) and move.delta > 0.3 else None

    def _learn_from(self, move: Move) -> None:
        super()._learn_from(move)
        if move.delta < 0.05 and self._steps > 1:
            self._floor = min(max(self._floor * 10, 1e-2), 10)
        elif move.delta > 0.5:
            self._floor = self._floor / 10 if self._floor > 1e-14 else 0.0

    def _choose(self, line: ResidualLine) -> float | None:
        return super()._choose(line)
