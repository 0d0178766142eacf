"""The iteration of Heid and Wihler (arXiv:2101.10137), under a named damping."""

from firedrake_kacanov.snes.failure import Failure
from firedrake_kacanov.snes.guard import Guard
from firedrake_kacanov.snes.moves import Guess, Move
from firedrake_kacanov.snes.residual import Point
from firedrake_kacanov.snes.rules import StepRule
from firedrake_kacanov.snes.search import Search
from firedrake_kacanov.snes.system import System
from firedrake_kacanov.strategies.tangent import Tangent


class Paper:
    """A(u) rho = F(u) and u <- u - delta rho.

    Algorithm 1 (``steps/taylor.py``) or Algorithm 2 (``steps/prediction_correction.py``) chooses delta.
    The tangent is A itself unless ``snes_kacanov_acceleration`` asks for more.
    """

    def __init__(self, system: System, guess: Guess) -> None:
        self._system, options = system, system.options
        self._tangent = Tangent(system, guess)
        self._rule = StepRule(options, system.vectors, system.problem, system.operator.frozen)
        self._guard = Guard(options) if options.damping == "exact" else None
        self._search = Search(system, self._guard)

    def step(self, point: Point) -> Move | Failure:
        if self._guard:
            self._guard.note(point.norm)
        move = self._attempt(point)
        if isinstance(move, Failure) and self._tangent.retreat():
            move = self._attempt(point)
        if isinstance(move, Move):
            self._tangent.learn(point, move)
        return move

    def _attempt(self, point: Point) -> Move | Failure:
        direction = self._system.direction(point, self._tangent.weights)
        return direction if isinstance(direction, Failure) else self._search.step(direction, self._rule)
