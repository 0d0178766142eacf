"""Which methods the default runs, in what order and for how long.

The first method suits the form. The fallbacks that stay connected to the guess by short steps come next, and last those
that can jump to a distant root. Each starts from the repaired guess. A method that is listed again goes on from where
it paused or stalled, and is skipped if it failed.
"""

import math
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass, replace
from enum import Enum
from functools import cache
from inspect import GEN_SUSPENDED, getgeneratorstate
from typing import NamedTuple

from firedrake_kacanov.core.failure import Failure, Status
from firedrake_kacanov.core.iterates import Move, Point, Steps, advance
from firedrake_kacanov.core.monitor import Monitor, Patience


class Method(Enum):
    """Each value is the name that options and histories use."""

    BLEND = "blend"
    NEWTON = "newton"
    PICARD = "picard"
    PSEUDO_TRANSIENT = "pseudo_transient"
    HOMOTOPY = "homotopy"
    FLOW = "flow"
    WATCHDOG = "watchdog"
    STEADY_STATE = "steady_state"


class Turn(NamedTuple):
    """One entry of a schedule."""

    method: Method
    patience: Patience = Patience()
    #: Whether it is part of the first attempt, and so comes before any test of the model.
    is_early: bool = False
    #: Whether nothing connects a root that it finds to the guess, so that the user is warned.
    can_jump: bool = False
    crosses_poles: bool = False
    #: The turn is skipped if a method has ended with one of these.
    unless: tuple[Status, ...] = ()


class Traits(NamedTuple):
    """What the form and the script show."""

    first: Method
    #: What the script would have run under ``newtonls``: its line search if it names one, and then full steps.
    script: tuple[Method, ...] = (Method.WATCHDOG,)
    #: Whether the first method is little more than Newton's, so that the script's own steps are a fair rival.
    has_rival: bool = False
    #: Whether it is a Navier–Stokes flow, whose solutions are known by continuation in the Reynolds number.
    is_convective: bool = False
    #: Whether F is the derivative of an energy in the gradient alone.
    has_gradient_energy: bool = False


#: The methods whose short steps keep them connected to the guess.
CONNECTED = (Method.PSEUDO_TRANSIENT, Method.HOMOTOPY)
_BRIEF, _LONG = Patience(idle=5), Patience(idle=25)


@cache
def default_schedule(traits: Traits) -> Sequence[Turn]:
    connected = CONNECTED[::-1 if traits.is_convective else 1]
    jumping = dict.fromkeys([*traits.script, Method.PICARD, Method.NEWTON, Method.BLEND, Method.FLOW])
    # Where such an energy has no floor, the other methods that descend it would follow the first.
    unbounded = (Status.ENERGY_UNBOUNDED, Status.DRIFTED, Status.RAN_AWAY) * traits.has_gradient_energy
    unless = {method: unbounded * (method not in (Method.HOMOTOPY, *traits.script)) for method in Method}
    return [
        Turn(traits.first, Patience(short=3 if traits.has_rival else math.inf, flat=8), is_early=True),
        # A rival keeps the count near 2n + 5 where it takes n. It is no use across a ridge or against a pole.
        *(Turn(method, _BRIEF, is_early=True, unless=(Status.LEFT_VALLEY, Status.POLE))
          for method in traits.script if traits.has_rival),
        Turn(traits.first),
        *(Turn(method, unless=unless[method]) for method in connected),
        *(Turn(method, can_jump=True, unless=unless[method]) for method in jumping),
        *(Turn(method, _LONG, unless=unless[method]) for method in (traits.first, *connected)),
        *(Turn(method, _LONG, can_jump=True) for method in traits.script),
        # Steps may cross a pole and come back. A root beyond one is only reported.
        *(Turn(method, Patience(bears_divergence=False), can_jump=True, crosses_poles=True)
          for method in traits.script),
    ]


def listed_schedule(methods: Sequence[Method]) -> list[Turn]:
    """For the user's own list."""
    return [*(Turn(method) for method in methods), *(Turn(method, _LONG) for method in methods),
            *(Turn(method, crosses_poles=True) for method in methods)]


def ramp_schedule(script: Sequence[Method]) -> list[Turn]:
    """For a guess with inverted cells. Any method but the homotopy would start from them, and could end there."""
    return [Turn(Method.HOMOTOPY), Turn(Method.HOMOTOPY, _LONG),
            *(Turn(method, can_jump=True, crosses_poles=True) for method in script)]


def second_opinion() -> list[Turn]:
    """After a root that the guess may not lead to."""
    return [Turn(method, _LONG) for method in CONNECTED]


@dataclass(eq=False)
class _Run:
    """A method that has begun, where it is, and its last turn with how that ended."""

    steps: Steps
    point: Point
    monitor: Monitor
    turn: Turn
    end: Failure | None = None

    def can_resume(self, turn: Turn) -> bool:
        """A method that has stalled needs a turn with more patience."""
        status = self.end and self.end.status
        may_go_on = status is Status.SLOW or (status is Status.STALLED and turn.patience.idle > self.turn.patience.idle)
        return may_go_on and getgeneratorstate(self.steps) == GEN_SUSPENDED


class Scheduler:
    """Gives each method its turns.

    ``begin`` starts a method, and gives the point that it starts from and its monitor. ``jump_to`` returns the solve to
    a kept point, and evaluates F there, which a hook may have changed. ``note`` hears of each turn's start and end.
    """

    def __init__(self, begin: Callable[[Turn], tuple[Steps, Point, Monitor]], jump_to: Callable[[Point], Point],
                 note: Callable[[str, Failure | None], None]) -> None:
        self._begin, self._jump_to, self._note = begin, jump_to, note
        self._runs: dict[tuple[Method, bool], _Run] = {}
        #: The turn in progress, or the last one that was taken.
        self.turn: Turn | None = None

    @property
    def ends(self) -> dict[Method, Failure]:
        """How each method last ended on the guess's side of the poles, in the order in which they began."""
        return {method: run.end for (method, crosses), run in self._runs.items() if run.end and not crosses}

    def take(self, turn: Turn) -> Generator[Move, Point, None]:
        """The steps of one turn, which are none if it is skipped or its method cannot go on."""
        key, name = (turn.method, turn.crosses_poles), turn.method.value
        run = self._runs.get(key)
        if any(end.status in turn.unless for end in self.ends.values()) or (run and not run.can_resume(turn)):
            return
        label = f"{name} from {'where it stopped' if run else 'the guess'}{', across poles' * turn.crosses_poles}"
        self._note(label, None)
        if run:
            run.point, run.turn, run.end = self._jump_to(run.point), turn, None
        else:
            run = self._runs[key] = _Run(*self._begin(turn), turn)
        self.turn = turn
        while not run.end:
            if isinstance(move := advance(run.steps, run.point), Failure):
                run.end = move
            elif refusal := run.monitor.refusal(run.point, move):
                run.end = refusal
            else:
                start, run.point = run.point, (yield replace(move, strategy=name))
                run.end = run.monitor.judge(start, move, turn.patience)
        self._note(label, run.end)
