"""Assemble the operator and solve with it."""

import ctypes
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
from petsc4py import PETSc

from firedrake_kacanov.adapter import capi
from firedrake_kacanov.adapter.context import OperatorContext
from firedrake_kacanov.adapter.galerkin import use_galerkin_levels
from firedrake_kacanov.adapter.problem import UserProblem
from firedrake_kacanov.adapter.solver_wrappers import ksp_rtol_is_default
from firedrake_kacanov.linearization.blend import Weights
from firedrake_kacanov.snes import failure
from firedrake_kacanov.snes.factors import renew_failed_factors
from firedrake_kacanov.snes.failure import Failure
from firedrake_kacanov.snes.held import with_held
from firedrake_kacanov.snes.interrupts import kept_usable
from firedrake_kacanov.snes.reuse import Reuse, has_entries
from firedrake_kacanov.snes.shift import shifted
from firedrake_kacanov.snes.vectors import Vectors, entries, fill

_Norm = PETSc.KSP.NormType
# An error estimate needs one digit.
_ESTIMATE_RTOL = 0.1
# A solve that leaves more of the true residual than this is done again.
_USEFUL_RESIDUAL = 0.5
_PC_FAILED = PETSc.KSP.ConvergedReason.DIVERGED_PCSETUP_FAILED
_EVENT = PETSc.Log.Event("KacanovDirection")


