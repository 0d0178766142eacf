"""Line searches along Newton's direction: the one that the user has named, and Armijo's rule."""

import ctypes
import math
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from firedrake_kacanov.backend import capi
from firedrake_kacanov.backend.calls import is_given
from firedrake_kacanov.backend.settings import changed
from firedrake_kacanov.backend.versions import set_reason
from firedrake_kacanov.core import failure
from firedrake_kacanov.core.failure import Failure, Reason
from firedrake_kacanov.core.iterates import Direction, Move
from firedrake_kacanov.core.line import clip
from firedrake_kacanov.core.residual import Residual
from firedrake_kacanov.core.vectors import entries, fill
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
            return failure.POLE
        return Move(end, delta, blend=direction.blend, length=max(delta, 1.0) * direction.length)

    def _set_jacobian(self, matrix: PETSc.Mat) -> None:
        capi.call("SNESSetJacobian", self._snes, matrix, None, None, None)


@dataclass(frozen=True)
class ArmijoLimits:
    """The defaults of PETSc's ``bt``."""

    #: The fraction of the predicted fall in |F|^2 that a step must achieve.
    sufficient_decrease: float = 1e-4
    #: The step at which the search gives up.
    shortest: float = 1e-12


ARMIJO = ArmijoLimits()


def backtrack(ratio: Callable[[float], float]) -> float | None:
    """A step that lowers ``ratio``, which is |F| over its value at zero; None if there is none.

    Each trial is the minimum of a quadratic, and then a cubic, through the last ones
    (Dennis and Schnabel, Numerical Methods for Unconstrained Optimization, A6.3.1).
    """
    delta, earlier = 1.0, None
    while delta > ARMIJO.shortest:
        # The merit is ratio^2 / 2, which starts at 1/2 with slope -1.
        value = ratio(delta)
        rise = value * value / 2 - 0.5
        if rise <= -ARMIJO.sufficient_decrease * delta:
            return delta
        if not math.isfinite(bend := (rise + delta) / delta**2):
            delta /= 2
            continue
        cubic = (bend - earlier[1]) / (delta - earlier[0]) if earlier else 0.0
        square = bend - cubic * delta
        minimum = (math.sqrt(max(square * square + 3 * cubic, 0)) - square) / (3 * cubic) if cubic else 0.5 / square
        earlier, delta = (delta, bend), clip(minimum if math.isfinite(minimum) else 0.0, delta / 10, delta / 2)
    return None
