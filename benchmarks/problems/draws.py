"""What the seeded random problems share. Each drawn parameter is a Constant, so a family compiles once."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
from firedrake import Constant, inner, sin

from benchmarks.problems.problem import Problem, posed
from benchmarks.problems.spaces import shared_square
from benchmarks.problems.units import Model

Random = np.random.Generator


def decades(rng: Random, low: float, high: float) -> float:
    return float(10 ** rng.uniform(low, high))


def draw(rng: Random, low: float, high: float) -> Constant:
    return Constant(decades(rng, low, high))


def plane(rng: Random, family: str = "CG") -> tuple[fd.Function, Any, Any]:
    V = fd.FunctionSpace(shared_square(int(rng.choice([12, 20, 32]))), family, 1)
    return fd.Function(V), fd.TestFunction(V), fd.SpatialCoordinate(V.mesh())


def wave_on(rng: Random, x: Any) -> Any:
    return sin(inner(Constant(rng.uniform(-6, 6, 2)), x) + Constant(rng.uniform(0, 6)))


def field_like(u: fd.Function, expression: Any) -> fd.Function:
    return fd.Function(u.function_space()).interpolate(expression)


def manufactured(F: Any, u: fd.Function, solution: fd.Function, boundary: Any = "on_boundary") -> Problem:
    """Add the load that makes ``solution`` the discrete solution."""
    guess = u.copy(deepcopy=True)
    u.assign(solution)
    load = fd.assemble(F)
    u.assign(guess)
    V = u.function_space()
    problem = posed(F - load, u, [fd.DirichletBC(part, value, boundary)
                                  for part, value in zip(V, solution.subfunctions, strict=True)])
    problem.solution = solution
    return problem


@dataclass
class System:
    """One member of a family, with and without its units."""

    model: Model
    units: np.ndarray
    weights: np.ndarray

    @classmethod
    def drawn(cls, family: Callable[[Random], Model], rng: Random) -> "System":
        model = family(rng)
        return cls(model, *10 ** rng.uniform(-8, 8, (2, len(model.spaces))))

    @cached_property
    def problem(self) -> Problem:
        return self.model.posed(self.units, self.weights)

    @cached_property
    def plain(self) -> Problem:
        return self.model.posed(*np.ones((2, len(self.units))))
