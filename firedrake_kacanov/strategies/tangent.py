"""Which operator to assemble: A, F' or one between."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from firedrake_kacanov.adapter.linear.context import OperatorContext
from firedrake_kacanov.adapter.operator.secant import LocalSecant
from firedrake_kacanov.adapter.problem.user import UserProblem
from firedrake_kacanov.diagnosis.log import Log
from firedrake_kacanov.iterates.moves import Move
from firedrake_kacanov.iterates.residual import Point
from firedrake_kacanov.linear.probe import Probe
from firedrake_kacanov.linearization.blend import Weights
from firedrake_kacanov.options import Options
from firedrake_kacanov.steps.floor import Floor
from firedrake_kacanov.steps.trust import Trust


@dataclass(frozen=True)
class SecantNeed:
    """When F' needs no secant."""

    #: It needs none while every step has delta above this,
    easy_delta: float = 0.7
    #: and leaves less of the residual than this.
    easy_contraction: float = 0.4
    #: Nor does it after a step that leaves less than this.
    final_contraction: float = 0.01


SECANT_NEED = SecantNeed()


class Tangent:
    """A + lambda (F' - A), with lambda set by how the last steps went; A alone if the operator has no F'.

    ``match_reference`` gives the floor's uniform state the size of a vector.
    """

    _uses_dual: bool
    _stiffens: bool

    def __init__(self, is_warm: bool, problem: UserProblem, context: OperatorContext, probe: Probe, options: Options,
                 match_reference: Callable[[np.ndarray], None], log: Log) -> None:
        self._problem, self._context, self._probe, self._options = problem, context, probe, options
        self._match_reference, self._log = match_reference, log
        self._floor = Floor()
        self._forget(is_warm)

    def weights_at(self, point: Point) -> Weights:
        if floor := self._floor.weight:
            self._log.note("operator", f"has a floor of {floor:.1e}, as steps have been short")
            self._match_reference(point.x)
        if not self._trust or not self._trust.uses_derivative:
            return Weights(floor=floor)
        if self._uses_secant:
            name = "primal-dual tangent" if self._uses_dual else "secant"
            self._log.note("operator", f"has the {name}, as a step has made poor progress")
        # Where F' is stiffer than A it only shortens a step, so with an energy it is used in full.
        blend = self._trust.blend
        return Weights(blend, 1.0 if self._descends else blend, self._probe.structure.sign, floor=floor,
                       local=float(self._uses_secant), dual=float(self._uses_dual))

    def retreat(self) -> bool:
        """Fall back on A alone for a step; False if that is where things stand already."""
        if retreats := bool(self._trust and self._trust.retreat()):
            self._log.note("operator", "A alone for this step")
        return retreats

    def learn(self, start: Point, move: Move, moves_floor: bool = False) -> None:
        """Take note of a step that was taken with the last weights."""
        contraction = self._update_trust(start, move)
        if moves_floor:
            self._floor.update(self._share(move))
        # Where a law only softens, A is too stiff, and a Kačanov step is never short.
        self._stiffens |= not move.blend and self._share(move) < SECANT_NEED.easy_delta
        secant = self._context.operator.secant
        self._uses_secant = bool(secant) and move.descends and self._needs_secant(move, contraction)
        self._uses_dual = bool(secant and self._uses_secant and self._fit(secant, start, move))

    def begin_afresh(self, start: Point, move: Move, keeps_floor: bool) -> None:
        """Take a step that was found in another way as the first."""
        self._floor = self._floor if keeps_floor else Floor()
        self._forget(is_warm=False)
        self._update_trust(start, move)

    def _forget(self, is_warm: bool) -> None:
        self._trust = Trust(is_warm) if self._context.operator.can_blend else None
        self._descends = self._uses_secant = self._uses_dual = self._is_hard = self._stiffens = False

    def _share(self, move: Move) -> float:
        """delta, over the user's limit if that is below one."""
        return move.delta / min(self._options.full_step, 1.0)

    def _update_trust(self, start: Point, move: Move) -> float:
        """Returns the share of the residual that the step left."""
        self._descends, contraction = move.descends, move.point.norm / start.norm
        if self._trust:
            # A fixed step says nothing by its length, so its effect on the residual speaks for it.
            is_fixed_and_failing = self._options.has_fixed_step and contraction >= 1
            self._trust.update(0.0 if is_fixed_and_failing else self._share(move), contraction)
        return contraction

    def _fit(self, secant: LocalSecant, start: Point, move: Move) -> bool:
        """Say whether the primal-dual tangent applies. A kernel runs only if the next operator may need its result."""
        self._problem.set_state(move.point.x)
        secant.note(start.x, move.delta)
        if self._stiffens or self._context.is_rediscretised:
            softens, self._stiffens = secant.update()
            if softens := softens and not self._problem.is_matrix_free:
                secant.update_dual(self._uses_dual)
            return softens
        softens, self._stiffens = secant.update_dual(self._uses_dual)
        if self._stiffens or not softens:
            secant.update()
        else:
            secant.switch_off()
        return softens

    def _needs_secant(self, move: Move, contraction: float) -> bool:
        # That a step with A alone is slow says nothing of F'.
        is_slow = bool(move.blend) and not contraction < SECANT_NEED.easy_contraction
        self._is_hard |= is_slow or not move.delta > SECANT_NEED.easy_delta
        return self._is_hard and contraction > SECANT_NEED.final_contraction and not move.is_settled
