"""The default: strategies in order, each until it fails or stalls.

One that fails is dropped. One that stalls is set aside, and resumed once the others have had a turn. If the first is
only slow, it pauses for the turn of the method that the user's script would have run, and then goes on.
"""

from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from inspect import GEN_SUSPENDED, getgeneratorstate

from firedrake_kacanov.convergence.best import Best
from firedrake_kacanov.convergence.progress import Progress
from firedrake_kacanov.diagnosis import failure
from firedrake_kacanov.diagnosis.failure import Failure
from firedrake_kacanov.diagnosis.log import Log
from firedrake_kacanov.history import Step
from firedrake_kacanov.iterates.moves import Guess, Move, Steps, Strategy, advance
from firedrake_kacanov.iterates.residual import Point, Residual


@dataclass(frozen=True)
class Turns:
    """How long a strategy's turn lasts, and where it starts."""

    #: The idle steps after which a strategy is set aside.
    patience: int = 8
    #: The same for the watchdog while it keeps another waiting.
    watchdog_patience: int = 5
    #: The same for its own turn, if it may wander.
    wandering_patience: int = 25
    #: The same for one that has been resumed.
    last_patience: int = 20
    #: The strategies that those two apply to, as nothing checks their steps.
    unchecked: tuple[str, ...] = ("watchdog",)
    #: A step that is not downhill may raise the residual by this factor over the guess's, and no more.
    explosion: float = 1e12
    #: These converge only from close by,
    local: tuple[str, ...] = ("newton", "picard")
    #: so they first try the best iterate if it has under this share of the guess's residual.
    closer: float = 0.1


TURNS = Turns()


def needed_watchdog(steps: Sequence[Step]) -> bool:
    """Whether the watchdog took the last of these steps, and a good many."""
    return sum(step.strategy in TURNS.unchecked for step in steps[-TURNS.patience:]) == TURNS.patience


@dataclass(eq=False)
class _Run:
    """A strategy that has begun, and where it is."""

    name: str
    steps: Steps
    point: Point
    progress: Progress
    #: How its last turn ended.
    end: Failure = failure.STALLED
    #: Whether it has shown what it was run for.
    is_done: Callable[[], bool] = lambda: False

    @property
    def can_resume(self) -> bool:
        return self.end is failure.STALLED and getgeneratorstate(self.steps) == GEN_SUSPENDED


@dataclass(frozen=True, eq=False)
class Chain:
    """``strategies`` in their order. Those of ``rivals`` have a brief turn as soon as the first is slow or ends."""

    strategies: Mapping[str, Strategy]
    rivals: tuple[str, ...]
    #: Whether unchecked steps get a long turn.
    lets_wander: bool
    residual: Residual
    best: Best
    full_step: float
    log: Log

    def steps(self, guess: Guess, point: Point) -> Steps:
        """The first strategy starts at ``point``, and the others recover from ``guess``."""
        first, *others = self.strategies
        lead = self._begin(first, "the guess", replace(guess, point=point), is_brief=True)
        yield from self._turn(lead, guess, pauses=bool(self.rivals))
        runs = {(first, "the guess"): lead}
        # What has blocked one Newton step would block another.
        for name in () if lead.progress.is_blocked else self.rivals:
            runs[name, "the guess"] = run = self._begin(name, "the guess", self._again(guess), is_brief=True)
            yield from self._turn(run, guess)
        if lead.end is failure.SLOW:
            yield from self._turn(self._resumed(lead, lead.progress), guess)
        # The first strategy's own diagnosis says the most.
        fault = lead.end
        for name, origin, start in self._starts(others, guess):
            if (name, origin) not in runs:
                runs[name, origin] = self._begin(name, origin, self._again(start), is_brief=False)
                yield from self._turn(runs[name, origin], guess)
            elif (run := runs[name, origin]).can_resume and self._may_wander(name):
                yield from self._turn(self._resumed(run, self._progress(name, run.point, is_brief=False)), guess)
        # An unbounded energy has likely no solution to wait for.
        for run in runs.values() if fault is not failure.ENERGY_UNBOUNDED else ():
            if run.can_resume and not run.progress.has_diverged(run.point.norm):
                progress = Progress(self.residual.units, self.full_step, TURNS.last_patience, minds_poles=False)
                yield from self._turn(self._resumed(run, progress), guess)
        return fault

    def brief_turn(self, guess: Guess, name: str, until: Callable[[], bool]) -> Generator[Move, Point, None]:
        """One strategy, outside the order."""
        return self._turn(replace(self._begin(name, "the guess", self._again(guess), True), is_done=until), guess)

    def _starts(self, names: list[str], guess: Guess) -> Iterator[tuple[str, str, Guess]]:
        """Each is decided only when it is due."""
        for name in names:
            if name in TURNS.local and (best := self.best.point) and best.norm < TURNS.closer * guess.point.norm:
                yield name, "the best iterate", Guess(best)
            yield name, "the guess", guess

    def _again(self, guess: Guess) -> Guess:
        """A hook may have changed F since a point was kept."""
        return replace(guess, point=self.residual.at(guess.point.x))

    def _may_wander(self, name: str) -> bool:
        return self.lets_wander and name in TURNS.unchecked

    def _progress(self, name: str, origin: Point, is_brief: bool) -> Progress:
        if name not in TURNS.unchecked:
            return Progress(self.residual.units, self.full_step, TURNS.patience)
        patience = TURNS.wandering_patience if self._may_wander(name) and not is_brief else TURNS.watchdog_patience
        return Progress(self.residual.units, self.full_step, patience, origin)

    def _begin(self, name: str, origin: str, guess: Guess, is_brief: bool) -> _Run:
        self.log.begin_turn(f"{name} from {origin}")
        return _Run(name, self.strategies[name](guess), guess.point, self._progress(name, guess.point, is_brief))

    def _resumed(self, run: _Run, progress: Progress) -> _Run:
        self.log.begin_turn(f"{run.name} from where it {'paused' if run.end is failure.SLOW else 'stalled'}")
        run.point, run.progress = self.residual.at(run.point.x), progress
        return run

    def _turn(self, run: _Run, guess: Guess, pauses: bool = False) -> Generator[Move, Point, None]:
        while isinstance(move := self._next_move(run, guess, pauses), Move):
            run.progress.note(run.point, move)
            run.point = yield replace(move, strategy=run.name)
        self.log.end_turn(move.summary)
        run.end = move

    def _next_move(self, run: _Run, guess: Guess, pauses: bool) -> Move | Failure:
        if run.is_done():
            return failure.CUT_SHORT
        if run.progress.has_stalled:
            return failure.STALLED
        if pauses and run.progress.is_slow:
            return failure.SLOW
        move = advance(run.steps, run.point)
        if isinstance(move, Move) and not move.descends:
            if move.point.norm > TURNS.explosion * max(run.point.norm, guess.point.norm):
                return failure.EXPLODED
        return move
