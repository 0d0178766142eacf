"""The ladder of linear solves. A solve climbs to the next rung if its result is of no use.

1. The old preconditioner, if the operator has changed little since its set-up.
2. A new preconditioner, to a loose tolerance.
3. The same to a tighter tolerance, if the true residual has not fallen; or to the KSP's own, if the solve failed.
4. Factors, if a solver of our choice has failed or is slow.
"""

from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from firedrake_kacanov.backend import structs
from firedrake_kacanov.backend.mumps import detect_null_pivots, renew_failed_factors
from firedrake_kacanov.backend.settings import changed
from firedrake_kacanov.core import failure
from firedrake_kacanov.core.failure import Failure
from firedrake_kacanov.core.log import Log
from firedrake_kacanov.core.noise import Noise
from firedrake_kacanov.core.scaling import Scaling
from firedrake_kacanov.linear.chooser import Chooser
from firedrake_kacanov.linear.krylov import LinearResult
from firedrake_kacanov.linear.operator import AssembledOperator
from firedrake_kacanov.linear.policy import SolvePolicy
from firedrake_kacanov.linear.reuse import Reuse

_Reason = PETSc.KSP.ConvergedReason


@dataclass(frozen=True)
class Usefulness:
    """How accurate a linear solve must be to tell us anything."""

    #: A solve that leaves more of the true residual than this is done again.
    true_residual: float = 0.5
    #: An error estimate needs one digit.
    estimate_rtol: float = 0.1
    #: After this many solves in a row that reach ``ksp_max_it``, the KSP is not run again.
    most_failures: int = 8
    #: A solve is as accurate as factors once its residual is this fraction of F's predicted noise.
    noise: float = 0.25
    #: The least and the greatest tolerance of such a solve.
    rounding_rtols: tuple[float, float] = (1e-14, 1e-3)


USEFUL = Usefulness()


