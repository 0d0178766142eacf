"""The default: strategies in order, each until it fails or stalls.

One that fails is dropped. One that stalls is set aside, and resumed once the others have had a turn.
"""

from collections.abc import Generator, Iterator, Mapping
from dataclasses import dataclass, replace

from firedrake_kacanov.convergence.best import Best
from firedrake_kacanov.convergence.progress import Progress
from firedrake_kacanov.diagnosis import failure
from firedrake_kacanov.diagnosis.failure import Failure
from firedrake_kacanov.diagnosis.log import Log
from firedrake_kacanov.iterates.moves import Guess, Move, Steps, Strategy, advance
from firedrake_kacanov.iterates.residual import Point, Residual


@dataclass(frozen=True)
class Turns:
    """How long a strategy's turn lasts, and where it starts."""

    #: The idle steps after which a strategy is set aside.
    patience: int = 8
    #: The same for one that has been resumed.
    last_patience: int = 20
    #: These converge only from close by,
    local: tuple[str, ...] = ("newton", "picard")
    #: so they first try the best iterate if it has under this share of the guess's residual.
    closer: float = 0.1


TURNS = Turns()


def chain(guess: Guess, point: Point, strategies: Mapping[str, Strategy], residual: Residual, best: Best,
          full_step: float, log: Log) -> Steps:
    """The first strategy starts at ``point``, and the others recover from ``guess``."""
    faults: list[Failure] = []
    set_aside: list[tuple[str, Steps, Point]] = []
    for name, origin, start in _first_turns(list(strategies), guess, best):
        log.begin_turn(f"{name} from {origin}")
        # A hook may have changed F since a point was kept.
        point = residual.at(start.point.x) if faults else point
        steps, progress = strategies[name](replace(start, point=point)), Progress(full_step)
        fault, point = yield from _turn(name, steps, point, progress, TURNS.patience)
        log.end_turn((fault or failure.STALLED).summary)
        faults.append(fault or failure.STALLED)
        if not fault and not progress.has_diverged(point.norm):
            set_aside.append((name, steps, point))

    # The first strategy's own diagnosis says the most. An unbounded energy has likely no solution to wait for.
    for name, steps, point in set_aside if faults[0] is not failure.ENERGY_UNBOUNDED else ():
        log.begin_turn(f"{name} from where it stalled")
        fault, _ = yield from _turn(name, steps, residual.at(point.x), Progress(full_step), TURNS.last_patience)
        log.end_turn((fault or failure.STALLED).summary)
    return faults[0]


def _first_turns(names: list[str], guess: Guess, best: Best) -> Iterator[tuple[str, str, Guess]]:
    """Each is decided only when it is due."""
    for name in names:
        is_local = name in TURNS.local and name != names[0]
        if is_local and best.point and best.point.norm < TURNS.closer * guess.point.norm:
            yield name, "the best iterate", Guess(best.point)
        yield name, "the guess", guess


def _turn(name: str, steps: Steps, point: Point, progress: Progress,
          patience: int) -> Generator[Move, Point, tuple[Failure | None, Point]]:
    """Returns the strategy's failure, or None if it has stalled, and where it is."""
    while progress.idle_steps < patience:
        if isinstance(move := advance(steps, point), Failure):
            return move, point
        progress.note(move.point.norm, move.remaining or move.length, move.descends or move.remaining is not None)
        point = yield replace(move, strategy=name)
    return None, point
