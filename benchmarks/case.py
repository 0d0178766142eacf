"""A problem with all that a script passes to its solver."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

import firedrake as fd
import numpy as np

from benchmarks.problems import Problem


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
