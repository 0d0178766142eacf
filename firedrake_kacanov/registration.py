"""Give PETSc the names ``kacanov``, ``kacanov_taylor`` and ``kacanov_prediction_correction``."""

import ctypes
from collections.abc import Callable
from typing import Any

from petsc4py import PETSc

from firedrake_kacanov.adapter import capi, solver_wrappers
from firedrake_kacanov.snes.linesearch import KacanovLineSearch

_PETSC_ERR_PYTHON = 101
_ATTRIBUTE = "kacanov_line_search"
# PETSc keeps bare pointers to these, so they must live as long as the process.
_callbacks: list[Any] = []


def _callback(class_name: str, function: Callable[[Any], None], extra_arguments: int = 0) -> Any:
    def from_c(handle: int, *_: int) -> int:
        # ctypes would print an exception and carry on.
        try:
            with solver_wrappers.surfacing_errors():
                function(capi.wrap(class_name, handle))
        except BaseException as error:
            if not solver_wrappers.can_surface_errors():
                PETSc.Sys.Print(f"{type(error).__name__}: {error}", comm=PETSc.COMM_SELF)
            return _PETSC_ERR_PYTHON
        return 0

    _callbacks.append(ctypes.CFUNCTYPE(ctypes.c_int, *[ctypes.c_void_p] * (1 + extra_arguments))(from_c))
    return _callbacks[-1]


def _create_snes(snes: PETSc.SNES) -> None:
    snes.setType("python")
    snes.setPythonType("firedrake_kacanov.KacanovSNES")
    capi.call("PetscObjectChangeTypeName", snes, b"kacanov")


def _register_line_search(damping: str) -> None:
    name = f"kacanov_{damping}".encode()
    apply = _callback("SNESLineSearch", lambda shell: shell.getAttr(_ATTRIBUTE).apply(shell), extra_arguments=1)

    def create(shell: PETSc.SNESLineSearch) -> None:
        shell.setType("shell")
        capi.call("SNESLineSearchShellSetApply", shell, apply, None)
        capi.call("PetscObjectChangeTypeName", shell, name)
        shell.setAttr(_ATTRIBUTE, line_search := KacanovLineSearch(damping))
        line_search.read_options(shell).print_help(shell.getOptionsPrefix(), shell.comm)

    capi.call("SNESLineSearchRegister", name, _callback("SNESLineSearch", create))


def register() -> None:
    solver_wrappers.install()
    capi.call("SNESRegister", b"kacanov", _callback("SNES", _create_snes))
    _register_line_search("taylor")
    _register_line_search("prediction_correction")
