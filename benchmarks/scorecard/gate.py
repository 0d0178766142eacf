"""What makes a run of the scorecard worse than the expected table, and what may be written to that table."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from fnmatch import fnmatchcase
from statistics import geometric_mean

from benchmarks.scorecard.table import STEPS_AGAIN, Counts, Outcome, Result, Row

#: Rounding changes a short solve's counts by up to these, and a long solve's by a fraction too.
_SLACK = Counts(steps=2, residuals=10, linear_iterations=10, factorisations=3)
_LONG_SOLVE_STEPS, _GROWTH, _LONG_SOLVE_GROWTH = 40, 1.15, 1.5
#: The most by which a count's geometric mean over the problems may grow.
MEAN_GROWTH = 1.03
_NEVER_ACCEPTED = (Outcome.OUT_OF_TIME, Outcome.CRASH)


def losses(row: Row, result: Result) -> Iterator[str]:
    """Each way in which ``result`` is worse than its row, by more than rounding explains."""
    before = row.result
    if result.outcome.is_worse_than(before.outcome):
        yield f"{before.outcome.value} -> {result.outcome.value}"
    if not (before.outcome.is_solved and result.outcome.is_solved):
        return
    if result.linear_solver != before.linear_solver:
        yield f"linear solver {before.linear_solver or 'LU'} -> {result.linear_solver or 'LU'}"
    if row.target and before.counts.steps <= row.target < result.counts.steps:
        yield f"{result.counts.steps} steps miss the target of {row.target}"
    if before.steps_again is not None and result.steps_again > max(before.steps_again, STEPS_AGAIN):
        yield f"steps from the solution {before.steps_again} -> {result.steps_again}"
    growth = _LONG_SOLVE_GROWTH if before.counts.steps > _LONG_SOLVE_STEPS else _GROWTH
    for name, old, new, slack in zip(Counts._fields, before.counts, result.counts, _SLACK, strict=True):
        if new > growth * old + slack:
            yield f"{name} {old} -> {new}"


@dataclass(frozen=True)
class Gate:
    """Judges the results of one run."""

    expected: dict[str, Row]
    #: The names of all the scorecard's problems, whether or not they were run.
    catalogue: Collection[str]
    #: Whether the results are to be written, so that a new problem need not have a row yet.
    updates: bool = False
    #: Shell patterns for the rows whose losses are meant.
    accepted: Collection[str] = ()

    def objections(self, results: dict[str, Result | None]) -> list[str]:
        """A result is None if its problem could not be posed or judged."""
        found = [f"{name}: in the table, and not in the catalogue" for name in self.expected
                 if name not in self.catalogue and not self._is_accepted(name)]
        found += [f"{name}: in the catalogue, and not in the table" for name in self.catalogue
                  if name not in self.expected and not (self.updates and name in results)]
        found += [f"{name}: {loss}" for name, result in results.items() for loss in self._losses(name, result)]
        judged = {name: result for name, result in results.items() if result and not self._is_accepted(name)}
        return found + [f"{name}: {mean:.3f} times the expected count in geometric mean"
                        for name, mean in self.means(judged).items() if mean > MEAN_GROWTH]

    def means(self, results: dict[str, Result]) -> dict[str, float]:
        """Each count over the expected one, in geometric mean over the problems that are solved both times."""
        pairs = [(row.result.counts, result.counts) for name, result in results.items()
                 if (row := self.expected.get(name)) and row.result.outcome.is_solved and result.outcome.is_solved]
        return {name: geometric_mean(max(new[column], 1) / max(old[column], 1) for old, new in pairs)
                for column, name in enumerate(Counts._fields) if pairs}

    def recorded(self, name: str, result: Result) -> Result:
        """What the table is to hold. A count rises only in an accepted row, so that small losses cannot add up."""
        row = self.expected.get(name)
        if not row or self._is_accepted(name) or not (row.result.outcome.is_solved and result.outcome.is_solved):
            return result
        return result._replace(counts=Counts(*map(min, row.result.counts, result.counts)))

    def _losses(self, name: str, result: Result | None) -> list[str]:
        if result is None:
            return ["could not be posed or judged"]
        if result.outcome in _NEVER_ACCEPTED:
            return [result.outcome.value]
        if self._is_accepted(name):
            return []
        if name in self.expected:
            return list(losses(self.expected[name], result))
        return [] if result.outcome is Outcome.RIGHT else [f"{result.outcome.value}, with no row that expects it"]

    def _is_accepted(self, name: str) -> bool:
        return any(fnmatchcase(name, pattern) for pattern in self.accepted)
