"""The line search that the script names, run by PETSc itself with all its ``snes_linesearch_`` options."""

import ctypes
from collections.abc import Callable
from contextlib import ExitStack

import numpy as np
from petsc4py import PETSc

from firedrake_kacanov.adapter import capi
from firedrake_kacanov.adapter.changes import changed
from firedrake_kacanov.adapter.snes.calls import is_given
from firedrake_kacanov.adapter.vectors import entries, fill
from firedrake_kacanov.adapter.versions import set_reason
from firedrake_kacanov.diagnosis import failure
from firedrake_kacanov.diagnosis.failure import Failure, Reason
from firedrake_kacanov.iterates.moves import Direction, Move
from firedrake_kacanov.iterates.residual import Residual
from firedrake_kacanov.linear.operator import AssembledOperator

#: PETSc 3.26 renames the first to the second.
FULL_STEPS = ("basic", "none")


def named_line_search(snes: PETSc.SNES) -> str | None:
    """The type of line search that the user chose, by option or in code."""
    name = snes.getLineSearch().getType()
    return name if name not in (None, *FULL_STEPS) or is_given(snes, "snes_linesearch_type") else None


class NamedSearch:
    """Applies the SNES's line search to the directions of one run of Newton's method, and calls the checks itself."""

    def __init__(self, snes: PETSc.SNES, residual: Residual, operator: AssembledOperator,
                 crosses_a_pole: Callable[[np.ndarray, np.ndarray], bool]) -> None:
        self._snes, self._residual, self._operator, self._crosses_a_pole = snes, residual, operator, crosses_a_pole
        self._steps = 0

    def step(self, direction: Direction) -> Move | Failure:
        snes, start, vectors = self._snes, direction.start, self._residual.vectors
        search, jacobian = snes.getLineSearch(), snes.getJacobian()[0]
        with ExitStack() as settings:
            # bt reads the SNES's Jacobian, and nleqerr solves with the KSP and starts afresh at step 0.
            settings.enter_context(self._operator.attached())
            settings.enter_context(changed(self._set_jacobian, jacobian, self._operator.matrices[0]))
            settings.enter_context(changed(snes.setIterationNumber, snes.getIterationNumber(), self._steps))
            settings.enter_context(changed(snes.setErrorIfNotConverged, snes.getErrorIfNotConverged(), False))
            capi.call("SNESLineSearchApply", search, fill(vectors.state, start.x), fill(vectors.residual, start.f),
                      None, fill(vectors.direction, direction.rho))
        self._steps += 1
        (reason,) = capi.get("SNESLineSearchGetReason", search, ctypes.c_int)
        if reason or snes.getConvergedReason():
            set_reason(snes, Reason.ITERATING)
            return failure.named_search_failed(search.getType())
        (delta,) = capi.get("SNESLineSearchGetLambda", search, capi.Real)
        end = self._residual.at(entries(vectors.state))
        if self._crosses_a_pole(start.x, end.x):
            return failure.POLE_CROSSED
        return Move(end, delta, blend=direction.blend, length=max(delta, 1.0) * direction.length)

    def _set_jacobian(self, matrix: PETSc.Mat) -> None:
        capi.call("SNESSetJacobian", self._snes, matrix, None, None, None)
