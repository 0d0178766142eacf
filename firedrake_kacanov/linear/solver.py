"""The ladder of linear solves. A solve climbs to the next rung if its result is of no use.

1. The old preconditioner, if the operator has changed little since its set-up.
2. A new preconditioner, to a loose tolerance.
3. The same to a tighter tolerance, if the true residual has not fallen; or to the KSP's own, if the solve failed.
4. Factors, if a solver of our choice has failed or is slow.
"""

from contextlib import nullcontext
from dataclasses import dataclass
from itertools import islice

import numpy as np
from petsc4py import PETSc

from firedrake_kacanov.backend import structs
from firedrake_kacanov.backend.settings import changed
from firedrake_kacanov.core import failure
from firedrake_kacanov.core.failure import Failure
from firedrake_kacanov.core.log import Log
from firedrake_kacanov.core.noise import Noise
from firedrake_kacanov.core.scaling import Scaling
from firedrake_kacanov.linear.choice import Chooser
from firedrake_kacanov.linear.krylov import Krylov, detect_null_pivots, renew_failed_factors
from firedrake_kacanov.linear.operator import AssembledOperator
from firedrake_kacanov.linear.policy import SolvePolicy
from firedrake_kacanov.linear.reuse import Reuse, corrected_solutions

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

    def __init__(self, snes: PETSc.SNES, krylov: Krylov, operator: AssembledOperator, policy: SolvePolicy,
                 chooser: Chooser, reuse: Reuse, scaling: Scaling, noise: Noise, log: Log) -> None:
        self._snes, self._krylov, self._operator = snes, krylov, operator
        self._policy, self._reuse, self._scaling, self._log = policy, reuse, scaling, log
        self._chooser, self._noise = chooser, noise
        #: Whether the last solution is looser than ``newtonls`` would have made it.
        self.was_loose = False
        self._failures, self._solves_to_rounding = 0, False
        self._counted_failures = 0

    @property
    def _ksp(self) -> PETSc.KSP:
        return self._chooser.ksp

    @property
    def may_keep_preconditioner(self) -> bool:
        return self._policy.keeps_preconditioner

    @property
    def may_hide_errors(self) -> bool:
        """Whether the steps come from a multigrid of our choice, which may be blind to a weakly held region."""
        return self._chooser.choice.is_iterative and not self._solves_to_rounding

    def solve(self, rhs: np.ndarray, rtol: float, contraction: float = 1.0) -> np.ndarray | Failure:
        """Solve, to ``rtol`` if the tolerance is ours. ``contraction`` is the last step's ratio of residuals."""
        self._policy.read_ksp()
        policy, ksp = self._policy, self._ksp
        if self._operator.awaits_active_set:
            self._operator.set_active(np.zeros(len(rhs), dtype=bool))
        while self._failures < USEFUL.most_failures:
            rtol = self._tightened(rhs, policy.tolerance(rtol))
            if (solution := self._by_old_preconditioner(rhs, rtol, contraction)) is not None:
                self.was_loose = True
                return solution
            self._chooser.prepare()
            is_loose = policy.sets_tolerance and ksp.getType() != "preonly"
            self.was_loose = is_loose and not self._solves_to_rounding
            if (solution := self._unless_given_up(rhs, rtol, is_loose)) is None:
                continue
            self._failures = (self._failures + 1) * (ksp.getConvergedReason() == _Reason.DIVERGED_MAX_IT)
            if is_loose and ksp.getConvergedReason() < 0:
                policy.solve_accurately("a loose solve failed")
            elif fault := self._fault(solution):
                return fault
            elif not is_loose or self._is_useful(rhs, solution, rtol):
                return solution
            contraction = 1.0
        return failure.linear_solve_failed(_Reason.DIVERGED_MAX_IT)

    def solve_accurately(self, why: str) -> None:
        self._policy.solve_accurately(why)

    def drop_preconditioner(self) -> None:
        self._reuse.drop()

    def estimate(self, rhs: np.ndarray) -> np.ndarray:
        """A rough solution that takes no assembly and no set-up; infinite if the KSP has no operator yet."""
        if self._operator.state is None or self._operator.awaits_active_set:
            return np.full_like(rhs, np.inf)
        with self._krylov.old_preconditioner():
            solution = self._krylov.run(rhs, self._tightened(rhs, USEFUL.estimate_rtol))
        was_ended = self._chooser.choice.is_iterative and self._ksp.getConvergedReason() < 0
        return np.full_like(rhs, np.inf) if was_ended else solution

    def exact_estimate(self, rhs: np.ndarray) -> np.ndarray:
        """``estimate``, as accurately as factors would give it."""
        with changed(self.solve_to_rounding, self._solves_to_rounding, True):
            return self.estimate(rhs)

    def solve_to_rounding(self, is_on: bool = True) -> None:
        """From here on, a multigrid of our choice is as accurate as factors."""
        self._solves_to_rounding = is_on

    def _tightened(self, rhs: np.ndarray, rtol: float) -> float:
        """Factors leave a residual at F's noise, and an error can hide in any larger one."""
        if not (self._solves_to_rounding and self._chooser.choice.is_iterative):
            return rtol
        operator, norm = self._operator, self._scaling.norm
        assert operator.state is not None
        noise = norm(operator.inactive_part(self._noise.predicted(operator.state)))
        return float(np.clip(USEFUL.noise * noise / (norm(rhs) or 1.0), *USEFUL.rounding_rtols))

    def _by_old_preconditioner(self, rhs: np.ndarray, rtol: float, contraction: float) -> np.ndarray | None:
        krylov, reuse = self._krylov, self._reuse
        if not (self._policy.keeps_preconditioner and (limit := reuse.iteration_limit(rtol, contraction))):
            return None
        if self._policy.is_direct and self._scaling.is_system:
            return self._by_corrections(rhs, rtol, limit)
        with krylov.old_preconditioner(), krylov.iterating(limit), reuse.abandoning_slow_factors(rtol):
            solution, has_converged = krylov.run(rhs, rtol), self._ksp.getConvergedReason() > 0
            self._note("the old preconditioner", rtol)
            reuse.note_reuse(rtol, self._ksp.getIterationNumber())
        return solution if has_converged and self._is_useful(rhs, solution, rtol) else None

    def _by_corrections(self, rhs: np.ndarray, rtol: float, limit: int) -> np.ndarray | None:
        """Solve with a system's old factors, in a norm that is free of its units."""
        operator, solution, left, iterations = self._operator, None, 1.0, 0
        assert operator.state is not None
        iterates = corrected_solutions(lambda vector: operator.inactive_part(operator.multiply(vector)), self.estimate,
                                       rhs, operator.state, self._scaling)
        for iterations, (solution, left) in enumerate(islice(iterates, limit), start=1):  # noqa: B007
            if left <= rtol or self._reuse.is_slow(iterations, left, rtol):
                break
        outcome = "" if left <= rtol else ": too slow"
        self._log.note("linear", f"{iterations} iterations for rtol {rtol:.1e}, with the old preconditioner{outcome}")
        self._reuse.note_reuse(rtol, iterations)
        return solution if left <= rtol else None

    def _unless_given_up(self, rhs: np.ndarray, rtol: float, is_loose: bool) -> np.ndarray | None:
        """Solve with a new preconditioner; None if that was our choice, has failed, and has been replaced."""
        if not self._chooser.choice.options:
            return self._by_new_preconditioner(rhs, rtol, is_loose)
        solution = self._by_new_preconditioner(rhs, rtol, may_fail=True)
        if (reason := self._ksp.getConvergedReason()) > 0:
            return solution
        self._chooser.give_up("was too slow" if reason == _Reason.DIVERGED_MAX_IT
                              else f"met {failure.ksp_reason_name(reason)}")
        return None

    def _by_new_preconditioner(self, rhs: np.ndarray, rtol: float, may_fail: bool) -> np.ndarray:
        krylov, ksp = self._krylov, self._ksp
        with krylov.may_fail() if may_fail else nullcontext():
            solution = krylov.run(rhs, rtol)
        while ksp.getConvergedReason() == _Reason.DIVERGED_PCSETUP_FAILED and renew_failed_factors(ksp.getPC()):
            self._log.note("preconditioner", "factorised again, with more workspace or with null pivots")
            solution = krylov.run(rhs, rtol)
        if self._has_lost_its_digits(rhs, solution) and detect_null_pivots(ksp.getPC()):
            self._log.note("preconditioner", "factorised again with null pivots, as the direct solve was inaccurate")
            solution = krylov.run(rhs, rtol)
        if self._policy.keeps_preconditioner:
            self._note("a new preconditioner", rtol)
            self._reuse.note_set_up(rtol)
        else:
            self._note("the KSP's preconditioner", rtol if self.was_loose else ksp.getTolerances()[0])
            self._reuse.set_up = None
        return solution

    def _fault(self, solution: np.ndarray) -> Failure | None:
        """As under ``newtonls``, a KSP may fail as often as ``snes_max_linear_solve_fail`` allows."""
        if (reason := self._ksp.getConvergedReason()) < 0:
            structs.linear_failures.add(self._snes, 1)
            self._counted_failures += 1
            if self._counted_failures >= self._snes.getMaxKSPFailures():
                return failure.linear_solve_failed(reason)
            self._failures = 0
        is_finite = np.isfinite(self._scaling.vectors.norm(solution))
        return None if is_finite else failure.linear_solve_failed(_Reason.DIVERGED_NANORINF)

    def _is_useful(self, rhs: np.ndarray, solution: np.ndarray, rtol: float) -> bool:
        """Check a loose solve whose KSP does not measure the true residual, and learn how far the two differ."""
        if self._policy.sees_true_residual or rtol <= self._ksp.getTolerances()[0]:
            return True
        if (left := self._fraction_left(rhs, solution)) <= USEFUL.true_residual:
            return True
        self._policy.tighten(min(0.1, USEFUL.true_residual / left / 10),
                                f"a loose solve left {left:.2g} of the true residual")
        return False

    def _has_lost_its_digits(self, rhs: np.ndarray, solution: np.ndarray) -> bool:
        """A singular matrix's last pivot is rounding. If it is tiny, a multiple of the null vector swamps the rest."""
        is_singular = self._policy.is_direct and self._operator.matrices[0].getNullSpace()
        has_run = is_singular and self._ksp.getConvergedReason() > 0
        return bool(has_run) and self._fraction_left(rhs, solution) > USEFUL.true_residual

    def _fraction_left(self, rhs: np.ndarray, solution: np.ndarray) -> float:
        """The true residual's norm over that of ``rhs``."""
        norm, operator = self._scaling.norm, self._operator
        return norm(operator.inactive_part(rhs - operator.multiply(solution))) / (norm(rhs) or 1.0)

    def _note(self, preconditioner: str, rtol: float) -> None:
        ksp = self._ksp
        work = "direct" if ksp.getType() == "preonly" else f"{ksp.getIterationNumber()} iterations for rtol {rtol:.1e}"
        outcome = "" if ksp.getConvergedReason() > 0 else f": {failure.ksp_reason_name(ksp.getConvergedReason())}"
        self._log.note("linear", f"{work}, with {preconditioner}{outcome}")
