"""Nested iteration: a step to the solution on the next coarser mesh."""

from firedrake_kacanov.adapter.sequencing import coarse_guess, pays_unasked
from firedrake_kacanov.snes.failure import Failure
from firedrake_kacanov.snes.loop import MakeStrategy
from firedrake_kacanov.snes.moves import Guess, Move
from firedrake_kacanov.snes.residual import Point
from firedrake_kacanov.snes.system import System

# A first step that leaves more of the residual than this shows that the guess was not close.
_POOR_CONTRACTION = 0.4


class Sequenced:
    """Takes that step first or, from a guess that seems close, second if need be. Another strategy takes the rest."""

    def __init__(self, make_strategy: MakeStrategy, system: System, guess: Guess) -> None:
        self._make_strategy, self._system, self._guess = make_strategy, system, guess
        self._strategy = make_strategy(system, guess)

    def step(self, point: Point) -> Move | Failure:
        system = self._system
        if self._is_due(point):
            system.problem.set_state(point.x)
            bounds = system.residual.bounds
            x = coarse_guess(system.snes, system.problem, bool(system.options.grid_sequence),
                             (bounds.lower, bounds.upper) if bounds else None)
            if x is not None and (end := system.residual.at(x)).is_finite:
                self._strategy = self._make_strategy(system, Guess(end, is_warm=True))
                return Move(end, length=system.vectors.norm(x - point.x), strategy="grid_sequence")
        return self._strategy.step(point)

    def _is_due(self, point: Point) -> bool:
        """Unasked, only for a law in the gradient alone, whose solution is unique."""
        system = self._system
        known, iteration = system.operator.linearization, system.snes.getIterationNumber()
        if system.options.grid_sequence:
            return iteration == 0
        if iteration != int(self._guess.is_warm) or point.norm < _POOR_CONTRACTION * self._guess.point.norm:
            return False
        is_safe = bool(known and not known.holds_values) and not system.is_linear and system.stopping.is_tested
        return is_safe and pays_unasked(system.snes, system.problem)
