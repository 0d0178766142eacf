"""The values that the parts of a step hand to each other."""

import math
from collections.abc import Callable, Generator
from dataclasses import dataclass
from inspect import GEN_CREATED, getgeneratorstate

import numpy as np

from firedrake_kacanov.diagnosis.failure import Failure
from firedrake_kacanov.iterates.residual import Point


@dataclass(frozen=True, eq=False)
class Guess:
    """Where a strategy starts, and what is known of it."""

    point: Point
    #: Close enough to the solution to start with F'.
    is_warm: bool = False
    #: Moved off the user's guess, where F is not finite.
    is_singular: bool = False
    #: Where the last solve ended, as in a time loop.
    is_last_solution: bool = False
    #: Imposing the boundary values has inverted cells, or crossed another pole of the law.
    is_inverted: bool = False


@dataclass(frozen=True, eq=False)
class Direction:
    """The solution rho of (A + blend (F' - A)) rho = F at ``start``, and its norm."""

    start: Point
    rho: np.ndarray
    length: float
    blend: float
    #: Whether F is taken to be the derivative of an energy.
    has_energy: bool
    #: Whether the linear solve was looser than ``newtonls`` would have made it.
    is_loose: bool


@dataclass(frozen=True, eq=False)
class Move:
    """An accepted step."""

    point: Point
    delta: float = 1.0
    #: The fall in energy, if the step followed a line.
    decay: float = math.nan
    blend: float = 0.0
    #: The length of the step, or of the undamped one if that is longer.
    length: float = math.inf
    #: Whether the step is short because the solution is near, so that ``snes_stol`` may end the solve.
    is_settled: bool = False
    #: Whether the step went down an energy.
    descends: bool = False
    #: Whether the step was cut short by a pole, or by the end of the law's domain.
    is_blocked: bool = False
    #: The share of a known path that is left, if the step followed one.
    remaining: float | None = None
    #: Whether the point may be an unstable steady state, and so cannot end the solve.
    is_provisional: bool = False
    #: The name under which the step is recorded, if that is not the damping's.
    strategy: str = ""


#: A running strategy. It yields each move, is sent the point to go on from, which a hook may have changed, and
#: returns only if it cannot go on.
Steps = Generator[Move, Point, Failure]
Strategy = Callable[[Guess], Steps]


def advance(steps: Steps, point: Point) -> Move | Failure:
    """The next move from ``point``. A strategy that has not begun has that point as its guess."""
    try:
        return next(steps) if getgeneratorstate(steps) == GEN_CREATED else steps.send(point)
    except StopIteration as stop:
        return stop.value
