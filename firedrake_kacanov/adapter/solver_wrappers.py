"""What has to happen outside PETSc's call: raising the right exception, and telling defaults from choices.

petsc4py turns every exception into ``PETSc.Error``, Firedrake's ConvergenceError has no room
for a diagnosis, and Firedrake mixes its default options with the user's. So two methods of
``NonlinearVariationalSolver`` are wrapped. The wrappers change nothing for other solver types.
"""

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

import numpy as np
import petsctools
from firedrake import ConvergenceError, NonlinearVariationalProblem, NonlinearVariationalSolver, solving_utils
from firedrake.petsc import PETSc

from firedrake_kacanov.adapter.arrays import array_of

_PETSC_KSP_RTOL = 1e-5


@dataclass
class _Call:
    solver: NonlinearVariationalSolver
    error: BaseException | None = None
    diagnosis: str | None = None
    guess: np.ndarray | None = None
    #: The options, with their prefix, that Firedrake has filled in because the user gave none.
    defaults: frozenset[str] = frozenset()


_call: ContextVar[_Call | None] = ContextVar("firedrake_kacanov_call", default=None)
_choosers: list[Callable[[dict[str, Any]], dict[str, Any]]] = []


@contextmanager
def surfacing_errors() -> Iterator[None]:
    """Have Firedrake's solver raise any exception from this block as itself."""
    try:
        yield
    except BaseException as error:
        if call := _call.get():
            call.error = error
            while isinstance(call.error, PETSc.Error) and call.error.__cause__:
                call.error = call.error.__cause__
        raise


def can_surface_errors() -> bool:
    return _call.get() is not None


def set_diagnosis(diagnosis: str | None) -> None:
    """Say what the ConvergenceError should add, if the solve in progress ends with one."""
    if call := _call.get():
        call.diagnosis = diagnosis


def is_outermost(snes: PETSc.SNES) -> bool:
    """Whether ``snes`` is the Firedrake solver's own, and not a preconditioner or smoother."""
    call = _call.get()
    return call is not None and call.solver.snes == snes


def guess_before_boundary_values(snes: PETSc.SNES) -> np.ndarray | None:
    """The guess as the user gave it, if Firedrake has since written the boundary values into it."""
    call = _call.get()
    return call.guess if call and is_outermost(snes) else None


def ksp_rtol_is_default(snes: PETSc.SNES) -> bool:
    """Whether the linear tolerance is one that nobody asked for."""
    ksp, call = snes.getKSP(), _call.get()
    name, rtol = f"{ksp.getOptionsPrefix() or ''}ksp_rtol", ksp.getTolerances()[0]
    if call and name in call.defaults:
        return rtol == call.solver.DEFAULT_KSP_PARAMETERS["ksp_rtol"]
    return not PETSc.Options().hasName(name) and rtol == _PETSC_KSP_RTOL


def _defaults_of(solver: NonlinearVariationalSolver) -> frozenset[str]:
    """Between solves, PETSc's database holds only what the user has put there."""
    given = petsctools.flatten_parameters(solver._ad_kwargs.get("solver_parameters") or {})
    names = (f"{solver.snes.getOptionsPrefix()}{name}" for name in solver.DEFAULT_KSP_PARAMETERS if name not in given)
    return frozenset(name for name in names if not PETSc.Options().hasName(name))


def _reporting(method: Callable) -> Callable:
    @functools.wraps(method)
    def wrapper(solver: NonlinearVariationalSolver, *args: Any, **kwargs: Any) -> Any:
        call = _Call(solver)
        token = _call.set(call)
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
            _call.reset(token)
        # Outside the handler, so that PETSc's error does not become its context.
        raise call.error

    return wrapper


def _noting_inputs(solve: Callable) -> Callable:
    @functools.wraps(solve)
    def wrapper(solver: NonlinearVariationalSolver, *args: Any, **kwargs: Any) -> Any:
        call, problem = _call.get(), solver._problem
        if call and solver.snes.getType() in ("kacanov", "python"):
            call.defaults = _defaults_of(solver)
            call.guess = array_of(problem.u) if problem.bcs and not problem.restrict else None
        return solve(solver, *args, **kwargs)

    return wrapper


def choose_parameters_with(choose: Callable[[dict[str, Any]], dict[str, Any]]) -> None:
    """Pass the options of every nonlinear solver that is made from now on through ``choose``."""
    _choosers.append(choose)


def _choosing_parameters(init: Callable) -> Callable:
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
        if any(space.ufl_element().family() == "Real" for space in arguments[0].function_space()):
            return petsctools.flatten_parameters(solving_utils.set_defaults({}, arguments)) | options
    return options


def install() -> None:
    solver = NonlinearVariationalSolver
    solver.__init__ = _reporting(_choosing_parameters(solver.__init__))
    solver.solve = _reporting(_noting_inputs(solver.solve))
