"""The default: strategies in order, each until it stalls."""

from collections import deque
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

from firedrake_kacanov.history import Record
from firedrake_kacanov.snes import failure
from firedrake_kacanov.snes.failure import Failure
from firedrake_kacanov.snes.loop import MakeStrategy, Strategy
from firedrake_kacanov.snes.moves import Guess, Move
from firedrake_kacanov.snes.residual import Point
from firedrake_kacanov.snes.system import System
from firedrake_kacanov.steps.progress import Progress

# The idle steps after which a strategy is set aside, on its first turn and on its second.
_PATIENCE = (8, 20)
# These converge only from close by, so they first try the best iterate if it has this share of the guess's residual.
_LOCAL, _CLOSER = ("newton", "picard"), 0.1


@dataclass(eq=False)
class _Attempt:
    name: str
    origin: str
    strategy: Strategy
    point: Point
    progress: Progress
    turn: int = 0


class Chain:
    """A strategy that fails is dropped. One that stalls is set aside, and resumed once the others have had a turn."""

    def __init__(self, strategies: Mapping[str, MakeStrategy], system: System, guess: Guess) -> None:
        self._system, self._guess, self._best = system, guess, guess.point
        self._set_aside: deque[_Attempt] = deque()
        self._attempts = self._in_turn(strategies)
        self._current: _Attempt | None = None
        self._fault: Failure | None = None

    def step(self, point: Point) -> Move | Failure:
        if self._current:
            self._current.point = point
        while attempt := self._current or self._take_next(point):
            if attempt.progress.idle_steps >= _PATIENCE[attempt.turn]:
                self._end_turn(attempt, failure.STALLED)
                if attempt.turn == 0 and not attempt.progress.has_diverged(attempt.point.norm):
                    self._set_aside.append(replace(attempt, turn=1, progress=Progress()))
            elif isinstance(move := attempt.strategy.step(attempt.point), Failure):
                self._end_turn(attempt, move)
            else:
                on_path = move.remaining is not None
                attempt.progress.note(move.point.norm, move.remaining or move.length, move.descends or on_path)
                self._best = min(self._best, move.point, key=lambda point: point.norm)
                return replace(move, strategy=attempt.name)
        assert self._fault
        return self._fault

    def _in_turn(self, strategies: Mapping[str, MakeStrategy]) -> Iterator[_Attempt]:
        for name, make in strategies.items():
            guesses = {"the guess": self._guess}
            if name in _LOCAL and self._best.norm < _CLOSER * self._guess.point.norm:
                guesses = {"the best iterate": Guess(self._best)} | guesses
            for origin, guess in guesses.items():
                yield _Attempt(name, origin, make(self._system, guess), guess.point, Progress())
        # An energy with no minimum makes it likely that there is no solution to wait for.
        while self._set_aside and self._fault is not failure.ENERGY_UNBOUNDED:
            yield replace(self._set_aside.popleft(), origin="where it stalled")

    def _take_next(self, point: Point) -> _Attempt | None:
        attempt = self._current = next(self._attempts, None)
        if attempt:
            # A hook may have moved the first point, or changed F since a later one was kept.
            attempt.point = self._system.residual.at(attempt.point.x) if self._fault else point
            Record.of(self._system.snes).tried.append(f"{attempt.name} from {attempt.origin}")
        return attempt

    def _end_turn(self, attempt: _Attempt, fault: Failure) -> None:
        Record.of(self._system.snes).tried[-1] += f": {fault.summary}"
        # The first strategy's own diagnosis says the most.
        self._current, self._fault = None, self._fault or fault
