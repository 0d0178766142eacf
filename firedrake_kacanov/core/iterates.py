"""The values that the parts of a solve hand to each other. Vectors are NumPy arrays of this rank's entries."""

import math
from collections.abc import Generator
from dataclasses import dataclass
from inspect import GEN_CREATED, getgeneratorstate
from typing import NamedTuple

import numpy as np

from firedrake_kacanov.core.failure import Failure


@dataclass(frozen=True, eq=False)
class Point:
    """A vector x and its residual f. Neither is written to again.

    Under bounds f is the projected residual: F(x) less the ``reaction`` of the bounds.
    """

    x: np.ndarray
    f: np.ndarray
    #: The norm of f that is free of the fields' units, by which every step is judged.
    norm: float
    #: The Euclidean norm of the residual, which is the one that PETSc sees.
    plain_norm: float
    reaction: np.ndarray | None = None

    @property
    def unprojected(self) -> np.ndarray:
        return self.f if self.reaction is None else self.f + self.reaction

    @property
    def is_finite(self) -> bool:
        return math.isfinite(self.plain_norm)


@dataclass(frozen=True, eq=False)
class Guess:
    """Where a method starts, and what is known of that point."""

    point: Point
    #: Whether it is close enough to the solution to start with F'.
    is_warm: bool = False
    #: Whether it seems to be a solution already.
    is_solved: bool = False
    #: Whether it was moved off the user's guess, at which the law is 0/0 or infinite.
    is_singular: bool = False
    #: Whether it is where the last solve ended, as in a time loop.
    is_last_solution: bool = False
    #: Whether imposing the boundary values or the bounds has inverted cells, or crossed another pole in a gradient.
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


class Stage(NamedTuple):
    """A state and the parameter of its curve, such as the fraction of the data in a homotopy; or a change of both."""

    x: np.ndarray
    tau: float

    def plus(self, other: "Stage", factor: float = 1.0) -> "Stage":
        return Stage(self.x + factor * other.x, self.tau + factor * other.tau)

    def times(self, factor: float) -> "Stage":
        return Stage(factor * self.x, factor * self.tau)


@dataclass(frozen=True, eq=False)
class Move:
    """An accepted step."""

    point: Point
    delta: float = 1.0
    #: The fall in energy, if the step followed a line.
    decay: float = math.nan
    blend: float = 0.0
    #: The length of the step, or of the undamped step if that is longer.
    length: float = math.inf
    #: Whether the step was taken in full because it is noise, or is within the user's ``snes_stol``.
    is_settled: bool = False
    #: Whether the step went down an energy.
    descends: bool = False
    #: Whether a pole cut the step short.
    is_blocked: bool = False
    #: Whether the step was a time step, along which the residual may rise for a while.
    is_transient: bool = False
    #: A homotopy's last solved stage.
    stage: Stage | None = None
    #: Whether the step had too short a dt for its length to show the error, and so cannot end the solve.
    is_provisional: bool = False
    #: The name under which the step is recorded, if that is not the damping's.
    strategy: str = ""


#: A running method. It yields each move, and is sent the point to go on from, which a hook may have changed.
#: It returns only if it cannot go on.
Steps = Generator[Move, Point, Failure]


def advance(steps: Steps, point: Point) -> Move | Failure:
    """The next move from ``point``. A method that has not begun has that point as its guess."""
    try:
        return next(steps) if getgeneratorstate(steps) == GEN_CREATED else steps.send(point)
    except StopIteration as stop:
        return stop.value
