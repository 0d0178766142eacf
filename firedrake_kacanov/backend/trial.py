"""Solvers of our own for the user's problem, with the linear solver and the arguments of theirs."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

import firedrake
import numpy as np
from pyadjoint import stop_annotating

from firedrake_kacanov.backend import capi
from firedrake_kacanov.backend.settings import given_to, solver_with
from firedrake_kacanov.forms.assembly import array_of, data_of, set_array

BoundFunctions = tuple[firedrake.Function, firedrake.Function] | None
_PRINTING = "monitor|view|converged_reason"
# What belongs to the nonlinear method, prints, or would turn a failure into another error.
_NOT_CARRIED = re.compile(f"^(snes|npc|fas|kacanov_(eps|inertia))_|{_PRINTING}|error_if_not_converged")
# Of those, what applies to a linear solve along a branch.
_OBSERVING = re.compile(f"^(?!snes_|npc_|fas_).*({_PRINTING})|^snes_kacanov_(monitor|choose|operator)"
                        "|^kacanov_(eps|inertia)_")
#: The attribute under which a SNES finds the task that takes the place of its solve.
TASK = "kacanov_task"
#: The attribute under which the unknown keeps what its last solves have learnt.
LAST_SOLVES = "kacanov_last_solves"
T = TypeVar("T")


class Trial:
    """The default method, with the linear solver, null spaces, callbacks and bounds of the user's solver."""

    def __init__(self, subject: Any, bounds: BoundFunctions) -> None:
        is_solver = isinstance(subject, firedrake.NonlinearVariationalSolver)
        self._problem = subject._problem if is_solver else subject
        self._bounds = _checked(bounds, self._problem) if bounds is not None else is_solver and _bounds_of(subject)
        self._options = _linear_options(subject) if is_solver else {}
        self._arguments = subject._ad_kwargs if is_solver else {}
        self._transfer_manager = subject._ctx._transfer_manager if is_solver else None
        self.guess = array_of(self._problem.u)

    def solve_from(self, guess: np.ndarray, **options: Any) -> firedrake.NonlinearVariationalSolver:
        """A solver that has run, whether or not it converged."""
        with stop_annotating(), keeping_data(self._problem):
            set_array(self._problem.u, guess)
            solver = self.solver(options)
            with suppress(firedrake.ConvergenceError):
                solver.solve(bounds=self._bounds or None)
        return solver

    def solver(self, options: dict[str, Any]) -> firedrake.NonlinearVariationalSolver:
        solver = solver_with(options | self._options | {"snes_type": "kacanov"}, self._problem, self._arguments)
        if self._transfer_manager:
            solver.set_transfer_manager(self._transfer_manager)
        return solver


class Lender:
    """Lends the residual, the operator and the linear solver of a solve to a task, which takes that solve's place."""

    def __init__(self, solver: firedrake.NonlinearVariationalSolver, has_mass: bool = False) -> None:
        options = {name: value for name, value in given_to(solver).items() if _OBSERVING.search(name)}
        self._solver = Trial(solver, None).solver(options | {"snes_kacanov_steady_state": has_mass})
        self.problem = solver._problem

    def run(self, task: Callable[[Any, Callable[[], None]], T]) -> T:
        """``task`` gets the Problem, and a function that delivers a held Ctrl-C. ``u`` is left as it was."""
        results, u = [], self.problem.u
        state = array_of(u)
        self._solver.snes.setAttr(TASK, lambda *arguments: results.append(task(*arguments)))
        try:
            with stop_annotating():
                self._solver.solve()
        finally:
            self._solver.snes.setAttr(TASK, None)
        set_array(u, state)
        return results[0]


@contextmanager
def keeping_data(problem: firedrake.NonlinearVariationalProblem) -> Iterator[None]:
    """Afterwards u, its memory of earlier solves and F's data are as they were. A callback may write to any."""
    data = [problem.u, problem.u_restrict, *data_of(problem.F)]
    kept = [datum.values().copy() if isinstance(datum, firedrake.Constant) else array_of(datum) for datum in data]
    memories = vars(problem.u).pop(LAST_SOLVES, None)
    try:
        yield
    finally:
        vars(problem.u).pop(LAST_SOLVES, None)
        vars(problem.u).update({} if memories is None else {LAST_SOLVES: memories})
        for datum, values in zip(data, kept, strict=True):
            if not isinstance(datum, firedrake.Constant):
                set_array(datum, values)
            elif not np.array_equal(datum.values(), values, equal_nan=True):
                datum.assign(values.reshape(datum.ufl_shape))


def silent(options: dict[str, Any]) -> dict[str, Any]:
    """Without those that print."""
    return {name: value for name, value in options.items() if not re.search(_PRINTING, name)}


def posed_by(solver: firedrake.NonlinearVariationalSolver) -> tuple[firedrake.NonlinearVariationalProblem, dict]:
    """A solver's problem, and its keyword arguments."""
    return solver._problem, solver._ad_kwargs


def _linear_options(solver: firedrake.NonlinearVariationalSolver) -> dict[str, Any]:
    """With Firedrake's defaults for the rest, unless the user gave none and so left the choice to this solver."""
    given = {name: value for name, value in given_to(solver).items() if not _NOT_CARRIED.search(name)}
    return given and {name: value for name, value in solver.parameters.items() if not _NOT_CARRIED.search(name)} | given


def _checked(bounds: Any, problem: firedrake.NonlinearVariationalProblem) -> BoundFunctions:
    size = problem.u_restrict.function_space().dim()
    if not (isinstance(bounds, tuple | list) and len(bounds) == 2 and all(
            isinstance(bound, firedrake.Function) and bound.function_space().dim() == size for bound in bounds)):
        raise TypeError("diagnose needs bounds=(lower, upper) as two Functions in the unknown's space, as solve does.")
    return bounds[0], bounds[1]


def _bounds_of(solver: firedrake.NonlinearVariationalSolver) -> BoundFunctions:
    if not (vectors := capi.variable_bounds(solver.snes)):
        return None
    lower, upper = (firedrake.Function(solver._problem.u_restrict.function_space()) for _ in vectors)
    for function, vector in zip((lower, upper), vectors, strict=True):
        set_array(function, vector.array_r)
    return lower, upper
