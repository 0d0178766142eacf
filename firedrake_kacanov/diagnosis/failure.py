"""Why a step could not be taken, and what to try."""

import math
from dataclasses import dataclass, replace

from petsc4py import PETSc

from firedrake_kacanov.diagnosis.finding import Finding

Reason = PETSc.SNES.ConvergedReason


@dataclass(frozen=True)
class Failure:
    """PETSc's reason, and the sentences of a report."""

    reason: int
    #: A few words, for the list of what was tried.
    summary: str
    seen: str
    #: What follows from that alone. A finding's remedy takes its place.
    remedy: str = ""
    findings: tuple[Finding, ...] = ()

    @property
    def at_guess(self) -> bool:
        return self is RESIDUAL_NOT_FINITE

    @property
    def left_domain(self) -> bool:
        return self.summary == STEP_NOT_FINITE.summary

    @property
    def is_linear(self) -> bool:
        return self.reason == Reason.DIVERGED_LINEAR_SOLVE


_AUTO = 'the default "snes_kacanov_damping": "auto", which '
_ROUND_OFF = "If that residual is small enough, set snes_atol above it."
RESIDUAL_NOT_FINITE = Failure(
    Reason.DIVERGED_FUNCTION_NANORINF, "residual not finite",
    "The residual is NaN or infinite at the initial guess.",
)
STEP_NOT_FINITE = Failure(
    Reason.DIVERGED_FUNCTION_NANORINF, "left the law's domain",
    "The residual is NaN or infinite after a step of fixed length; u holds the iterate before it.",
    f"A smaller snes_kacanov_delta, or {_AUTO}shortens such steps.",
)
OPERATOR_NOT_FINITE = Failure(
    Reason.DIVERGED_LINEAR_SOLVE, "operator not finite",
    "The operator has NaN or infinite entries at this iterate.",
    "Regularise the law, as in (epsilon**2 + t)**q for t**q, or start where its coefficient is finite.",
)
OPERATOR_SINGULAR = Failure(
    Reason.DIVERGED_LINEAR_SOLVE, "operator singular",
    "The operator has empty rows at this iterate.",
    "Regularise the law, or start where its coefficient is positive.",
)
RAN_AWAY = Failure(
    Reason.DIVERGED_DTOL, "ran away",
    "The iterate has run away along a mode that the operator does not see, and the load on it is unchanged.",
)
PRECONDITIONER_FAILED = Failure(
    Reason.DIVERGED_INNER, "preconditioner failed",
    "The nonlinear preconditioner diverged.",
    'Add "npc_snes_converged_reason" to see why, or leave the preconditioner out.',
)


def linear_solve_failed(ksp_reason: int) -> Failure:
    return Failure(
        Reason.DIVERGED_LINEAR_SOLVE, "linear solve failed",
        f"The linear solve ended with {ksp_reason_name(ksp_reason)}.",
        '"pc_type": "lu", if you have chosen another. "ksp_converged_reason" shows every linear solve.',
    )


def no_acceptable_step(delta_min: float, left_domain: bool, has_constants: bool) -> Failure:
    if left_domain:
        return Failure(Reason.DIVERGED_LINE_SEARCH, "left the law's domain",
                       "Even the shortest step left the law's domain.")
    remedy = "Check snes_kacanov_alpha and snes_kacanov_lipschitz, or leave them out." if has_constants else _ROUND_OFF
    return Failure(Reason.DIVERGED_LINE_SEARCH, "no acceptable step",
                   f"No step of length {delta_min:g} or more was acceptable.", remedy)


def named_search_failed(name: str) -> Failure:
    return Failure(Reason.DIVERGED_LINE_SEARCH, f"line search {name} failed",
                   f"The line search {name} found no step along Newton's direction.",
                   'Add "snes_linesearch_monitor" to see why, or leave snes_linesearch_type out.')


ENERGY_UNBOUNDED = Failure(
    Reason.DIVERGED_LINE_SEARCH, "energy unbounded",
    "The energy falls without bound along the search direction.",
    "Reduce the load.",
)
STALLED = Failure(Reason.DIVERGED_LINE_SEARCH, "stalled", "The residual has stopped falling.", _ROUND_OFF)
POLE_CROSSED = Failure(
    Reason.DIVERGED_LINE_SEARCH, "would cross a pole",
    "The next step would have changed the sign of a denominator, or inverted a cell.",
    "Start on the same side of the law's poles as the solution, or raise the load in stages.",
)
CUT_SHORT = replace(STALLED, summary="cut short")
SLOW = replace(STALLED, summary="slow")
EXPLODED = Failure(
    Reason.DIVERGED_LINE_SEARCH, "residual exploded",
    "The next step would have raised the residual by many orders of magnitude.",
    "Start nearer the solution, or raise the load in stages.",
)
NOT_CONVEX = Failure(
    Reason.DIVERGED_LINE_SEARCH, "not convex",
    "The energy is not convex here.",
    "Start nearer the solution that you want.",
)


def homotopy_stopped(tau: float) -> Failure:
    return Failure(Reason.DIVERGED_LINE_SEARCH, f"stopped at {tau:.3g} of the data",
                   f"With the load and boundary values ramped from 0 to 1, no solution was found beyond {tau:.3g}.")


_IN_TIME = "March in time, or leave snes_kacanov_steady_state out to accept an unstable state."
UNSETTLED = Failure(
    Reason.DIVERGED_LINE_SEARCH, "does not settle",
    "The flow does not settle: it keeps moving in one region, as on a limit cycle.",
    _IN_TIME,
)


def unstable(rate: complex) -> Failure:
    how = f" with the period {2 * math.pi / abs(rate.imag):.3g}, as towards a limit cycle" if rate.imag else ""
    return Failure(Reason.DIVERGED_LINE_SEARCH, "unstable",
                   f"The flow does not settle: at the steady state that it has come back to, a mode grows at the rate "
                   f"{rate.real:.3g}{how}.", _IN_TIME)


def no_solution(findings: list[Finding]) -> Failure:
    return replace(STALLED, summary="no solution", findings=tuple(findings))


def stopped_by_test(reason: int, residuals: list[float], damping: str) -> Failure:
    """The diagnosis when the convergence test, and not a step, ended the solve."""
    # A new low in the last ten steps, by more than rounding alone moves a residual that has stopped.
    earlier, recent = residuals[:-10] or residuals[:1], residuals[-10:]
    falling = len(residuals) == 1 or max(recent[-3:]) < 0.99 * min(earlier) or residuals[-1] < min(earlier) / 10
    seen = (f"The residual went from {residuals[0]:.3e} to {residuals[-1]:.3e} in {len(residuals) - 1} steps, "
            f"and was {'still' if falling else 'no longer'} falling.")
    if falling:
        remedy = "Raise snes_max_funcs." if reason == Reason.DIVERGED_FUNCTION_COUNT else "Raise snes_max_it."
    elif damping != "auto":
        remedy = f"Use {_AUTO}adapts both the step and the operator."
    else:
        remedy = _ROUND_OFF
    return Failure(reason, "reached a limit", seen, remedy)


def ksp_reason_name(reason: int) -> str:
    reasons = PETSc.KSP.ConvergedReason
    return next((name for name in dir(reasons) if name.isupper() and getattr(reasons, name) == reason), str(reason))
