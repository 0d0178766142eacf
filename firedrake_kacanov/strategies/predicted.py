"""In a time loop, a first step to where the last few solves point."""

from firedrake_kacanov.snes.failure import Failure
from firedrake_kacanov.snes.loop import MakeStrategy
from firedrake_kacanov.snes.moves import Guess, Move
from firedrake_kacanov.snes.residual import Point
from firedrake_kacanov.snes.system import System

# A user who allows fewer steps than this is counting on a linear solve in each.
_FEW_STEPS = 10


class Predicted:
    """Takes that step if it gains enough. Another strategy takes the rest, and still recovers from the user's guess."""

    def __init__(self, make_strategy: MakeStrategy, system: System, guess: Guess) -> None:
        self._system, self._strategy = system, make_strategy(system, guess)
        has_room = system.stopping.is_tested and system.snes.getTolerances()[3] >= _FEW_STEPS
        self._is_due = guess.is_last_solution and has_room

    def step(self, point: Point) -> Move | Failure:
        is_due, self._is_due = self._is_due, False
        if is_due and (end := self._system.predict(point)):
            return Move(end, length=self._system.vectors.norm(end.x - point.x), strategy="prediction")
        return self._strategy.step(point)
