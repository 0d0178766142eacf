"""Grid sequencing: the first step is to the solution on the next coarser mesh."""

from firedrake_kacanov.adapter.sequencing import coarse_guess, pays_unasked
from firedrake_kacanov.snes.failure import Failure
from firedrake_kacanov.snes.loop import MakeStrategy, Strategy
from firedrake_kacanov.snes.moves import Guess, Move
from firedrake_kacanov.snes.residual import Point
from firedrake_kacanov.snes.system import System


class Sequenced:
    """After that step another strategy goes on; it starts from the guess if there is no coarse solution."""

    def __init__(self, make_strategy: MakeStrategy, system: System, guess: Guess) -> None:
        self._make_strategy, self._system, self._guess = make_strategy, system, guess
        self._strategy: Strategy | None = None

    def step(self, point: Point) -> Move | Failure:
        system = self._system
        if self._strategy is None:
            is_asked = bool(system.options.grid_sequence)
            x = coarse_guess(system.snes, system.problem, is_asked) if self._applies() else None
            if x is not None and (end := system.residual.at(x)).is_finite:
                self._strategy = self._make_strategy(system, Guess(end, is_warm=True))
                return Move(end, length=system.vectors.norm(x - point.x), strategy="grid_sequence")
            self._strategy = self._make_strategy(system, self._guess)
        return self._strategy.step(point)

    def _applies(self) -> bool:
        """Unasked, only from a cold guess, and for a law in the gradient alone, whose solution is unique."""
        system, known = self._system, self._system.operator.linearization
        if system.snes.getIterationNumber() > 0 or system.options.grid_sequence is not None:
            return system.snes.getIterationNumber() == 0
        is_safe = bool(known and not known.holds_values) and not system.is_linear and system.stopping.is_tested
        return is_safe and not self._guess.is_warm and pays_unasked(system.snes, system.problem)
