"""Why a method ended. Control flow reads the status, and only the user reads the sentences."""

import math
from dataclasses import dataclass
from enum import Enum

from petsc4py import PETSc

Reason = PETSc.SNES.ConvergedReason


class Status(Enum):
    """Each value is how the list of what was tried puts it."""

    GUESS_NOT_FINITE = "residual not finite"
    LEFT_DOMAIN = "left the law's domain"
    OPERATOR_NOT_FINITE = "operator not finite"
    OPERATOR_SINGULAR = "operator singular"
    LINEAR_SOLVE_FAILED = "linear solve failed"
    NO_STEP = "no acceptable step"
    ENERGY_UNBOUNDED = "energy unbounded"
    LEFT_VALLEY = "may leave the valley"
    POLE = "would cross a pole"
    SLOW = "slow"
    STALLED = "stalled"
    DIVERGED = "diverged"
    DRIFTED = "u grew without progress"
    CYCLED = "cycled across a jump"
    BRANCH_ENDED = "branch ended"
    UNSTABLE = "no stable state"
    RAN_AWAY = "diverged along a null vector"
    PRECONDITIONER_FAILED = "preconditioner failed"
    LIMIT = "reached a limit"


@dataclass(frozen=True)
class Failure:
    """A status, and the sentences of a report."""

    status: Status
    seen: str
    #: What follows from that alone. A finding's remedy takes its place.
    remedy: str = ""
    #: PETSc's reason.
    reason: int = Reason.DIVERGED_LINE_SEARCH


_AUTO = 'the default "snes_kacanov_damping": "auto", which '
AT_NOISE = "That residual is the noise of F. To accept it, leave snes_stol out, or set snes_atol above it."
_NEARER = "Start nearer the solution, or raise the load in stages."
_IN_TIME = "March in time, or leave snes_kacanov_steady_state out to accept an unstable state."

GUESS_NOT_FINITE = Failure(Status.GUESS_NOT_FINITE, "The residual is NaN or infinite at the initial guess.",
                           reason=Reason.DIVERGED_FUNCTION_NANORINF)
STEP_NOT_FINITE = Failure(
    Status.LEFT_DOMAIN, "The residual is NaN or infinite after a step of fixed length; u holds the iterate before it.",
    f"A smaller snes_kacanov_delta, or {_AUTO}shortens such steps.", Reason.DIVERGED_FUNCTION_NANORINF)
OPERATOR_NOT_FINITE = Failure(
    Status.OPERATOR_NOT_FINITE, "The operator has NaN or infinite entries at this iterate.",
    "Regularise the law, as in (epsilon**2 + t)**q for t**q, or start where its coefficient is finite.",
    Reason.DIVERGED_LINEAR_SOLVE)
OPERATOR_SINGULAR = Failure(
    Status.OPERATOR_SINGULAR, "The operator has empty rows at this iterate.",
    "Regularise the law, or start where its coefficient is positive.", Reason.DIVERGED_LINEAR_SOLVE)
NO_MASS = Failure(Status.NO_STEP, "A mass term cannot be added to an operator that is not a form.")
NO_ACTIVE_SET = Failure(Status.NO_STEP, "No active set that was tried lowers the linearised residual.", _NEARER)
RAN_AWAY = Failure(
    Status.RAN_AWAY, "u has diverged along a null vector of the operator, and the load on that vector is unchanged.",
    reason=Reason.DIVERGED_DTOL)
PRECONDITIONER_FAILED = Failure(
    Status.PRECONDITIONER_FAILED, "The nonlinear preconditioner diverged.",
    'Add "npc_snes_converged_reason" to see why, or leave the preconditioner out.', Reason.DIVERGED_INNER)
ENERGY_UNBOUNDED = Failure(Status.ENERGY_UNBOUNDED, "The energy falls without bound along the search direction.",
                           "Reduce the load.")
LEFT_VALLEY = Failure(Status.LEFT_VALLEY, "No step was found that surely stays in the guess's valley of the energy.",
                      "Start nearer the solution that you want.")