class LinearSolver:
    """The linear solves of one nonlinear solve, all through the SNES's own KSP.

    With ``chooses``, whatever the user has not set is chosen here: the tolerance, and when the
    preconditioner is set up. A kept preconditioner is applied to the current operator, so it costs
    linear iterations and not nonlinear ones.
    """

    def __init__(self, snes: PETSc.SNES, problem: UserProblem, context: OperatorContext, vectors: Vectors,
                 chooses: bool) -> None:
        self._snes, self._problem, self._context, self._vectors = snes, problem, context, vectors
        self._chooses = chooses
        self._ksp = ksp = snes.getKSP()
        self._is_direct = ksp.getType() == "preonly" and ksp.getPC().getType() in ("lu", "cholesky")
        self._sets_tolerance = chooses and not snes.getUseEW() and ksp_rtol_is_default(snes)
        # A preconditioned norm is blind to the local errors in the gradient that a law reacts to.
        self._sets_norm = (self._sets_tolerance and ksp.getType() == "cg"
                           and not PETSc.Options(ksp.getOptionsPrefix()).hasName("ksp_norm_type"))
        can_iterate = self._sets_tolerance if self._is_direct else ksp.getType() != "preonly"
        may_reuse = chooses and can_iterate and not _lags(snes)
        self.reuse = Reuse(ksp, vectors, problem.fields.primal, self._is_direct) if may_reuse else None
        self._assembled_at: tuple[np.ndarray, Weights] | None = None
        self._was_kept = False
        self._shift: np.ndarray | None = None
        self._matrices = context.matrices
        # Under bounds: the unknowns that the KSP's copies of the matrices hold, and the diagonal of the original.
        self._held: np.ndarray | None = None
        self._diagonal: np.ndarray | None = None
        # Whether the last solve differed from newtonls's, and the factor on our tolerances.
        self._is_loose, self._caution = False, 1.0

    @property
    def loosest_tolerance(self) -> float:
        """Loose where the true residual is measured, unless constraints have to hold."""
        if self._problem.fields.has_multipliers:
            # Old factors still solve the constraints exactly.
            return 0.03 if self._is_direct else 0.01
        return 0.5 if self._is_direct or self._sets_norm or self._ksp.getType() in ("fgmres", "gcr") else 0.01

    @property
    def has_operator(self) -> bool:
        return self._assembled_at is not None

    @property
    def state(self) -> np.ndarray:
        """Where the operator was assembled."""
        return self._assembled_at[0] if self._assembled_at else self._snes.getSolution().array_r

    def tolerance(self, rtol: float) -> float:
        """``rtol`` if the tolerance is ours to choose, and otherwise the KSP's."""
        given = self._ksp.getTolerances()[0]
        return max(self._caution * rtol, min(rtol, given)) if self._sets_tolerance else given

    def stop_economising(self) -> bool:
        """From now on solve as ``newtonls`` would. False if the last solve was as accurate as that already."""
        was_loose, self._is_loose = self._is_loose, False
        self._sets_tolerance = self._sets_norm = False
        self.reuse = None
        return was_loose

    def can_keep(self, weights: Weights) -> bool:
        """Whether the operator is F', and may serve for one more Newton step than it was assembled for."""
        if not self.reuse or not self._assembled_at or self._problem.has_callbacks or self._was_kept:
            return False
        self._was_kept = all(w.blend == 1 and not w.floor for w in (weights, self._assembled_at[1]))
        return self._was_kept

    def assemble(self, x: np.ndarray, weights: Weights, shift: np.ndarray | None = None) -> None:
        """Make the operator at ``x``, with ``shift`` added to its diagonal."""
        if self._shift is not None:
            # A lagged matrix is not assembled again.
            shifted(self._context.matrices, -self._shift)
        self._assembled_at, self._was_kept, self._shift = (x, weights), False, shift
        with self._operator():
            self._snes.computeJacobian(fill(self._vectors.state, x), *self._context.assembled_matrices)
        self._matrices = self._context.matrices if shift is None else shifted(self._context.matrices, shift)
        self._held = self._diagonal = None
        if not self._context.has_bounds:
            self._ksp.setOperators(*self._matrices)

    def hold(self, held: np.ndarray) -> None:
        """Until the next assembly, solve with only the diagonal in the ``held`` rows and columns."""
        if self._held is not None and not self._vectors.any(held != self._held):
            return
        self._held, diagonal = held, self._held_diagonal()
        self._ksp.setOperators(*with_held(self._matrices, held, diagonal))
        if self.reuse:
            self.reuse.note_held(held)
        self._context.penalise(diagonal * held)

    def _held_diagonal(self) -> np.ndarray:
        size = np.abs(self.diagonal())
        largest = self._vectors.largest(size * self._problem.fields.free, [slice(None)])[0]
        return np.where(size > 0, size, largest or 1.0)

    def multiply(self, vector: np.ndarray) -> np.ndarray:
        """The operator times ``vector``."""
        with self._operator():
            self._matrices[0].mult(fill(self._vectors.direction, vector), self._vectors.residual)
        return entries(self._vectors.residual)

    def diagonal(self) -> np.ndarray:
        if self._diagonal is None:
            with self._operator():
                self._diagonal = entries(self._context.matrices[0].getDiagonal(self._vectors.residual))
        return self._diagonal

    def solve(self, rhs: np.ndarray, rtol: float, contraction: float = 1.0) -> np.ndarray | Failure:
        """Solve, to ``rtol`` if the tolerance is ours. ``contraction`` is the last step's ratio of residuals."""
        ksp, reuse, rtol = self._ksp, self.reuse, self.tolerance(rtol)
        if self._context.has_bounds and self._held is None:
            self.hold(np.zeros(len(rhs), dtype=bool))
        if reuse and (limit := reuse.iteration_limit(rtol, contraction)):
            with self._old_preconditioner(), self._iterating(limit), reuse.abandoning_slow_factors(rtol):
                solution, reason = self._run(rhs, rtol), ksp.getConvergedReason()
                reuse.note_reuse(rtol)
            self._is_loose = True
            if reason > 0 and self._is_as_accurate_as_asked(rhs, solution, rtol):
                return solution
        self._is_loose = self._sets_tolerance and ksp.getType() != "preonly"
        raises = ksp.getErrorIfNotConverged()
        with _changed(ksp.setErrorIfNotConverged, raises, raises and not self._is_loose):
            solution = self._run(rhs, rtol)
        while ksp.getConvergedReason() == _PC_FAILED and renew_failed_factors(ksp.getPC()):
            solution = self._run(rhs, rtol)
        if reuse:
            reuse.note_set_up(rtol)
        if ksp.getConvergedReason() < 0:
            if self._is_loose and self.stop_economising():
                return self.solve(rhs, rtol)
            capi.linear_failures.add(self._snes, 1)
            if self._snes.getKSPFailures() >= self._snes.getMaxKSPFailures():
                return failure.linear_solve_failed(ksp.getConvergedReason())
        if not np.isfinite(self._vectors.norm(solution)):
            return failure.linear_solve_failed(PETSc.KSP.ConvergedReason.DIVERGED_NANORINF)
        return solution if self._is_as_accurate_as_asked(rhs, solution, rtol) else self.solve(rhs, rtol)

    def _is_as_accurate_as_asked(self, rhs: np.ndarray, solution: np.ndarray, rtol: float) -> bool:
        """Check a loosened solve whose KSP does not measure the true residual, and learn how far the two differ."""
        ksp = self._ksp
        sees_residual = self._is_direct or self._sets_norm or ksp.getNormType() == _Norm.UNPRECONDITIONED
        if sees_residual or not self._is_loose or rtol <= ksp.getTolerances()[0]:
            return True
        left = self._vectors.norm(self._unheld(rhs - self.multiply(solution))) / self._vectors.norm(rhs)
        if left <= _USEFUL_RESIDUAL:
            return True
        self._caution *= min(0.1, _USEFUL_RESIDUAL / left / 10)
        return False

    def estimate(self, rhs: np.ndarray) -> np.ndarray:
        """A rough solution that takes no assembly and no set-up; infinite if there is no operator yet."""
        if not self.has_operator or (self._context.has_bounds and self._held is None):
            return np.full_like(rhs, np.inf)
        with self._old_preconditioner():
            return self._run(rhs, _ESTIMATE_RTOL)

    def _unheld(self, vector: np.ndarray) -> np.ndarray:
        return vector if self._held is None else vector * ~self._held

    @contextmanager
    def _operator(self) -> Iterator[None]:
        """A matrix-free operator and a preconditioner's set-up both read the user's Function."""
        assert self._assembled_at
        x, weights = self._assembled_at
        self._problem.set_state(x)
        with self._context.active(self._snes.getDM(), weights):
            yield

    def _run(self, rhs: np.ndarray, rtol: float) -> np.ndarray:
        ksp, vectors = self._ksp, self._vectors
        vectors.direction.zeroEntries()
        with _EVENT, self._operator(), ExitStack() as settings, kept_usable(ksp):
            if self._chooses or self._held is not None:
                use_galerkin_levels(ksp, self._problem.context)
            if self._sets_tolerance:
                settings.enter_context(_changed(ksp.setTolerances, ksp.getTolerances()[0], rtol))
            if self._sets_norm:
                settings.enter_context(_changed(ksp.setNormType, ksp.getNormType(), _Norm.UNPRECONDITIONED))
            if self._held is not None and not all(map(has_entries, self._matrices)):
                # Such a preconditioner knows the held unknowns only through a penalty.
                settings.enter_context(self._iterating(ksp.getTolerances()[3]))
            ksp.solve(fill(vectors.residual, self._unheld(rhs)), vectors.direction)
        capi.linear_iterations.add(self._snes, ksp.getIterationNumber())
        # Preconditioning from the right leaves in what a direct solve would have projected out.
        if self._is_direct and (nullspace := self._context.matrices[0].getNullSpace()):
            nullspace.remove(vectors.direction)
        solution, fixed = entries(vectors.direction), self._problem.fields.fixed
        # An inexact solve can move the boundary values, and the residual would never show it.
        solution[fixed] = rhs[fixed]
        return solution if self._held is None else np.where(self._held, rhs / self._held_diagonal(), solution)

    @contextmanager
    def _old_preconditioner(self) -> Iterator[None]:
        """Skip the set-up. Such a solve is ours to make, and so is allowed to fail."""
        ksp, pc = self._ksp, self._ksp.getPC()
        (reuses,) = capi.get("PCGetReusePreconditioner", pc, ctypes.c_bool)
        with (_changed(pc.setReusePreconditioner, reuses, True),
              _changed(ksp.setErrorIfNotConverged, ksp.getErrorIfNotConverged(), False)):
            yield

    @contextmanager
    def _iterating(self, limit: int) -> Iterator[None]:
        """At most ``limit`` iterations. Old factors precondition FGMRES, which applies them once less than GMRES."""
        ksp, max_it = self._ksp, self._ksp.getTolerances()[3]
        with ExitStack() as settings:
            if ksp.getType() == "preonly":
                settings.enter_context(_changed(ksp.setType, "preonly", "fgmres"))
                settings.enter_context(_changed(ksp.setNormType, _Norm.DEFAULT, _Norm.UNPRECONDITIONED))
            settings.enter_context(_changed(lambda its: ksp.setTolerances(max_it=its), max_it, min(limit, max_it)))
            yield


@contextmanager
def _changed(setter: Callable[[Any], None], usual: Any, value: Any) -> Iterator[None]:
    setter(value)
    try:
        yield
    finally:
        setter(usual)


def _lags(snes: PETSc.SNES) -> bool:
    """Whether the user has said when to rebuild."""
    options = PETSc.Options(snes.getOptionsPrefix())
    named = any(map(options.hasName, ("snes_lag_jacobian", "snes_lag_preconditioner", "ksp_reuse_preconditioner")))
    return named or any(capi.get(f"SNESGetLag{what}", snes, capi.Int) != [1] for what in ("Jacobian", "Preconditioner"))
