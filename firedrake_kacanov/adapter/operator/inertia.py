"""The mass matrix M of the flow M du/dt = -F(u), as a term of the operator's form."""

from functools import cached_property
from typing import Any

import firedrake
import numpy as np
import ufl
from firedrake.solving_utils import _SNESContext

from firedrake_kacanov.adapter.arrays import array_of, set_array
from firedrake_kacanov.adapter.problem.forms import assembler_of, multiplier_fields
from firedrake_kacanov.adapter.problem.supports import diagonal_of, integral_over

#: The key in ``appctx`` of the user's own mass form.
MASS = "kacanov_mass"


class Inertia:
    """The user's form, or else the sum of each field's mass matrix times its factor. Multipliers have none."""

    def __init__(self, user: _SNESContext) -> None:
        self._space, self._parameters = user._x.function_space(), user.fcp
        self._factors = [firedrake.Constant(1.0) for _ in self._space]
        self.is_given = (given := user.appctx.get(MASS)) is not None
        self.form = _as_operator(given, user._problem) if self.is_given else self._derived(user._problem)

    def weigh(self, factors: np.ndarray) -> None:
        for constant, factor in zip(self._factors, factors, strict=True):
            constant.assign(factor)

    def diagonal(self) -> np.ndarray:
        return diagonal_of(self.form, self._parameters)

    def multiply(self, vector: np.ndarray) -> np.ndarray:
        """At the state that the user's Function holds."""
        operand, assemble = self._action
        set_array(operand, vector)
        return array_of(assemble())

    @cached_property
    def _action(self) -> tuple[firedrake.Function, Any]:
        operand = firedrake.Function(self._space)
        action = ufl.algorithms.expand_derivatives(ufl.action(self.form, operand))
        return operand, assembler_of(action, self._parameters)

    def _derived(self, problem: firedrake.NonlinearVariationalProblem) -> ufl.Form:
        # UFL would split a plain vector or tensor space into its components.
        trials, tests = (ufl.split(argument) if len(self._space) > 1 else [argument]
                         for argument in (firedrake.TrialFunction(self._space), firedrake.TestFunction(self._space)))
        multipliers = multiplier_fields(problem)
        return sum((integral_over(part, self._factors[number] * ufl.inner(trials[number], tests[number]))
                    for number, part in enumerate(self._space) if number not in multipliers), ufl.Form([]))


def _as_operator(mass: Any, problem: firedrake.NonlinearVariationalProblem) -> ufl.Form:
    """``mass`` in the spaces that the solver works in, which ``restrict=True`` changes."""
    space, u = problem.u.function_space(), problem.u_restrict
    if not (isinstance(mass, ufl.Form) and [argument.function_space() for argument in mass.arguments()] == [space] * 2):
        raise ValueError(f'appctx["{MASS}"] must be a bilinear form in the TrialFunction and the TestFunction of the '
                         "unknown's space, such as inner(TrialFunction(V), v) * dx.")
    arguments = firedrake.TestFunction(u.function_space()), firedrake.TrialFunction(u.function_space())
    return ufl.replace(mass, dict(zip((*mass.arguments(), problem.u), (*arguments, u), strict=True)))
