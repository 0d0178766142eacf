"""The settings of the SNES's line search, which apply to every step: its checks, its monitor and its limits."""

import ctypes
from dataclasses import replace

import numpy as np
from petsc4py import PETSc

from firedrake_kacanov.backend import capi
from firedrake_kacanov.backend.calls import is_given
from firedrake_kacanov.core.iterates import Point
from firedrake_kacanov.core.line import ResidualLine
from firedrake_kacanov.core.residual import Residual
from firedrake_kacanov.core.vectors import entries, fill
from firedrake_kacanov.options import Options


def has_check(line_search: PETSc.SNESLineSearch, when: str) -> bool:
    """``when`` is Pre or Post."""
    return bool(capi.get(f"SNESLineSearchGet{when}Check", line_search, ctypes.c_void_p, ctypes.c_void_p)[0])


class Checks:
    """Calls the checks as PETSc's line searches do: once on the direction, and once on the step that is chosen."""

    def __init__(self, snes: PETSc.SNES, residual: Residual) -> None:
        self._line_search, self._residual = snes.getLineSearch(), residual
        self._has_precheck, self._has_postcheck = (has_check(self._line_search, when) for when in ("Pre", "Post"))
        (self._monitor,) = capi.get("SNESLineSearchGetDefaultMonitor", self._line_search, ctypes.c_void_p)

    @property
    def allow_jumps(self) -> bool:
        """Whether an iterate may be replaced unasked by one that no line leads to."""
        return not (self._has_precheck or self._has_postcheck)

    def before(self, x: np.ndarray, direction: np.ndarray) -> np.ndarray:
        """The direction from ``x`` that the precheck allows."""
        if not self._has_precheck:
            return direction
        vectors = self._residual.vectors
        capi.call("SNESLineSearchPreCheck", self._line_search, fill(vectors.state, x),
                  fill(vectors.direction, direction), ctypes.byref(ctypes.c_bool()))
        return entries(vectors.direction)

    def _landed(self, line: ResidualLine, delta: float) -> Point:
        """A short step leaves entries just off the bound that they head for. Put them on it if that is downhill."""
        end, residual = line.point(delta), self._residual
        if not residual.box or delta >= 1:
            return end
        goal = residual.box.after(line.start.x, line.direction)
        x = np.where((goal == residual.box.lower) | (goal == residual.box.upper), goal, end.x)
        if not residual.vectors.any(x != end.x):
            return end
        landed = residual.at(x)
        return landed if landed.is_finite and residual.vectors.dot(landed.unprojected, end.x - x) >= 0 else end

    def after(self, line: ResidualLine, delta: float) -> Point:
        """Where a step of ``delta`` along the line ends."""
        end, vectors = self._landed(line, delta), self._residual.vectors
        capi.call("SNESLineSearchSetLambda", self._line_search, capi.Real(delta))
        if self._monitor:
            capi.wrap("Viewer", self._monitor).printfASCII(f"    Line search: Kacanov step, lambda={delta:g}\n")
        if not self._has_postcheck:
            return end
        changed_direction, changed_end = ctypes.c_bool(), ctypes.c_bool()
        capi.call("SNESLineSearchPostCheck", self._line_search, fill(vectors.state, line.start.x),
                  fill(vectors.direction, line.direction), fill(vectors.residual, end.x),
                  ctypes.byref(changed_direction), ctypes.byref(changed_end))
        if changed_end:
            return self._residual.at(entries(vectors.residual))
        return self._residual.along(line.start, entries(vectors.direction), delta) if changed_direction else end


def restricted(options: Options, search: PETSc.SNESLineSearch) -> Options:
    """``options`` within the line search's limits on a step, unless they have limits of their own."""
    def chosen(option: str, value: float, default: float) -> float | None:
        return value if value != default or is_given(search, f"snes_linesearch_{option}") else None

    (least, most, *_), (damping,) = search.getTolerances(), capi.get("SNESLineSearchGetDamping", search, capi.Real)
    # PETSc's searches start from the damping, and most only backtrack.
    ceilings = [chosen("maxlambda", most, 1.0), chosen("damping", damping, 1.0)]
    if has_check(search, "Pre"):
        # A precheck limits the step, so none may go beyond or beside the direction that it has passed.
        options = replace(options, acceleration="newton" if "newton" in options.accelerations else "none")
        ceilings.append(1.0)
    longest = options.delta_max or min(filter(None, ceilings), default=None)
    shortest = options.delta_min or chosen("minlambda", least, 1e-12)
    if not (shortest or longest):
        return options
    return replace(options, delta_min=shortest and min(shortest, longest or shortest), delta_max=longest)
