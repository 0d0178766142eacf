"""What has to happen outside PETSc's call: raising the right exception, and telling defaults from choices.

petsc4py turns every exception into ``PETSc.Error``, Firedrake's ConvergenceError has no room
for a diagnosis, and Firedrake mixes its default options with the user's. So two methods of
``NonlinearVariationalSolver`` are wrapped. The wrappers change nothing for other solver types.
"""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import petsctools
from firedrake import ConvergenceError, NonlinearVariationalProblem, NonlinearVariationalSolver, solving_utils
from firedrake.petsc import PETSc

from firedrake_kacanov.backend import calls, tape
from firedrake_kacanov.backend.settings import dictionary_of, prefix_of
from firedrake_kacanov.forms.assembly import array_of
from firedrake_kacanov.forms.spaces import is_real

_choosers: list[Callable[[dict[str, Any]], dict[str, Any]]] = []


def _reporting(method: Callable) -> Callable:
    """Raise an exception from inside PETSc as itself, and add the diagnosis to a ConvergenceError."""
    @functools.wraps(method)
    def wrapper(solver: NonlinearVariationalSolver, *args: Any, **kwargs: Any) -> Any:
        call = calls.Call(solver)
        token = calls.current.set(call)
        try:
            return method(solver, *args, **kwargs)
        except PETSc.Error:
            if call.error is None or isinstance(call.error, PETSc.Error):
                raise
        except ConvergenceError as error:
            if call.diagnosis:
                error.args = (f"{error}\n{call.diagnosis}",)
            raise
        finally:
            calls.current.reset(token)
        # Outside the handler, so that PETSc's error does not become its context.
        raise call.error

    return wrapper


def _preparing(solve: Callable, context_type: type) -> Callable:
    """Note the options and the guess before Firedrake adds its defaults and the boundary values, and guard the tape."""
    @functools.wraps(solve)
    def wrapper(solver: NonlinearVariationalSolver, *args: Any, **kwargs: Any) -> Any:
        call, problem, kind = calls.current.get(), solver._problem, solver.snes.getType()
        is_ours = kind == "kacanov" or (kind == "python" and isinstance(solver.snes.getPythonContext(), context_type))
        if not (call and is_ours):
            return solve(solver, *args, **kwargs)
        tape.refuse_kept_bounds(solver, kwargs)
        call.defaults = _defaults_of(solver)
        call.guess = array_of(problem.u) if problem.bcs and not problem.restrict else None
        with tape.watching_block(problem.u):
            result = solve(solver, *args, **kwargs)
        if call.warning:
            warnings.warn(call.warning, stacklevel=3)
        return result

    return wrapper


def _defaults_of(solver: NonlinearVariationalSolver) -> dict[str, Any]:
    """Between solves, PETSc's database holds only what the user has put there."""
    given, prefix, database = dictionary_of(solver), prefix_of(solver.snes), PETSc.Options()
    defaults = {**solver.DEFAULT_SNES_PARAMETERS, **solver.DEFAULT_KSP_PARAMETERS}
    return {prefix + name: value for name, value in defaults.items()
            if name not in given and not database.hasName(prefix + name)}


def choose_parameters_with(choose: Callable[[dict[str, Any]], dict[str, Any]]) -> None:
    """Pass the options of every nonlinear solver that is made from now on through ``choose``."""
    _choosers.append(choose)


def _choosing_parameters(init: Callable) -> Callable:
    """Let the launcher, and the defaults for Real blocks, change a nonlinear solver's options."""
    @functools.wraps(init)
    def wrapper(solver: NonlinearVariationalSolver, problem: Any, *args: Any, **kwargs: Any) -> None:
        if isinstance(problem, NonlinearVariationalProblem) and not problem.is_linear:
            chosen = given = petsctools.flatten_parameters(dict(kwargs.get("solver_parameters") or {}))
            for choose in _choosers:
                chosen = choose(chosen)
            chosen = _with_real_defaults(chosen, problem.J.arguments())
            if chosen is not given:
                kwargs["solver_parameters"] = chosen
        init(solver, problem, *args, **kwargs)

    return wrapper


def _with_real_defaults(options: dict[str, Any], arguments: tuple) -> dict[str, Any]:
    """Firedrake chooses a linear solver for Real blocks only when it is given no options at all."""
    ours = options.get("snes_type") == "kacanov" or "KacanovSNES" in str(options.get("snes_python_type"))
    if ours and all(name.startswith("snes_") for name in options):
        if any(map(is_real, arguments[0].function_space())):
            return petsctools.flatten_parameters(solving_utils.set_defaults({}, arguments)) | options
    return options


def install(context_type: type) -> None:
    """``context_type`` is the class of this solver's Python context."""
    solver = NonlinearVariationalSolver
    solver.__init__ = _reporting(_choosing_parameters(solver.__init__))
    solver.solve = _reporting(_preparing(solver.solve, context_type))
