"""Read a solver's options whole, pass them on to another solver, and change a setting for the length of a block."""

import ctypes
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import firedrake
import petsctools
from firedrake.petsc import PETSc

from firedrake_kacanov.backend import capi, versions


def prefix_of(solver: PETSc.Object) -> str:
    """PETSc gives None for an empty prefix."""
    return solver.getOptionsPrefix() or ""


def options_of(solver: PETSc.Object) -> dict[str, str]:
    """The options now in PETSc's database under the prefix of ``solver``, without that prefix.

    petsc4py's ``getAll`` ends a value at its first space, and ``getString`` would hide a misspelt option from
    ``-options_left``. So those that nothing has read yet come from that list.
    """
    prefix, database, unread = prefix_of(solver), PETSc.Options(), _unread()
    return {name.removeprefix(prefix): unread[name] if name in unread else database.getString(name, "")
            for name in database.getAll() if name.startswith(prefix) and (name in unread or database.used(name))}


def dictionary_of(solver: firedrake.NonlinearVariationalSolver) -> dict[str, Any]:
    """The ``solver_parameters`` that it was made with, flattened."""
    return dict(petsctools.flatten_parameters(solver._ad_kwargs.get("solver_parameters") or {}))


def given_to(solver: firedrake.NonlinearVariationalSolver) -> dict[str, Any]:
    """The options from its dictionary, where Python objects are themselves, and those from the command line."""
    inserted = versions.options_manager(solver).to_delete
    return dictionary_of(solver) | {name: value for name, value in solver.parameters.items() if name not in inserted}


def solver_with(options: dict[str, Any], problem: firedrake.NonlinearVariationalProblem,
                arguments: dict[str, Any]) -> firedrake.NonlinearVariationalSolver:
    """A solver with options that were taken from another, which alone reports those that are unused."""
    solver = firedrake.NonlinearVariationalSolver(problem, **arguments | {"solver_parameters": options,
                                                                          "options_prefix": None})
    versions.options_manager(solver)._used_options.update(solver.parameters)
    return solver


@contextmanager
def defaults_inserted(prefix: str, options: Mapping[str, Any]) -> Iterator[None]:
    """Put in PETSc's database, for the length of a block, those of the ``options`` that it lacks."""
    database = PETSc.Options(prefix)
    missing = [name for name in options if not database.hasName(name)]
    for name in missing:
        database.setValue(name, options[name])
    try:
        yield
    finally:
        for name in missing:
            database.delValue(name)


def _unread() -> dict[str, str]:
    count, names, values = capi.Int(), ctypes.POINTER(ctypes.c_char_p)(), ctypes.POINTER(ctypes.c_char_p)()
    pointers = [ctypes.byref(result) for result in (count, names, values)]
    capi.call("PetscOptionsLeftGet", None, *pointers)
    unread = {names[i].decode(): (values[i] or b"").decode() for i in range(count.value)}
    capi.call("PetscOptionsLeftRestore", None, *pointers)
    return unread


@contextmanager
def changed(setter: Callable[[Any], None], usual: Any, value: Any) -> Iterator[None]:
    """``setter`` must not communicate: it is also called after an exception, which one rank may have alone."""
    setter(value)
    try:
        yield
    finally:
        setter(usual)
