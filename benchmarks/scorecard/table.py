"""Results, the committed table of expected ones, and the differences between the two."""

import csv
from collections.abc import Iterator
from enum import Enum
from pathlib import Path
from typing import NamedTuple

EXPECTED = Path(__file__).with_name("expected.csv")


class Outcome(Enum):
    """From the best to the worst. For a model with no solution, it is right to fail and name the fault."""

    RIGHT = "right"
    FAILED = "failed"
    FALSE_FINDING = "false finding"
    WRONG_ROOT = "wrong root"
    FALSE_CONVERGENCE = "false convergence"

    def is_worse_than(self, other: "Outcome") -> bool:
        return list(Outcome).index(self) > list(Outcome).index(other)


class Counts(NamedTuple):
    """Totals over all of a case's solves."""

    steps: int = 0
    residuals: int = 0
    linear_iterations: int = 0
    factorisations: int = 0


class Result(NamedTuple):
    outcome: Outcome
    counts: Counts = Counts()

    @property
    def cost(self) -> float:
        """The steps to the right answer."""
        return max(self.counts.steps, 1) if self.outcome is Outcome.RIGHT else float("inf")


class Row(NamedTuple):
    """An expected result, and the most steps that its problem ought to take."""

    result: Result
    target: int | None = None

    @property
    def shortfall(self) -> str:
        if self.result.outcome is not Outcome.RIGHT:
            return "outcome"
        return "steps" if self.target and self.result.counts.steps > self.target else ""


#: Rounding changes a short solve's counts by up to these, and a long solve's by a fraction too.
_SLACK = Counts(steps=2, residuals=10, linear_iterations=10, factorisations=3)
_LONG_SOLVE_STEPS, _GROWTH, _LONG_SOLVE_GROWTH = 40, 1.15, 1.5


def losses(before: Result, after: Result) -> Iterator[str]:
    """Each way in which ``after`` is worse by more than rounding explains."""
    if after.outcome.is_worse_than(before.outcome):
        yield "outcome"
    elif before.outcome is after.outcome is Outcome.RIGHT:
        growth = _LONG_SOLVE_GROWTH if before.counts.steps > _LONG_SOLVE_STEPS else _GROWTH
        for name, old, new, slack in zip(Counts._fields, before.counts, after.counts, _SLACK, strict=True):
            if new > growth * old + slack:
                yield name


def describe_change(before: Result, after: Result) -> str | None:
    if before.outcome is not after.outcome:
        return f"{before.outcome.value} -> {after.outcome.value}, in {after.counts.steps} steps"
    changed = {*losses(before, after), *losses(after, before)}
    return ", ".join(f"{name.replace('_', ' ')} {getattr(before.counts, name)} -> {getattr(after.counts, name)}"
                     for name in Counts._fields if name in changed) or None


def read(path: Path = EXPECTED) -> dict[str, Row]:
    with path.open(newline="") as file:
        return {line["problem"]: Row(Result(Outcome(line["outcome"]), Counts(*(int(line[n]) for n in Counts._fields))),
                                     int(line["target_steps"]) if line["target_steps"] else None)
                for line in csv.DictReader(file)}


def write(rows: dict[str, Row], path: Path = EXPECTED) -> None:
    with path.open("w", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["problem", "outcome", *Counts._fields, "target_steps", "shortfall"])
        writer.writerows([name, row.result.outcome.value, *row.result.counts, row.target, row.shortfall]
                         for name, row in rows.items())
