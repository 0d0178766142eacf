"""Give PETSc the names ``kacanov``, ``kacanov_taylor`` and ``kacanov_prediction_correction``."""

import ctypes

from petsc4py import PETSc

from firedrake_kacanov.backend import capi, wrappers
from firedrake_kacanov.backend.calls import c_callback
from firedrake_kacanov.snes.linesearch import KacanovLineSearch
from firedrake_kacanov.snes.solver import KacanovSNES

_ATTRIBUTE = "kacanov_line_search"


def _create_snes(snes: PETSc.SNES) -> None:
    snes.setType("python")
    snes.setPythonType("firedrake_kacanov.KacanovSNES")
    capi.call("PetscObjectChangeTypeName", snes, b"kacanov")


def _register_line_search(damping: str) -> None:
    name = f"kacanov_{damping}".encode()
    apply = c_callback("SNESLineSearch", lambda shell, _: shell.getAttr(_ATTRIBUTE).apply(shell), ctypes.c_void_p)

    def create(shell: PETSc.SNESLineSearch) -> None:
        shell.setType("shell")
        capi.call("SNESLineSearchShellSetApply", shell, apply, None)
        capi.call("PetscObjectChangeTypeName", shell, name)
        shell.setAttr(_ATTRIBUTE, line_search := KacanovLineSearch(damping))
        line_search.read_options(shell).print_help(shell.getOptionsPrefix(), shell.comm)

    capi.call("SNESLineSearchRegister", name, c_callback("SNESLineSearch", create))


def register() -> None:
    wrappers.install(KacanovSNES)
    capi.call("SNESRegister", b"kacanov", c_callback("SNES", _create_snes))
    _register_line_search("taylor")
    _register_line_search("prediction_correction")
