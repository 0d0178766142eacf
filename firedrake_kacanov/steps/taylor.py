"""Algorithm 1 of Heid and Wihler."""

import math

from firedrake_kacanov.steps.acceptance import Acceptance
from firedrake_kacanov.steps.line import Line


def taylor_step(line: Line, curvature: float, acceptance: Acceptance, fallback: float = 1.0) -> float | None:
    """Backtrack from delta = <F, rho> / <F' rho, rho>, the minimum of the energy's quadratic model.

    Where the curvature is negative that model has no minimum, and the search starts from ``fallback``.
    """
    if curvature < 0:
        delta = fallback
    elif curvature > 0 and math.isfinite(curvature):
        delta = line.initial_slope / curvature
    else:
        delta = 1.0
    return acceptance.backtrack(line, acceptance.clip(delta))
