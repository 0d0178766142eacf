"""The text that a failed solve adds to Firedrake's ConvergenceError."""

import math

import numpy as np

from firedrake_kacanov.adapter.problem.user import UserProblem
from firedrake_kacanov.diagnosis.failure import Failure


def report(fault: Failure, tried: list[str], problem: UserProblem, f: np.ndarray, norm: float) -> str:
    """What was seen, what was tried and what to try, for an iterate with the residual ``f``. Collective."""
    size = f"At u the residual is {norm:.3e}, and largest" if math.isfinite(norm) else "It is not finite"
    sections = {"Seen": [fault.seen, f"{size} {problem.describe_largest(f)}."], "Tried": tried, "Try": [fault.remedy]}
    return "\n".join("\n   ".join([f"{title}:", *lines]) for title, lines in sections.items() if lines)
