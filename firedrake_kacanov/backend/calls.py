"""The call of Firedrake's solver that is in progress, which a SNES cannot see through PETSc."""

import ctypes
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from firedrake import NonlinearVariationalSolver
from firedrake.petsc import PETSc

from firedrake_kacanov.backend import capi
from firedrake_kacanov.backend.settings import prefix_of


@dataclass
class Call:
    """What passes between a wrapped method of ``solver`` and the SNES inside it."""

    solver: NonlinearVariationalSolver
    error: BaseException | None = None
    diagnosis: str | None = None
    warning: Warning | None = None
    guess: np.ndarray | None = None
    #: The options, with their prefix, that Firedrake has filled in because the user gave none.
    defaults: dict[str, Any] = field(default_factory=dict)


current: ContextVar[Call | None] = ContextVar("firedrake_kacanov_call", default=None)


@contextmanager
def surfacing_errors() -> Iterator[None]:
    """Have Firedrake's solver raise any exception from this block as itself."""
    try:
        yield
    except BaseException as error:
        if call := current.get():
            call.error = error
            while isinstance(call.error, PETSc.Error) and call.error.__cause__:
                call.error = call.error.__cause__
        raise


def can_surface_errors() -> bool:
    return current.get() is not None


def set_diagnosis(diagnosis: str | None) -> None:
    """Say what the ConvergenceError should add, if the solve in progress ends with one."""
    if call := current.get():
        call.diagnosis = diagnosis


def warn(warning: Warning) -> None:
    """Issue ``warning`` once Firedrake's solver has stored the solution, so that a filter may turn it into an error."""
    if call := current.get():
        call.warning = warning


def is_outermost(snes: PETSc.SNES) -> bool:
    """Whether ``snes`` is the Firedrake solver's own, and not a preconditioner or smoother."""
    call = current.get()
    return call is not None and call.solver.snes == snes


def guess_before_boundary_values(snes: PETSc.SNES) -> np.ndarray | None:
    """The guess as the user gave it, if Firedrake has since written the boundary values into it."""
    call = current.get()
    # PETSc's grid sequencing moves the SNES to another mesh.
    return call.guess if call and is_outermost(snes) and call.solver._problem.dm == snes.getDM() else None


def is_given(solver: PETSc.Object, option: str) -> bool:
    """Whether the user has set this option of a SNES or KSP, in a dictionary or on the command line."""
    name, call = f"{prefix_of(solver)}{option}", current.get()
    return not (call and name in call.defaults) and PETSc.Options().hasName(name)


def default_of(solver: PETSc.Object, option: str, petsc_default: Any) -> Any:
    """The value that an option has if the user leaves it alone."""
    call = current.get()
    return call.defaults.get(f"{prefix_of(solver)}{option}", petsc_default) if call else petsc_default


# PETSc keeps bare pointers to these, so they must live as long as the process.
_callbacks: list[Any] = []


def c_callback(class_name: str, function: Callable[..., None], *other_types: Any) -> Any:
    """A C pointer to ``function``, whose first argument is a PETSc object of this class."""
    def from_c(handle: int, *others: Any) -> int:
        # ctypes would print an exception and carry on.
        try:
            with surfacing_errors():
                function(capi.wrap(class_name, handle), *others)
        except BaseException as error:
            if not can_surface_errors():
                PETSc.Sys.Print(f"{type(error).__name__}: {error}", comm=PETSc.COMM_SELF)
            return capi.PYTHON_ERROR
        return 0

    _callbacks.append(ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_void_p, *other_types)(from_c))
    return _callbacks[-1]
