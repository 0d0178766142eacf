"""Ask what is wrong with a model."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from firedrake import NonlinearVariationalProblem, NonlinearVariationalSolver

from firedrake_kacanov.arguments import require
from firedrake_kacanov.backend.trial import BoundFunctions, Trial
from firedrake_kacanov.diagnosis.finding import Finding
from firedrake_kacanov.diagnosis.report import Report
from firedrake_kacanov.history import Record


class Diagnosis(tuple[Finding, ...]):
    """The findings of :func:`diagnose`, as a tuple that prints well. It is empty if no fault was found."""

    #: What else was seen, in sentences.
    notes: tuple[str, ...]

    def __new__(cls, findings: Iterable[Finding], notes: Iterable[str] = ()) -> "Diagnosis":
        self = super().__new__(cls, findings)
        self.notes = tuple(notes)
        return self

    def __repr__(self) -> str:
        lines = [f"{finding.message}\n   {finding.remedy}" for finding in self] or ["The checks found nothing."]
        return "\n".join([*lines, *self.notes])


def diagnose(subject: Any, bounds: BoundFunctions = None) -> Diagnosis:
    """Say what is wrong with a NonlinearVariationalProblem, or with that of a solver of any SNES type.

    It solves the problem by the default method, from ``u`` and from zero, and tests the model if that fails. A solver's
    linear options, null spaces, callbacks and last bounds are used. ``u``, the data and the solver are left as they
    are, and nothing is taped. It is collective, and returns the same text on every rank.
    """
    require(subject, NonlinearVariationalSolver | NonlinearVariationalProblem, "diagnose",
            "a NonlinearVariationalSolver or a NonlinearVariationalProblem(F, u, bcs)")
    trial = Trial(subject, bounds)
    # A failed solve may have left u anywhere. A solve with no steps gives the residual there, or why there is none.
    starts = {"u": trial.guess, "zero": np.zeros_like(trial.guess)}
    records = {name: Record.of(trial.solve_from(guess, snes_max_it=0, snes_kacanov_damping="none").snes)
               for name, guess in starts.items()}
    at_u, failures = records["u"].report, []
    notes = [finding.message for finding in at_u.findings] if at_u else []
    for name in sorted(starts, key=lambda name: np.nan_to_num(records[name].initial_residual, nan=np.inf)):
        record = Record.of(trial.solve_from(starts[name]).snes)
        if not record.report:
            solved = f'"snes_type": "kacanov" solves it from {name}, in {len(record.steps)} steps.'
            return Diagnosis((), [*notes, solved])
        failures.append(record.report)
        # A fraction of the load is best counted from zero, as a failed solve leaves u near the limit.
        if record.report.findings and (name == "zero" or not _is_overload(record.report)):
            break
    if reports := [report for report in reversed(failures) if report.findings]:
        best = max(reports, key=_is_overload)
        return Diagnosis(best.findings, best.seen[1:])
    return Diagnosis((), [*notes, '"snes_type": "kacanov" does not solve it either.', *failures[0].seen])


def _is_overload(report: Report) -> bool:
    return any(finding.kind == "overload" for finding in report.findings)
