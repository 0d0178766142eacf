"""Record each step and decision of one solve and, for ``snes_kacanov_monitor``, print it."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Literal

from petsc4py import PETSc

from firedrake_kacanov.history import Event, Record, Step

Kind = Literal["guess", "strategy", "operator", "preconditioner", "linear", "tolerance", "rejected", "bounds",
               "convergence"]


class Log:
    """Starts a new record on ``snes``. Every rank must note the same things."""

    def __init__(self, snes: PETSc.SNES, prints: bool) -> None:
        self._comm, self._indent, self._prints = snes.comm, "  " * snes.getTabLevel(), prints
        self.record, self._turn = Record.start(snes), 0

    def note(self, kind: Kind, message: str) -> None:
        """Take a decision that belongs to the step in progress."""
        self.record.events.append(event := Event(len(self.record.steps) + 1, kind, message))
        self._print(f"      Kacanov step {event.step}, {kind}: {message}")

    def begin_turn(self, turn: str) -> None:
        self._turn = len(self.record.tried)
        self.record.tried.append(turn)
        self.note("strategy", turn)

    def end_turn(self, why: str) -> None:
        self.record.tried[self._turn] += f": {why}"
        self.note("strategy", self.record.tried[self._turn])

    @contextmanager
    def pausing_turn(self) -> Iterator[None]:
        """Other turns may be taken inside the present one."""
        turn = self._turn
        self.note("strategy", "paused to test the model, as the residual is not falling")
        yield
        self._turn = turn

    def add(self, step: Step) -> None:
        """Take a finished step."""
        steps = self.record.steps
        before = steps[-1].residual if steps else self.record.initial_residual
        steps.append(step)
        blend = "" if math.isnan(step.blend) else f", blend {step.blend:.3f}"
        self._print(f"    Kacanov step {len(steps)}: delta {step.delta:.4g}, energy decay {step.decay:.3e}, "
                    f"trials {step.trials}, contraction {step.residual / before if before else 0.0:.3g}{blend}, "
                    f"by {step.strategy}")

    def _print(self, line: str) -> None:
        if self._prints:
            PETSc.Sys.Print(self._indent + line, comm=self._comm)
