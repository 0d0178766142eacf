"""What it means to be right about a case, by a standard that does not rest on this solver."""

import pickle
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import firedrake as fd
import numpy as np

from benchmarks.peers import real_block_options
from benchmarks.problems.problem import Case
from benchmarks.scorecard.table import Outcome
from benchmarks.scorecard.truth import Fields, fields_of
from firedrake_kacanov import Finding

_CACHE = Path(__file__).parents[2] / "build" / "stock-solutions"
_FIELD_TOLERANCE = 1e-4


class Sound:
    """The answer of a model that has a solution."""

    def matches(self, case: Case) -> bool:
        raise NotImplementedError

    def after_convergence(self, case: Case) -> Outcome:
        if self.matches(case):
            return Outcome.RIGHT
        return Outcome.WRONG_ROOT if is_root(case) else Outcome.FALSE_CONVERGENCE

    def after_failure(self, findings: Sequence[Finding]) -> Outcome:
        return Outcome.FALSE_FINDING if findings else Outcome.FAILED


@dataclass(frozen=True)
class Value(Sound):
    """The case's functional to a relative tolerance, at a state that Newton's method leaves as it is in every field."""

    value: float
    rtol: float = 1e-5

    def matches(self, case: Case) -> bool:
        return abs(fd.assemble(case.functional) / self.value - 1) <= self.rtol and is_root(case)


@dataclass(frozen=True)
class Solution(Sound):
    """Every field, to 1e-4 in the maximum norm. ``find`` computes them with a stock solver, on a problem of its own."""

    name: str
    find: Callable[[], Fields | None]

    def matches(self, case: Case) -> bool:
        """A stored solution is only ever used to accept an answer, so one that is out of date does no harm."""
        path = _CACHE / self.name
        if path.exists() and _agrees(pickle.loads(path.read_bytes()), case):
            return True
        if (truth := self.find()) is None:
            raise LookupError(f"No stock solver finds the solution of {self.name}.")
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(pickle.dumps(truth))
        return _agrees(truth, case)


@dataclass(frozen=True)
class Fault:
    """The answer of a model with no solution: a finding of this kind, whose message matches the pattern."""

    kind: str
    pattern: str = ""

    def after_convergence(self, case: Case) -> Outcome:
        return Outcome.FALSE_CONVERGENCE

    def after_failure(self, findings: Sequence[Finding]) -> Outcome:
        if findings and all(finding.kind == self.kind for finding in findings):
            if any(re.search(self.pattern, finding.message) for finding in findings):
                return Outcome.RIGHT
        return Outcome.FALSE_FINDING if findings else Outcome.FAILED


def _agrees(truth: Fields, case: Case) -> bool:
    found = fields_of(case.problem.u)
    if [field.shape for field in found] != [field.shape for field in truth]:
        return False
    found = [field / unit for field, unit in zip(found, np.broadcast_to(case.units, len(found)), strict=True)]
    return all(np.abs(ours - true).max() <= _FIELD_TOLERANCE * np.abs(true).max()
               for ours, true in zip(_determined(found, case), _determined(truth, case), strict=True))


def _determined(fields: Fields, case: Case) -> Fields:
    """Without the mean of each field whose constants are in the null space, such as a closed cavity's pressure."""
    nullspace = case.problem.solver_arguments.get("nullspace")
    bases = nullspace if isinstance(nullspace, fd.MixedVectorSpaceBasis) else [nullspace] * len(fields)
    return [field - field.mean() if isinstance(basis, fd.VectorSpaceBasis) else field
            for field, basis in zip(fields, bases, strict=True)]


def is_root(case: Case) -> bool:
    """Whether one step of PETSc's Newton method leaves every field of u where it is."""
    before = fields_of(case.problem.u)
    options = {"snes_type": "vinewtonrsls" if case.bounds else "newtonls", "snes_linesearch_type": "none",
               "snes_max_it": 1, "snes_convergence_test": "skip", "mat_mumps_icntl_14": 400, "mat_mumps_icntl_24": 1}

    def takes_a_step(picard: bool) -> bool:
        try:
            case.problem.solver(options | real_block_options(case.problem), picard).solve(bounds=case.bounds)
        except fd.ConvergenceError:
            return False
        return True

    # Where UFL's derivative overflows, the frozen form stands in for it.
    if not (takes_a_step(False) or (case.problem.picard is not None and takes_a_step(True))):
        return False
    # A field that is zero at this root is measured against its guess.
    after, guesses = fields_of(case.problem.u), fields_of(case.problem.guess)
    return all(np.abs(new - old).max() <= _FIELD_TOLERANCE * (max(np.abs(old).max(), np.abs(guess).max()) or np.inf)
               for new, old, guess in zip(after, before, guesses, strict=True))
