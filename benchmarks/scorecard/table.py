"""Results, and the committed table of expected ones."""

import csv
from enum import Enum
from pathlib import Path
from typing import NamedTuple

EXPECTED = Path(__file__).with_name("expected.csv")
#: The most steps that a solve from its own solution ought to take.
STEPS_AGAIN = 3


class Outcome(Enum):
    """From the best to the worst. For a model with no solution, it is right to fail and name the fault."""

    RIGHT = "right"
    NEEDLESS_WARNING = "needless warning"
    FAILED = "failed"
    FALSE_FINDING = "false finding"
    WARNED_WRONG_ROOT = "wrong root with a warning"
    WRONG_ROOT = "wrong root"
    FALSE_CONVERGENCE = "false convergence"
    OUT_OF_TIME = "out of time"
    #: A signal, or any exception but a ConvergenceError.
    CRASH = "crash"

    @property
    def is_solved(self) -> bool:
        return self in (Outcome.RIGHT, Outcome.NEEDLESS_WARNING)

    def is_worse_than(self, other: "Outcome") -> bool:
        return list(Outcome).index(self) > list(Outcome).index(other)

    def with_warning(self) -> "Outcome":
        return {Outcome.RIGHT: Outcome.NEEDLESS_WARNING, Outcome.WRONG_ROOT: Outcome.WARNED_WRONG_ROOT}.get(self, self)


class Counts(NamedTuple):
    """Totals over all of a case's solves."""

    steps: int = 0
    residuals: int = 0
    linear_iterations: int = 0
    factorisations: int = 0


class Result(NamedTuple):
    outcome: Outcome
    counts: Counts = Counts()
    #: The strategies that took the last step of a solve.
    winner: str = ""
    linear_solver: str = ""
    #: The steps of one more solve, from the solution; None if the first was not solved. A failure or a warning
    #: counts as all the steps that it was allowed.
    steps_again: int | None = None

    @property
    def cost(self) -> float:
        """The steps to the right answer."""
        return max(self.counts.steps, 1) if self.outcome.is_solved else float("inf")


class Row(NamedTuple):
    """An expected result, and the most steps that its problem ought to take."""

    result: Result
    target: int | None = None

    @property
    def shortfall(self) -> str:
        if self.result.outcome is not Outcome.RIGHT:
            return "outcome"
        if self.target and self.result.counts.steps > self.target:
            return "steps"
        return "again" if self.result.steps_again and self.result.steps_again > STEPS_AGAIN else ""


def read(path: Path = EXPECTED) -> dict[str, Row]:
    def number(text: str) -> int | None:
        return int(text) if text else None

    def row(line: dict[str, str]) -> Row:
        counts = Counts(*(int(line[name]) for name in Counts._fields))
        result = Result(Outcome(line["outcome"]), counts, line["winner"], line["linear_solver"],
                        number(line["steps_again"]))
        return Row(result, number(line["target_steps"]))

    with path.open(newline="") as file:
        return {line["problem"]: row(line) for line in csv.DictReader(file)}


def write(rows: dict[str, Row], path: Path = EXPECTED) -> None:
    with path.open("w", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["problem", "outcome", *Counts._fields, "winner", "linear_solver", "steps_again",
                         "target_steps", "shortfall"])
        writer.writerows([name, row.result.outcome.value, *row.result.counts, row.result.winner,
                          row.result.linear_solver, row.result.steps_again, row.target, row.shortfall]
                         for name, row in rows.items())
