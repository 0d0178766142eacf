"""What a failed solve adds to Firedrake's ConvergenceError."""

import math
from dataclasses import dataclass

import numpy as np

from firedrake_kacanov.backend.user import UserProblem
from firedrake_kacanov.core.failure import Failure, Reason, Status
from firedrake_kacanov.core.scaling import Scaling
from firedrake_kacanov.diagnosis.examination import Examination
from firedrake_kacanov.diagnosis.finding import Finding


@dataclass(frozen=True)
class Report:
    """The sections of the message."""

    seen: list[str]
    findings: list[Finding]
    #: What is said in place of findings.
    otherwise: str
    tried: list[str]
    remedy: str

    def __str__(self) -> str:
        sections = {"Seen": self.seen, "Found": [finding.message for finding in self.findings] or [self.otherwise],
                    "Tried": self.tried,
                    "Try": list(dict.fromkeys(finding.remedy for finding in self.findings)) or [self.remedy]}
        return "\n".join("\n   ".join([f"{title}:", *lines]) for title, lines in sections.items() if any(lines))


def findings_of(fault: Failure, examination: Examination, outside: np.ndarray | None) -> list[Finding]:
    """The faults of the model that explain this failure. F is not finite at the state ``outside``."""
    if fault.status is Status.GUESS_NOT_FINITE:
        return examination.bad_data() or examination.bad_operation(examination.guess, "at the guess")
    is_singular = fault.reason == Reason.DIVERGED_LINEAR_SOLVE
    findings = (examination.against_root or examination.structure(is_singular) or examination.overload()
                or examination.jump())
    if not findings and fault.status is Status.LEFT_DOMAIN and outside is not None:
        return examination.bad_operation(outside, "on the next step")
    return findings


def nothing_found(examination: Examination, problem: UserProblem) -> str:
    if examination.obstacles:
        return f"Nothing. A test of the model could not be carried out ({examination.obstacles[0]})."
    if not problem.is_its_form:
        return "Nothing. Only the data were tested, as the form alone does not give the residual."
    return "Nothing. The checks of the model found no cause."


def residual_lines(problem: UserProblem, scaling: Scaling, f: np.ndarray) -> list[str]:
    """The size of the residual and where it is largest, in all and in each field. Collective."""
    def line(whole: str, norm: float, place: str) -> str:
        return f"{whole} is {norm:.3e}" + f", and largest{place}" * bool(norm and place) if math.isfinite(norm) else (
            f"{whole} is not finite{place}")

    norms = scaling.field_norms(f)
    lines = [line("At u the residual", math.hypot(*norms), f" {problem.describe_largest(f)}")]
    if len(norms) > 1:
        lines += [line(f"The residual of {problem.field_name(number)}", norm,
                       problem.near_largest(number, f).lstrip(",")) for number, norm in enumerate(norms)]
    return [f"{line}." for line in lines]
