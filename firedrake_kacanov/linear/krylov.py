"""One run of a KSP on the assembled operator, and the user's KSP, whose type is never changed."""

import ctypes
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from firedrake_kacanov.backend import capi, structs
from firedrake_kacanov.backend.calls import default_of, is_given
from firedrake_kacanov.backend.ksp import PETSC_LIMITS, PETSC_RTOL
from firedrake_kacanov.backend.settings import changed
from firedrake_kacanov.core.vectors import Vectors, entries, fill
from firedrake_kacanov.linear.operator import AssembledOperator

UNPRECONDITIONED = PETSc.KSP.NormType.UNPRECONDITIONED
_LEFT_IN_MID_SOLVE = "kacanov_left_in_mid_solve"
_EVENT = PETSc.Log.Event("KacanovDirection")


class LinearResult(NamedTuple):
    """The outcome of one linear solve."""

    x: np.ndarray
    #: The KSP's converged reason.
    reason: int = PETSc.KSP.ConvergedReason.CONVERGED_ITS
    iterations: int = 0
    #: Whether it is looser than ``newtonls`` would have made it.
    is_loose: bool = False


class Krylov:
    """A KSP for the length of one nonlinear solve. Its settings change only for the length of one run."""

    #: Whether it is a multigrid of our choice, which may be blind to a weakly held region.
    may_hide_errors = False

    def __init__(self, snes: PETSc.SNES, ksp: PETSc.KSP, operator: AssembledOperator, vectors: Vectors) -> None:
        self._snes, self.ksp, self._operator, self._vectors = snes, ksp, operator, vectors
        # An exception leaves the KSP's work vectors locked. A reset is collective, so it has waited until now.
        # Multigrid and field splits do not survive one under Firedrake's DMs.
        if ksp.getAttr(_LEFT_IN_MID_SOLVE) and ksp.getPC().getType() not in ("mg", "fieldsplit"):
            ksp.reset()
        ksp.setAttr(_LEFT_IN_MID_SOLVE, None)

    @property
    def is_direct(self) -> bool:
        return self.ksp.getType() == "preonly" and self.ksp.getPC().getType() in ("lu", "cholesky")

    def accepts_tolerance(self, has_coupled_fields: bool) -> bool:
        """Whether the solver may choose the tolerance."""
        return True

    def measures_true_residual(self) -> bool:
        """Whether it does so for a tolerance that the solver has chosen."""
        return True

    def solve(self, rhs: np.ndarray, rtol: float | None) -> LinearResult:
        """Solve to ``rtol``, or with None to the KSP's own tolerance."""
        ksp, vectors, operator = self.ksp, self._vectors, self._operator
        with _EVENT, self.running(), ExitStack() as settings:
            given = self._prepared(operator.inactive_part(rhs), rtol, settings)
            if rtol is not None:
                settings.enter_context(changed(ksp.setTolerances, ksp.getTolerances()[0], rtol))
            vectors.direction.zeroEntries()
            ksp.solve(fill(vectors.residual, given), vectors.direction)
        structs.linear_iterations.add(self._snes, ksp.getIterationNumber())
        # Preconditioning from the right leaves in what a direct solve would have projected out.
        if ksp != self._snes.getKSP() and (nullspace := operator.matrices[0].getNullSpace()):
            nullspace.remove(vectors.direction)
        solution = entries(vectors.direction)
        # An inexact solve can move the boundary values, and the residual would never show it.
        solution[operator.fields.fixed] = rhs[operator.fields.fixed]
        if operator.active is not None:
            solution = np.where(operator.active, rhs / operator.active_diagonal(), solution)
        return LinearResult(solution, ksp.getConvergedReason(), ksp.getIterationNumber())

    @contextmanager
    def running(self) -> Iterator[None]:
        """Around any use of the KSP."""
        self.ksp.setAttr(_LEFT_IN_MID_SOLVE, True)
        yield
        self.ksp.setAttr(_LEFT_IN_MID_SOLVE, None)

    @contextmanager
    def keeping_preconditioner(self, most_iterations: int) -> Iterator[None]:
        """Skip the set-up. Such a solve is ours to make, so it may fail, and Eisenstat and Walker's rule misses it."""
        snes, ksp, pc, max_it = self._snes, self.ksp, self.ksp.getPC(), self.ksp.getTolerances()[3]
        (reuses,) = capi.get("PCGetReusePreconditioner", pc, ctypes.c_bool)
        with (changed(pc.setReusePreconditioner, reuses, True), changed(snes.setUseEW, snes.getUseEW(), False),
              changed(ksp.setErrorIfNotConverged, ksp.getErrorIfNotConverged(), False),
              changed(lambda its: ksp.setTolerances(max_it=its), max_it, min(most_iterations, max_it))):
            yield

    def _prepared(self, rhs: np.ndarray, rtol: float | None, settings: ExitStack) -> np.ndarray:
        """Enter one run's ``settings``, and return the right-hand side that the KSP is to get."""
        raise NotImplementedError


class UsersKSP(Krylov):
    """With ``converts_multigrid``, its multigrid may get Galerkin levels."""

    def __init__(self, snes: PETSc.SNES, operator: AssembledOperator, vectors: Vectors,
                 converts_multigrid: bool) -> None:
        super().__init__(snes, ksp := snes.getKSP(), operator, vectors)
        self._converts_multigrid, self._names_a_test = converts_multigrid, is_given(ksp, "ksp_convergence_test")
        self._default_rtol = None if is_given(ksp, "ksp_rtol") else default_of(ksp, "ksp_rtol", PETSC_RTOL)

    def accepts_tolerance(self, has_coupled_fields: bool) -> bool:
        """A Krylov method's norm adds the units of coupled fields, so it is not trusted with a loose solve."""
        is_trusted = not self._names_a_test if self.is_direct else not has_coupled_fields
        return is_trusted and not self._snes.getUseEW() and self.ksp.getTolerances()[0] == self._default_rtol

    def measures_true_residual(self) -> bool:
        """A KSP that has no type yet has no norm either."""
        return (self.is_direct or self.changes_norm()
                or (self.ksp.getType() is not None and self.ksp.getNormType() == UNPRECONDITIONED))

    def changes_norm(self) -> bool:
        """CG's preconditioned norm is blind to the local errors in the gradient that a law reacts to.

        But whatever the user has said of the KSP's test was meant for the norm that it has.
        """
        ksp = self.ksp
        return (ksp.getType() == "cg" and not (self._names_a_test or ksp.getConvergenceTest())
                and ksp.getTolerances()[1:3] == PETSC_LIMITS[:2] and structs.requested_norm(ksp) == structs.NO_REQUEST)

    @contextmanager
    def running(self) -> Iterator[None]:
        operator = self._operator
        with ExitStack() as stack:
            if operator.is_read_by(self.ksp):
                stack.enter_context(operator.attached())
            if self._converts_multigrid or operator.active is not None:
                operator.use_galerkin_levels()
            stack.enter_context(super().running())
            yield

    def _prepared(self, rhs: np.ndarray, rtol: float | None, settings: ExitStack) -> np.ndarray:
        """A loose solve may fail, as ``newtonls`` would not have made it."""
        ksp = self.ksp
        if rtol is not None and ksp.getType() != "preonly":
            settings.enter_context(changed(ksp.setErrorIfNotConverged, ksp.getErrorIfNotConverged(), False))
            if self.changes_norm():
                settings.enter_context(changed(ksp.setNormType, structs.NO_REQUEST, UNPRECONDITIONED))
        return rhs
