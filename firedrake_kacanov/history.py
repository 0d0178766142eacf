"""The record of the steps that a solve took."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from petsc4py import PETSc

_ATTRIBUTE = "kacanov_record"


class Step(NamedTuple):
    residual: float
    delta: float
    decay: float
    blend: float
    trials: int
    linear_iterations: int
    strategy: str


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
    strategy: np.ndarray = field(default_factory=lambda: np.array([], dtype=str))

    def __len__(self) -> int:
        return len(self.delta)


def history(solver: Any) -> History:
    """Return the steps of the latest solve of a NonlinearVariationalSolver or SNES, converged or not."""
    snes = getattr(solver, "snes", solver)
    if not isinstance(snes, PETSc.SNES):
        raise TypeError(f"history needs a NonlinearVariationalSolver or its SNES, not {type(solver).__name__}.")
    record = Record.of(snes)
    if record is None:
        if snes.hasNPC():
            return history(snes.getNPC())
        raise ValueError('No Kačanov steps are recorded: call solve() on a solver with "snes_type": "kacanov" first.')
    columns = {
        name: np.array([getattr(step, name) for step in record.steps], dtype=kind)
        for name, kind in Step.__annotations__.items()
    }
    return History(record.initial_residual, **columns)


@dataclass
class Record:
    """The growing record of one solve, kept on its SNES."""

    initial_residual: float
    steps: list[Step] = field(default_factory=list)
    #: Each turn of a strategy, and how it ended.
    tried: list[str] = field(default_factory=list)

    @classmethod
    def start(cls, snes: PETSc.SNES, initial_residual: float) -> "Record":
        record = cls(initial_residual)
        snes.setAttr(_ATTRIBUTE, record)
        return record

    @staticmethod
    def of(snes: PETSc.SNES) -> Any:
        return snes.getAttr(_ATTRIBUTE)

    @property
    def residuals(self) -> list[float]:
        return [self.initial_residual, *(step.residual for step in self.steps)]

    def add(self, snes: PETSc.SNES, step: Step, monitor: bool) -> None:
        before = self.steps[-1].residual if self.steps else self.initial_residual
        self.steps.append(step)
        if monitor:
            blend = "" if np.isnan(step.blend) else f", blend {step.blend:.3f}"
            PETSc.Sys.Print(
                f"{'  ' * snes.getTabLevel()}    Kacanov step {len(self.steps)}: delta {step.delta:.4g}, "
                f"energy decay {step.decay:.3e}, trials {step.trials}, "
                f"contraction {step.residual / before if before else 0.0:.3g}{blend}, by {step.strategy}",
                comm=snes.comm,
            )
