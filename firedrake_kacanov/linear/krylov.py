"""One run of the SNES's own KSP, with settings that last for that run alone."""

import ctypes
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import numpy as np
from petsc4py import PETSc

from firedrake_kacanov.adapter import capi, structs
from firedrake_kacanov.adapter.changes import changed
from firedrake_kacanov.adapter.linear.galerkin import use_galerkin_levels
from firedrake_kacanov.adapter.matrices import has_entries
from firedrake_kacanov.adapter.problem.user import UserProblem
from firedrake_kacanov.adapter.vectors import Vectors, entries, fill
from firedrake_kacanov.linear.chooser import Chooser
from firedrake_kacanov.linear.economies import Economies
from firedrake_kacanov.linear.operator import AssembledOperator

_UNPRECONDITIONED = PETSc.KSP.NormType.UNPRECONDITIONED
_LEFT_IN_MID_SOLVE = "kacanov_left_in_mid_solve"
_EVENT = PETSc.Log.Event("KacanovDirection")


class Krylov:
    """Runs the KSP on the assembled operator. With ``converts_multigrid``, that may get Galerkin levels."""

    def __init__(self, snes: PETSc.SNES, problem: UserProblem, operator: AssembledOperator, economies: Economies,
                 chooser: Chooser, vectors: Vectors, converts_multigrid: bool) -> None:
        self._snes, self._problem, self._operator, self._economies = snes, problem, operator, economies
        self._chooser, self._vectors, self._converts_multigrid = chooser, vectors, converts_multigrid
        self.ksp = ksp = snes.getKSP()
        # An exception leaves the KSP's work vectors locked. A reset is collective, so it has waited until now.
        # Multigrid and field splits do not survive one under Firedrake's DMs.
        if ksp.getAttr(_LEFT_IN_MID_SOLVE) and ksp.getPC().getType() not in ("mg", "fieldsplit"):
            ksp.reset()
        ksp.setAttr(_LEFT_IN_MID_SOLVE, None)

    def run(self, rhs: np.ndarray, rtol: float) -> np.ndarray:
        """Solve, to ``rtol`` if the tolerance is ours."""
        ksp, vectors, operator, economies = self.ksp, self._vectors, self._operator, self._economies
        vectors.direction.zeroEntries()
        with _EVENT, operator.attached(), ExitStack() as settings:
            sets_tolerance, sets_norm = economies.sets_tolerance, economies.sets_norm
            settings.enter_context(self._chooser.running())
            if self._converts_multigrid or operator.held is not None:
                use_galerkin_levels(ksp, self._problem)
            if sets_norm:
                settings.enter_context(changed(ksp.setNormType, structs.requested_norm(ksp), _UNPRECONDITIONED))
            if sets_tolerance:
                settings.enter_context(changed(ksp.setTolerances, ksp.getTolerances()[0], rtol))
            if operator.held is not None and not all(map(has_entries, operator.matrices)):
                # Such a preconditioner knows the held unknowns only through a penalty.
                settings.enter_context(self.iterating(ksp.getTolerances()[3]))
            ksp.setAttr(_LEFT_IN_MID_SOLVE, True)
            ksp.solve(fill(vectors.residual, operator.unheld(rhs)), vectors.direction)
            ksp.setAttr(_LEFT_IN_MID_SOLVE, None)
        structs.linear_iterations.add(self._snes, ksp.getIterationNumber())
        # Preconditioning from the right leaves in what a direct solve would have projected out.
        if economies.is_direct and (nullspace := operator.matrices[0].getNullSpace()):
            nullspace.remove(vectors.direction)
        solution, fixed = entries(vectors.direction), self._problem.fields.fixed
        # An inexact solve can move the boundary values, and the residual would never show it.
        solution[fixed] = rhs[fixed]
        return solution if operator.held is None else np.where(operator.held, rhs / operator.held_diagonal(), solution)

    @contextmanager
    def may_fail(self) -> Iterator[None]:
        """For a solve that ``newtonls`` would not have made."""
        with changed(self.ksp.setErrorIfNotConverged, self.ksp.getErrorIfNotConverged(), False):
            yield

    @contextmanager
    def old_preconditioner(self) -> Iterator[None]:
        """Skip the set-up. Such a solve is ours to make, so it may fail, and Eisenstat and Walker's rule misses it."""
        snes, pc = self._snes, self.ksp.getPC()
        (reuses,) = capi.get("PCGetReusePreconditioner", pc, ctypes.c_bool)
        with (changed(pc.setReusePreconditioner, reuses, True), changed(snes.setUseEW, snes.getUseEW(), False),
              self.may_fail()):
            yield

    @contextmanager
    def iterating(self, limit: int) -> Iterator[None]:
        """At most ``limit`` iterations. Old factors precondition FGMRES, which applies them once less than GMRES."""
        ksp = self.ksp
        _, atol, _, max_it = ksp.getTolerances()
        with ExitStack() as settings:
            if ksp.getType() == "preonly":
                # These settings meant nothing to preonly, and could end FGMRES early or be refused by it.
                settings.enter_context(changed(lambda value: ksp.setTolerances(atol=value), atol, 0.0))
                settings.enter_context(changed(ksp.setNormType, structs.requested_norm(ksp), _UNPRECONDITIONED))
                settings.enter_context(changed(ksp.setPCSide, structs.requested_side(ksp), PETSc.PC.Side.RIGHT))
                settings.enter_context(changed(ksp.setType, "preonly", "fgmres"))
            settings.enter_context(changed(lambda its: ksp.setTolerances(max_it=its), max_it, min(limit, max_it)))
            yield
