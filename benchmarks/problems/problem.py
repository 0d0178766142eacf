"""A problem, and all that a script passes to its solver."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

import firedrake as fd
import numpy as np

from firedrake_kacanov import linearize

STEADY = {"snes_kacanov_steady_state": True}
MUMPS_WORKSPACE = {"mat_mumps_icntl_14": 200}


@dataclass
class Problem:
    F: Any
    u: fd.Function
    bcs: list
    #: The frozen form, written out as a user of Picard's method would.
    picard: Any
    solver_arguments: dict = field(default_factory=dict)
    #: The discrete solution, if it was manufactured.
    solution: fd.Function | None = None
    #: Constants of the law, each with a value at which the law is linear.
    linear_values: dict[fd.Constant, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.keep_guess()

    def keep_guess(self) -> None:
        self.guess = self.u.copy(deepcopy=True)

    def reset(self) -> None:
        self.u.assign(self.guess)

    def solver(self, parameters: dict, picard: bool = False) -> fd.NonlinearVariationalSolver:
        problem = fd.NonlinearVariationalProblem(self.F, self.u, self.bcs, J=self.picard if picard else None)
        return fd.NonlinearVariationalSolver(problem, solver_parameters=parameters, **self.solver_arguments)


def posed(F: Any, u: fd.Function, bcs: list, **solver_arguments: Any) -> Problem:
    """With the frozen form that ``linearize`` derives."""
    return Problem(F, u, bcs, linearize(F, u), solver_arguments)


@dataclass
class Case:
    problem: Problem
    #: A form whose value tells the right solution from any other.
    functional: Any = None
    options: dict = field(default_factory=dict)
    bounds: tuple[fd.Function, fd.Function] | None = None
    #: Yields once before each solve, having set that time step's or load step's data.
    stages: Callable[[], Iterable] = lambda: [None]
    #: The factor by which each field exceeds that of the reference solution.
    units: float | np.ndarray = 1.0

    def solve(self, options: dict) -> fd.NonlinearVariationalSolver:
        """Take every stage with one solver."""
        solver = self.problem.solver(self.options | options)
        for _ in self.stages():
            solver.solve(bounds=self.bounds)
        return solver


def time_steps(old: fd.Function, u: fd.Function, count: int) -> Callable[[], Iterable]:
    """Stages that copy ``u`` to ``old`` before each solve."""
    return lambda: (old.assign(u) for _ in range(count))


def with_conditions(F: Any, z: fd.Function, *conditions: tuple) -> Problem:
    """Each condition is a field's number, a value and a boundary."""
    space = z.function_space()
    return Problem(F, z, [fd.DirichletBC(space.sub(number), *rest) for number, *rest in conditions], None)


Bounded = tuple[Problem, tuple[fd.Function, fd.Function]]


def between(u: fd.Function, lower: Any = -np.inf, upper: Any = np.inf) -> tuple[fd.Function, fd.Function]:
    """Bounds in the space of ``u``, from numbers or expressions."""
    def function(bound: Any) -> fd.Function:
        result = fd.Function(u.function_space())
        return result.assign(bound) if np.isscalar(bound) else result.interpolate(bound)

    return function(lower), function(upper)


def marched(F: object, u: fd.Function, old: fd.Function, bcs: list) -> Case:
    """Twenty time steps."""
    return Case(Problem(F, u, bcs, None), stages=time_steps(old, u, 20))