class LinearSolver:
    """A kept preconditioner is applied to the current operator, so it costs linear iterations and not steps."""

    def __init__(self, snes: PETSc.SNES, operator: AssembledOperator, policy: SolvePolicy, chooser: Chooser,
                 reuse: Reuse, scaling: Scaling, noise: Noise, log: Log) -> None:
        self._snes, self._operator, self._scaling, self._noise, self._log = snes, operator, scaling, noise, log
        self.policy, self.chooser, self.reuse = policy, chooser, reuse
        self._failures, self._counted_failures, self._solves_to_rounding = 0, 0, False

    @property
    def may_hide_errors(self) -> bool:
        """Whether the steps come from a multigrid of our choice, which may be blind to a weakly held region."""
        return self.chooser.krylov.may_hide_errors and not self._solves_to_rounding

    def solve(self, rhs: np.ndarray, rtol: float, contraction: float = 1.0) -> LinearResult | Failure:
        """Solve, to ``rtol`` if the tolerance is ours. ``contraction`` is the last step's ratio of residuals."""
        (policy := self.policy).read_settings()
        if self._operator.awaits_active_set:
            self._operator.set_active(np.zeros(len(rhs), dtype=bool))
        while self._failures < USEFUL.most_failures:
            rtol = policy.tolerance(rtol)
            if result := self._by_old_preconditioner(rhs, rtol, contraction):
                return result._replace(is_loose=True)
            if self.chooser.gives_way(result := self._by_new_preconditioner(rhs, rtol)):
                continue
            self._failures = (self._failures + 1) * (result.reason == _Reason.DIVERGED_MAX_IT)
            if result.is_loose and result.reason < 0:
                policy.solve_accurately("a loose solve failed")
            elif fault := self._fault(result):
                return fault
            elif not result.is_loose or self._is_useful(rhs, result.x, rtol):
                return result
            contraction = 1.0
        return failure.linear_solve_failed(_Reason.DIVERGED_MAX_IT)

    def estimate(self, rhs: np.ndarray) -> np.ndarray:
        """A rough solution that takes no assembly and no set-up; infinite if the KSP has no operator yet."""
        if self._operator.state is None or self._operator.awaits_active_set:
            return np.full_like(rhs, np.inf)
        with self.chooser.old_preconditioner(None) as krylov:
            result = krylov.solve(rhs, self._requested(rhs, USEFUL.estimate_rtol))
        return np.full_like(rhs, np.inf) if krylov.may_hide_errors and result.reason < 0 else result.x

    def exact_estimate(self, rhs: np.ndarray) -> np.ndarray:
        """``estimate``, as accurately as factors would give it."""
        with changed(self.solve_to_rounding, self._solves_to_rounding, True):
            return self.estimate(rhs)

    def solve_to_rounding(self, is_on: bool = True) -> None:
        """From here on, a multigrid of our choice is as accurate as factors."""
        self._solves_to_rounding = is_on

    def _requested(self, rhs: np.ndarray, rtol: float) -> float | None:
        """The tolerance to ask for, if it is ours. An error can hide in any residual above the one of factors."""
        if not self.chooser.krylov.may_hide_errors:
            return rtol if self.policy.sets_tolerance else None
        if not self._solves_to_rounding:
            return rtol
        noise = noise_fraction(self._operator, self._noise, self._scaling, rhs)
        return float(np.clip(USEFUL.noise * noise, *USEFUL.rounding_rtols))

    def _by_old_preconditioner(self, rhs: np.ndarray, rtol: float, contraction: float) -> LinearResult | None:
        requested = self._requested(rhs, rtol)
        may_keep = self.policy.keeps_preconditioner
        if not (price := may_keep and self.reuse.price(self.chooser.krylov, requested or rtol, contraction)):
            return None
        with self.chooser.old_preconditioner(price) as krylov:
            result = krylov.solve(rhs, requested)
        self._note(krylov.ksp, result, "the old", requested or rtol)
        if result.iterations > price:
            self._log.note("preconditioner", f"dropped, as a new one costs only {price:.0f} iterations")
            self.reuse.drop()
        return result if result.reason > 0 and self._is_useful(rhs, result.x, rtol) else None

    def _by_new_preconditioner(self, rhs: np.ndarray, rtol: float) -> LinearResult:
        with self.chooser.new_preconditioner() as krylov:
            result, ksp = krylov.solve(rhs, requested := self._requested(rhs, rtol)), self.chooser.krylov.ksp
            while ksp.getConvergedReason() == _Reason.DIVERGED_PCSETUP_FAILED and renew_failed_factors(ksp.getPC()):
                self._log.note("preconditioner", "factorised again, with more workspace or with null pivots")
                result = krylov.solve(rhs, requested)
            if krylov.is_direct and self._has_lost_its_digits(rhs, result) and detect_null_pivots(ksp.getPC()):
                self._log.note("preconditioner", "factorised again with null pivots, as the solve was inaccurate")
                result = krylov.solve(rhs, requested)
        is_kept = self.policy.keeps_preconditioner
        self._note(krylov.ksp, result, "a new" if is_kept else "the KSP's", requested or rtol)
        if is_kept:
            self.reuse.note_set_up(self.chooser.krylov, requested or rtol, result)
        else:
            self.reuse.set_up = None
        is_exact = krylov.ksp.getType() == "preonly" or (krylov.may_hide_errors and self._solves_to_rounding)
        return result._replace(is_loose=self.policy.sets_tolerance and not is_exact)

    def _fault(self, result: LinearResult) -> Failure | None:
        """As under ``newtonls``, a KSP may fail as often as ``snes_max_linear_solve_fail`` allows."""
        if result.reason < 0:
            structs.linear_failures.add(self._snes, 1)
            self._counted_failures += 1
            if self._counted_failures >= self._snes.getMaxKSPFailures():
                return failure.linear_solve_failed(result.reason)
            self._failures = 0
        is_finite = np.isfinite(self._scaling.vectors.norm(result.x))
        return None if is_finite else failure.linear_solve_failed(_Reason.DIVERGED_NANORINF)

    def _is_useful(self, rhs: np.ndarray, solution: np.ndarray, rtol: float) -> bool:
        """Check a loose solve whose KSP does not measure the true residual, and learn how far the two differ."""
        krylov = self.chooser.krylov
        if krylov.measures_true_residual() or rtol <= krylov.ksp.getTolerances()[0]:
            return True
        if (left := self._fraction_left(rhs, solution)) <= USEFUL.true_residual:
            return True
        self.policy.tighten(min(0.1, USEFUL.true_residual / left / 10),
                            f"a loose solve left {left:.2g} of the true residual")
        return False

    def _has_lost_its_digits(self, rhs: np.ndarray, result: LinearResult) -> bool:
        """A singular matrix's last pivot is rounding. If it is tiny, a multiple of the null vector swamps the rest."""
        is_singular = result.reason > 0 and self._operator.matrices[0].getNullSpace()
        return bool(is_singular) and self._fraction_left(rhs, result.x) > USEFUL.true_residual

    def _fraction_left(self, rhs: np.ndarray, solution: np.ndarray) -> float:
        """The true residual's norm over that of ``rhs``."""
        norm, operator = self._scaling.norm, self._operator
        return norm(operator.inactive_part(rhs - operator.multiply(solution))) / (norm(rhs) or 1.0)

    def _note(self, ksp: PETSc.KSP, result: LinearResult, which: str, rtol: float) -> None:
        work = "direct" if ksp.getType() == "preonly" else f"{result.iterations} iterations for rtol {rtol:.1e}"
        outcome = "" if result.reason > 0 else f": {failure.reason_name(result.reason)}"
        self._log.note("linear", f"{work}, with {which} preconditioner{outcome}")


def noise_fraction(operator: AssembledOperator, noise: Noise, scaling: Scaling, rhs: np.ndarray) -> float:
    """F's predicted noise at the operator's state, over ``rhs``."""
    assert operator.state is not None
    return scaling.norm(operator.inactive_part(noise.predicted(operator.state))) / (scaling.norm(rhs) or 1.0)
