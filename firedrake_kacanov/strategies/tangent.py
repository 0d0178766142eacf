"""Which operator to assemble: A, F' or one between."""

from firedrake_kacanov.adapter.secant import LocalSecant
from firedrake_kacanov.linearization.blend import Weights
from firedrake_kacanov.snes.moves import Guess, Move
from firedrake_kacanov.snes.residual import Point
from firedrake_kacanov.snes.system import System
from firedrake_kacanov.steps.trust import Trust

# F' needs no secant while every step has delta above the first and |F_new| / |F_old| below the second.
_EASY_DELTA, _EASY_CONTRACTION = 0.7, 0.4
# Nor does it after a step with |F_new| / |F_old| below this.
_FINAL_CONTRACTION = 0.01


class Tangent:
    """A + lambda (F' - A), with lambda set by how the last steps went; A alone if the operator has no F'."""

    def __init__(self, system: System, guess: Guess) -> None:
        self._system = system
        self._trust = Trust(guess.is_warm) if system.operator.can_blend else None
        self._descends = self._uses_secant = self._uses_dual = self._is_hard = self._only_softens = False

    @property
    def weights(self) -> Weights:
        if not self._trust or not self._trust.uses_derivative:
            return Weights()
        # Where F' is stiffer than A it only shortens a step, so with an energy it is used in full.
        blend = self._trust.blend
        return Weights(blend, 1.0 if self._descends else blend, self._system.probe.structure.sign,
                       local=float(self._uses_secant), dual=float(self._uses_dual))

    def retreat(self) -> bool:
        """Fall back on A alone for a step; False if that is where things stand already."""
        return bool(self._trust and self._trust.retreat())

    def learn(self, start: Point, move: Move, fits_secant: bool = True) -> None:
        """Take note of a step. The secant can be fitted only to one that was taken with ``weights``."""
        self._descends, contraction = move.descends, move.point.norm / start.norm
        if self._trust:
            # A fixed step says nothing by its length, so its effect on the residual speaks for it.
            is_fixed_and_failing = self._system.options.has_fixed_step and contraction >= 1
            self._trust.update(0.0 if is_fixed_and_failing else move.delta, contraction)
        secant, used_dual = self._system.operator.secant, self._uses_dual
        self._uses_secant = bool(secant) and fits_secant and move.descends and self._needs_secant(move, contraction)
        self._uses_dual = bool(secant and self._uses_secant and self._fit(secant, start, move))
        if secant and self._uses_dual:
            secant.dual.update(used_dual)

    def _fit(self, secant: LocalSecant, start: Point, move: Move) -> bool:
        """Fit the secant unless no operator would hold it, and say whether the primal-dual tangent applies."""
        system = self._system
        system.problem.set_state(move.point.x)
        if self._only_softens and not system.is_rediscretised:
            secant.note(start.x, move.delta)
            secant.field.dat.data_wo[:] = 1
            return True
        softens, stiffens = secant.update(start.x, move.delta)
        self._only_softens = softens and not stiffens
        return softens and not system.problem.is_matrix_free

    def _needs_secant(self, move: Move, contraction: float) -> bool:
        self._is_hard |= not (move.delta > _EASY_DELTA and contraction < _EASY_CONTRACTION)
        return self._is_hard and contraction > _FINAL_CONTRACTION and not move.is_settled