POLE = Failure(Status.POLE, "The next step would have changed the sign of a denominator, or inverted a cell.",
               "Start on the same side of the law's poles as the solution, or raise the load in stages.")
SLOW = Failure(Status.SLOW, "The residual is falling slowly, or not at all.", _NEARER)
STALLED = Failure(Status.STALLED, "The residual has stopped falling.")
DIVERGED = Failure(Status.DIVERGED, "The residual has grown by many orders of magnitude.", _NEARER)
DRIFTED = Failure(Status.DRIFTED, "u has grown by orders of magnitude, and the residual has not fallen.")
CYCLED = Failure(Status.CYCLED, "The iterates go back and forth across a jump of F.")
UNSETTLED = Failure(Status.UNSTABLE, "The flow does not settle: it goes on moving, and the residual does not fall.",
                    _IN_TIME)


def linear_solve_failed(ksp_reason: int) -> Failure:
    return Failure(Status.LINEAR_SOLVE_FAILED, f"The linear solve ended with {reason_name(ksp_reason)}.",
                   '"pc_type": "lu", if you have chosen another. "ksp_converged_reason" shows every linear solve.',
                   Reason.DIVERGED_LINEAR_SOLVE)


def no_acceptable_step(delta_min: float, left_domain: bool, has_constants: bool) -> Failure:
    if left_domain:
        return Failure(Status.LEFT_DOMAIN, "Even the shortest step left the law's domain.")
    remedy = "Check snes_kacanov_alpha and snes_kacanov_lipschitz, or leave them out." if has_constants else ""
    return Failure(Status.NO_STEP, f"No step of length {delta_min:g} or more was acceptable.", remedy)


def named_search_failed(name: str) -> Failure:
    return Failure(Status.NO_STEP, f"The line search {name} found no step along Newton's direction.",
                   'Add "snes_linesearch_monitor" to see why, or leave snes_linesearch_type out.')


def branch_ended(tau: float) -> Failure:
    return Failure(Status.BRANCH_ENDED,
                   f"With the load and boundary values ramped from 0 to 1, no solution was found beyond {tau:.3g}.")


def unstable(rate: complex) -> Failure:
    how = f" with the period {2 * math.pi / abs(rate.imag):.3g}, as towards a limit cycle" if rate.imag else ""
    return Failure(Status.UNSTABLE, "The flow does not settle: at the steady state that was found, a mode grows at the "
                   f"rate {rate.real:.3g}{how}.", _IN_TIME)


def undecided(seen: str, remedy: str) -> Failure:
    return Failure(Status.UNSTABLE, f"A steady state was reached. {seen}",
                   f"{remedy} To accept any root, leave snes_kacanov_steady_state out.".strip())


def stopped_by_test(reason: int, residuals: list[float], damping: str) -> Failure:
    """The failure when the convergence test, and not a step, has ended the solve."""
    # Falling means a new low in the last ten steps, by more than rounding moves a residual that has stopped.
    earlier, recent = residuals[:-10] or residuals[:1], residuals[-10:]
    falling = len(residuals) == 1 or max(recent[-3:]) < 0.99 * min(earlier) or residuals[-1] < min(earlier) / 10
    seen = (f"The residual went from {residuals[0]:.3e} to {residuals[-1]:.3e} in {len(residuals) - 1} steps, "
            f"and was {'still' if falling else 'no longer'} falling.")
    if falling:
        remedy = "Raise snes_max_funcs." if reason == Reason.DIVERGED_FUNCTION_COUNT else "Raise snes_max_it."
    else:
        remedy = f"Use {_AUTO}adapts both the step and the operator." * (damping != "auto")
    return Failure(Status.LIMIT, seen, remedy, reason)


def reason_name(reason: int, reasons: type = PETSc.KSP.ConvergedReason) -> str:
    return next((name for name in dir(reasons) if name.isupper() and getattr(reasons, name) == reason), str(reason))
