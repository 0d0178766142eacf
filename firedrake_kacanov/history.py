"""The record of the steps that a solve took."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from petsc4py import PETSc

from firedrake_kacanov.arguments import require

_ATTRIBUTE = "kacanov_record"


class Step(NamedTuple):
    """One step's entry in each array of a :class:`History`."""

    residual: float
    delta: float
    decay: float
    blend: float
    trials: int
    linear_iterations: int
    strategy: str


class Event(NamedTuple):
    """One decision, as ``snes_kacanov_monitor`` prints it."""

    #: The step during which it was made, from 1.
    step: int
    #: What it concerns, such as ``"strategy"`` or ``"convergence"``.
    kind: str
    #: What was decided, and why.
    message: str


@dataclass(frozen=True, eq=False)
class History:
    """The latest solve, with one entry for each step in every array."""

    #: The residual norm before the first step.
    initial_residual: float
    #: The residual norm after the step.
    residual: np.ndarray
    #: The step size.
    delta: np.ndarray
    #: The fall in energy, estimated from the slopes at the trial points.
    decay: np.ndarray
    #: The weight of F' in the operator: 0 for Kačanov, 1 for Newton, NaN for a line search's unknown J.
    blend: np.ndarray
    #: The number of residuals that the step evaluated.
    trials: np.ndarray
    #: The number of linear iterations, including those with kept factors.
    linear_iterations: np.ndarray
    #: The strategy that took the step, or the name of the damping if that is not the default.
    strategy: np.ndarray
    #: The decisions, in order. A step may have several, or none.
    events: tuple[Event, ...]

    def __len__(self) -> int:
        return len(self.delta)


def history(solver: Any) -> History:
    """Return the steps of the latest solve of a NonlinearVariationalSolver or SNES, converged or not."""
    snes = getattr(solver, "snes", solver)
    require(snes, PETSc.SNES, "history", "a NonlinearVariationalSolver or its SNES")
    record = Record.of(snes)
    if record is None:
        if snes.hasNPC():
            return history(snes.getNPC())
        raise ValueError('No Kačanov steps are recorded: call solve() on a solver with "snes_type": "kacanov" first.')
    columns = {
        name: np.array([getattr(step, name) for step in record.steps], dtype=kind)
        for name, kind in Step.__annotations__.items()
    }
    return History(record.initial_residual, **columns, events=tuple(record.events))


@dataclass
class Record:
    """The growing record of one solve, kept on its SNES."""

    initial_residual: float = math.nan
    steps: list[Step] = field(default_factory=list)
    events: list[Event] = field(default_factory=list)
    #: Each turn of a strategy, and how it ended.
    tried: list[str] = field(default_factory=list)
    #: What was chosen for the user, in the words of ``snes_view``.
    choices: list[str] = field(default_factory=list)
    #: What the solve added to its error, if it failed.
    report: Any = None

    @classmethod
    def start(cls, snes: PETSc.SNES) -> "Record":
        snes.setAttr(_ATTRIBUTE, record := cls())
        return record

    @staticmethod
    def of(snes: PETSc.SNES) -> Any:
        return snes.getAttr(_ATTRIBUTE)

    @property
    def residuals(self) -> list[float]:
        return [self.initial_residual, *(step.residual for step in self.steps)]
