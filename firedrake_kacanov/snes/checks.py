"""The user's line-search pre- and post-checks."""

import ctypes
import dataclasses

import numpy as np
from petsc4py import PETSc

from firedrake_kacanov.adapter import capi
from firedrake_kacanov.snes.options import Options
from firedrake_kacanov.snes.residual import Point, Residual, ResidualLine
from firedrake_kacanov.snes.vectors import entries, fill


class Checks:
    """Calls them as PETSc's line searches do: once on the direction, and once on the step that is chosen."""

    def __init__(self, snes: PETSc.SNES, residual: Residual) -> None:
        self._line_search, self._residual = snes.getLineSearch(), residual
        self._has_precheck, self._has_postcheck = (
            bool(capi.get(f"SNESLineSearchGet{when}Check", self._line_search, ctypes.c_void_p, ctypes.c_void_p)[0])
            for when in ("Pre", "Post")
        )

    def restrict(self, options: Options) -> Options:
        """A precheck limits the step, so none may go beyond or beside the direction that it has passed."""
        if not self._has_precheck:
            return options
        acceleration = "newton" if "newton" in options.accelerations else "none"
        return dataclasses.replace(options, acceleration=acceleration, delta_max=options.delta_max or 1.0)

    def before(self, x: np.ndarray, direction: np.ndarray) -> np.ndarray:
        if not self._has_precheck:
            return direction
        vectors = self._residual.vectors
        capi.call("SNESLineSearchPreCheck", self._line_search, fill(vectors.state, x),
                  fill(vectors.direction, direction), ctypes.byref(ctypes.c_bool()))
        return entries(vectors.direction)

    def _landed(self, line: ResidualLine, delta: float) -> Point:
        """A short step leaves entries just off the bound that they head for. Put them on it if that is downhill."""
        end, residual = line.point(delta), self._residual
        if not residual.bounds or delta >= 1:
            return end
        goal = residual.bounds.after(line.start.x, line.direction)
        x = np.where((goal == residual.bounds.lower) | (goal == residual.bounds.upper), goal, end.x)
        if not residual.vectors.any(x != end.x):
            return end
        landed = residual.at(x)
        return landed if landed.is_finite and residual.vectors.dot(landed.unprojected, end.x - x) >= 0 else end

    def after(self, line: ResidualLine, delta: float) -> Point:
        """Where a step of ``delta`` along the line ends."""
        end, vectors = self._landed(line, delta), self._residual.vectors
        capi.call("SNESLineSearchSetLambda", self._line_search, capi.Real(delta))
        if not self._has_postcheck:
            return end
        changed_direction, changed_end = ctypes.c_bool(), ctypes.c_bool()
        capi.call("SNESLineSearchPostCheck", self._line_search, fill(vectors.state, line.start.x),
                  fill(vectors.direction, line.direction), fill(vectors.residual, end.x),
                  ctypes.byref(changed_direction), ctypes.byref(changed_end))
        if changed_end:
            return self._residual.at(entries(vectors.residual))
        return self._residual.along(line.start, entries(vectors.direction), delta) if changed_direction else end
