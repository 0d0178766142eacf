"""The ``snes_vi_monitor`` options, which PETSc reads only for its own solvers with bounds."""

import ctypes
from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from firedrake_kacanov.backend import capi
from firedrake_kacanov.backend.calls import c_callback
from firedrake_kacanov.core.bounds import zero_tolerance
from firedrake_kacanov.core.vectors import fill


def set_monitors_from_options(snes: PETSc.SNES) -> None:
    if PETSc.Options(snes.getOptionsPrefix()).getBool("snes_vi_monitor", False):
        capi.call("SNESMonitorSet", snes, _COUNTS, None, None)
    for option, monitor in _VIEWS.items():
        capi.call("SNESMonitorSetFromOptions", snes, option, b"", b"", monitor, None)


def _contacts(snes: PETSc.SNES) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For the lower and the upper bound: which entries have one, are on it, and press against it."""
    x, f = snes.getSolution().array_r, snes.getFunction()[0].array_r
    lower, upper = [bound.array_r for bound in capi.variable_bounds(snes)] or (x - np.inf, x + np.inf)
    touches = np.array([x <= lower + zero_tolerance(snes), x >= upper - zero_tolerance(snes)])
    return np.abs([lower, upper]) < PETSc.INFINITY, touches, touches & [f > 0, f < 0]


def _print_counts(snes: PETSc.SNES, iteration: int, norm: float, _: None) -> None:
    exists, touches, presses = _contacts(snes)
    counts = np.array([exists.any(axis=0).sum(), *touches.sum(axis=1), *presses.sum(axis=1)])
    bounded, on_lower, on_upper, lower, upper = snes.comm.tompi4py().allreduce(counts)
    PETSc.Sys.Print(f"{'  ' * snes.getTabLevel()}{iteration:3d} SNES VI Function norm {norm:g} "
                    f"Active lower constraints {lower}/{on_lower} upper constraints {upper}/{on_upper} "
                    f"Percent of total {(lower + upper) / snes.getSolution().getSize():g} "
                    f"Percent of bounded {(lower + upper) / max(bounded, 1):g}", comm=snes.comm)


class _ViewerAndFormat(ctypes.Structure):
    """The start of PETSc's struct of that name."""

    _fields_ = [("viewer", ctypes.c_void_p), ("format", ctypes.c_int)]


def _viewing(shown: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> Callable[..., None]:
    """A monitor that views a vector made from the residual and the active set."""
    def monitor(snes: PETSc.SNES, iteration: int, norm: float, address: int) -> None:
        f, given = snes.getFunction()[0], _ViewerAndFormat.from_address(address)
        vector = fill(f.duplicate(), shown(f.array_r, _contacts(snes)[2].any(axis=0)))
        viewer = capi.wrap("Viewer", given.viewer)
        viewer.pushFormat(given.format)
        vector.view(viewer)
        viewer.popFormat()
        vector.destroy()

    return monitor


_ARGUMENTS = (capi.Int, capi.Real, ctypes.c_void_p)
_COUNTS = c_callback("SNES", _print_counts, *_ARGUMENTS)
_VIEWS = {
    b"-snes_vi_monitor_residual": c_callback("SNES", _viewing(lambda f, active: f * ~active), *_ARGUMENTS),
    b"-snes_vi_monitor_active": c_callback("SNES", _viewing(lambda f, active: active), *_ARGUMENTS),
}
