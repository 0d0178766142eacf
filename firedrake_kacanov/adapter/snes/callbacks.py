"""Python functions that PETSc can call where petsc4py offers no way."""

import ctypes
from collections.abc import Callable
from typing import Any

from petsc4py import PETSc

from firedrake_kacanov.adapter import capi
from firedrake_kacanov.adapter.snes import calls

_PETSC_ERR_PYTHON = 101
# PETSc keeps bare pointers to these, so they must live as long as the process.
_callbacks: list[Any] = []


def c_callback(class_name: str, function: Callable[..., None], *other_types: Any) -> Any:
    """A C pointer to ``function``, whose first argument is a PETSc object of this class."""
    def from_c(handle: int, *others: Any) -> int:
        # ctypes would print an exception and carry on.
        try:
            with calls.surfacing_errors():
                function(capi.wrap(class_name, handle), *others)
        except BaseException as error:
            if not calls.can_surface_errors():
                PETSc.Sys.Print(f"{type(error).__name__}: {error}", comm=PETSc.COMM_SELF)
            return _PETSC_ERR_PYTHON
        return 0

    _callbacks.append(ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_void_p, *other_types)(from_c))
    return _callbacks[-1]
