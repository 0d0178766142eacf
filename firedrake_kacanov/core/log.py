"""Record each step and decision of one solve and, for ``snes_kacanov_monitor``, print it."""

import math
from typing import Literal

from petsc4py import PETSc

from firedrake_kacanov.core.failure import Failure
from firedrake_kacanov.history import Event, Record, Step

EventKind = Literal["guess", "strategy", "operator", "preconditioner", "linear", "tolerance", "rejected", "bounds",
               "convergence"]


class Log:
    """Starts a new record on ``snes``. Every rank must note the same things."""

    def __init__(self, snes: PETSc.SNES, prints: bool) -> None:
        self._comm, self._indent, self._prints = snes.comm, "  " * snes.getTabLevel(), prints
        self.record = Record.start(snes)

    def note(self, kind: EventKind, message: str) -> None:
        """Take a decision that belongs to the step in progress."""
        self.record.events.append(event := Event(len(self.record.steps) + 1, kind, message))
        self._print(f"      Kacanov step {event.step}, {kind}: {message}")

    def note_turn(self, turn: str, end: Failure | None) -> None:
        """Take the beginning of a method's turn or, given its ``end``, the end of the turn in progress."""
        if end:
            self.record.tried[-1] = f"{turn}: {end.status.value}"
        else:
            self.record.tried.append(turn)
        self.note("strategy", self.record.tried[-1])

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
