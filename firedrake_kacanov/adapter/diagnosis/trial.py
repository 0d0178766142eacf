"""A solve of the user's problem that leaves no trace in it."""

import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import firedrake
import numpy as np
from pyadjoint import stop_annotating

from firedrake_kacanov.adapter import capi
from firedrake_kacanov.adapter.arrays import array_of, set_array
from firedrake_kacanov.adapter.diagnosis.model import data_of

Bounds = tuple[firedrake.Function, firedrake.Function] | None
# What belongs to the nonlinear method, prints, or would turn a failure into another error.
_NOT_CARRIED = re.compile("^(snes|npc|fas)_|monitor|view|converged_reason|error_if_not_converged")


class Trial:
    """The default method, with the linear solver, null spaces, callbacks and bounds of the user's solver."""

    def __init__(self, subject: Any, bounds: Bounds) -> None:
        is_solver = isinstance(subject, firedrake.NonlinearVariationalSolver)
        if not (is_solver or isinstance(subject, firedrake.NonlinearVariationalProblem)):
            raise TypeError("diagnose needs a NonlinearVariationalSolver or a NonlinearVariationalProblem(F, u, bcs), "
                            f"not {type(subject).__name__}.")
        self._problem = subject._problem if is_solver else subject
        self._bounds = bounds or (_bounds_of(subject) if is_solver else None)
        given = subject.parameters if is_solver and subject._ad_kwargs.get("solver_parameters") else {}
        self._options = {name: value for name, value in given.items() if not _NOT_CARRIED.search(name)}
        self._arguments = subject._ad_kwargs if is_solver else {}
        self.guess = array_of(self._problem.u)

    def solve_from(self, guess: np.ndarray, **options: Any) -> firedrake.NonlinearVariationalSolver:
        """A solver that has run, whether or not it converged."""
        options |= self._options | {"snes_type": "kacanov"}
        arguments = self._arguments | {"solver_parameters": options, "options_prefix": None}
        with stop_annotating(), self._keeping_data():
            set_array(self._problem.u, guess)
            solver = firedrake.NonlinearVariationalSolver(self._problem, **arguments)
            with suppress(firedrake.ConvergenceError):
                solver.solve(bounds=self._bounds)
        return solver

    @contextmanager
    def _keeping_data(self) -> Iterator[None]:
        """A callback may write to any of them."""
        problem = self._problem
        data = [problem.u, problem.u_restrict, *data_of(problem.F)]
        kept = [datum.values().copy() if isinstance(datum, firedrake.Constant) else array_of(datum) for datum in data]
        try:
            yield
        finally:
            for datum, values in zip(data, kept, strict=True):
                if not isinstance(datum, firedrake.Constant):
                    set_array(datum, values)
                elif not np.array_equal(datum.values(), values, equal_nan=True):
                    datum.assign(values.reshape(datum.ufl_shape))


def _bounds_of(solver: firedrake.NonlinearVariationalSolver) -> Bounds:
    if not (vectors := capi.variable_bounds(solver.snes)):
        return None
    lower, upper = (firedrake.Function(solver._problem.u_restrict.function_space()) for _ in vectors)
    for function, vector in zip((lower, upper), vectors, strict=True):
        set_array(function, vector.array_r)
    return lower, upper
