"""Equations that are written without units, and posed in any units for each unknown and each equation."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
from firedrake import Constant

from benchmarks.problems.problem import Case, Problem

ONE, AT_REST = Constant(1.0), Constant((0.0, 0.0))
ZERO = Constant(0.0)


@dataclass
class Model:
    """Equations without units. ``residual`` takes the fields and then the test functions."""

    spaces: list
    residual: Callable[..., Any]
    #: Each is a field's number, a value and a boundary, and perhaps a component.
    conditions: list[tuple]
    #: One value for each field.
    guess: list
    #: It is 1 in the problem that is posed. Near 0, Newton's method converges from the guess.
    ramp: Constant
    solver_arguments: Callable[[Any], dict] = field(default=lambda space: {})
    #: A stage of the ramp that takes any field below this has jumped to a root without meaning.
    least: float = -np.inf

    def posed(self, units: np.ndarray, weights: np.ndarray) -> Problem:
        """The problem with each unknown multiplied by its unit, and each equation by its weight."""
        is_mixed = len(self.spaces) > 1
        Z = fd.MixedFunctionSpace(self.spaces) if is_mixed else self.spaces[0]
        z, sizes = fd.Function(Z), [Constant(unit) for unit in units]
        fields, tests = (fd.split(item) if is_mixed else [item] for item in (z, fd.TestFunction(Z)))
        F = self.residual(*(part / size for part, size in zip(fields, sizes, strict=True)),
                          *(Constant(weight) * test for weight, test in zip(weights, tests, strict=True)))
        for part, value, size in zip(z.subfunctions, self.guess, sizes, strict=True):
            part.interpolate(size * value)
        bcs = []
        for number, value, boundary, *component in self.conditions:
            space = Z.sub(number) if is_mixed else Z
            bcs.append(fd.DirichletBC(space.sub(*component) if component else space, sizes[number] * value, boundary))
        return Problem(F, z, bcs, None, self.solver_arguments(Z))


class Study(NamedTuple):
    model: Model
    #: A functional of the fields.
    measure: Callable[..., Any]
    #: Yields before each solve, given the unknown.
    stages: Callable[[fd.Function], Iterable] = lambda z: [None]
    bounds: Callable[[Any], Any] = lambda Z: None

    def posed(self, units: Any = 1.0, weights: Any = 1.0) -> Case:
        """With each unknown multiplied by its unit, and each equation by its weight."""
        units, weights = (np.broadcast_to(scale, len(self.model.spaces)) for scale in (units, weights))
        problem = self.model.posed(units, weights)
        fields = (part / Constant(unit) for part, unit in zip(problem.u.subfunctions, units, strict=True))
        return Case(problem, self.measure(*fields), bounds=self.bounds(problem.u.function_space()),
                    stages=lambda: self.stages(problem.u))


def study(spaces: list, residual: Callable, conditions: list, guess: list, measure: Callable,
          arguments: Callable[[Any], dict] = lambda Z: {}, **rest: Any) -> Study:
    return Study(Model(spaces, residual, conditions, guess, ONE, arguments), measure, **rest)
