"""Mass terms that are added to the operator's form: M of the flow M du/dt = -F(u), and a penalty for bounds."""

from functools import cached_property
from typing import Any

import firedrake
import numpy as np
import ufl

from firedrake_kacanov.forms.assembly import array_of, assembler_of, set_array
from firedrake_kacanov.forms.checksums import Checksums
from firedrake_kacanov.forms.evolution import roles_of
from firedrake_kacanov.forms.spaces import diagonal_of, integral_over, is_real

#: The key in ``appctx`` of the user's own mass form.
MASS = "kacanov_mass"


class MassForm:
    """The user's form, or else the sum of each evolving field's mass matrix times its factor."""

    def __init__(self, problem: firedrake.NonlinearVariationalProblem, appctx: dict) -> None:
        self.roles = roles_of(problem)
        self._matrix: Any = None
        self._space, self._parameters = problem.u_restrict.function_space(), problem.form_compiler_parameters
        self._factors = [firedrake.Constant(1.0) for _ in self._space]
        self.is_given = (given := appctx.get(MASS)) is not None
        self.form = _as_operator(given, problem) if self.is_given else self._derived()

    def weigh(self, factors: np.ndarray) -> None:
        for constant, factor in zip(self._factors, factors, strict=True):
            constant.assign(factor)

    def diagonal(self) -> np.ndarray:
        return diagonal_of(self.form, self._parameters)

    def assembled(self, is_matrix_free: bool) -> firedrake.PETSc.Mat:
        """At the state that the user's Function holds, with no boundary conditions."""
        if self._data.have_changed():
            mat_type = "matfree" if is_matrix_free else "nest" if any(map(is_real, self._space)) else "aij"
            self._matrix = firedrake.assemble(self.form, tensor=self._matrix, mat_type=mat_type,
                                              form_compiler_parameters=self._parameters)
        return self._matrix.petscmat

    def multiply(self, vector: np.ndarray) -> np.ndarray:
        """At the state that the user's Function holds."""
        operand, assemble = self._action
        set_array(operand, vector)
        return array_of(assemble())

    @cached_property
    def _data(self) -> Checksums:
        return Checksums(self.form)

    @cached_property
    def _action(self) -> tuple[firedrake.Function, Any]:
        operand = firedrake.Function(self._space)
        action = ufl.algorithms.expand_derivatives(ufl.action(self.form, operand))
        return operand, assembler_of(action, self._parameters)

    def _derived(self) -> ufl.Form:
        # UFL would split a plain vector or tensor space into its components.
        trials, tests = (ufl.split(argument) if len(self._space) > 1 else [argument]
                         for argument in (firedrake.TrialFunction(self._space), firedrake.TestFunction(self._space)))
        return sum((integral_over(part, self._factors[number] * ufl.inner(trials[number], tests[number]))
                    for number, part in enumerate(self._space) if number in self.roles.evolving), ufl.Form([]))


def _as_operator(mass: Any, problem: firedrake.NonlinearVariationalProblem) -> ufl.Form:
    """``mass`` in the spaces that the solver works in, which ``restrict=True`` changes."""
    space, u = problem.u.function_space(), problem.u_restrict
    if not (isinstance(mass, ufl.Form) and [argument.function_space() for argument in mass.arguments()] == [space] * 2):
        raise ValueError(f'appctx["{MASS}"] must be a bilinear form in the TrialFunction and the TestFunction of the '
                         "unknown's space, such as inner(TrialFunction(V), v) * dx.")
    arguments = firedrake.TestFunction(u.function_space()), firedrake.TrialFunction(u.function_space())
    return ufl.replace(mass, dict(zip((*mass.arguments(), problem.u), (*arguments, u), strict=True)))


class Penalty:
    """The term c^2 w v dx, where c is zero but on the active set, and there makes it as stiff as the operator.

    c is a Function, so rediscretised multigrid levels and the blocks of a field split inherit it.
    """

    def __init__(self, u: firedrake.Function) -> None:
        self.field = firedrake.Function(u.function_space())

    @cached_property
    def form(self) -> ufl.Form:
        space, form = self.field.function_space(), ufl.Form([])
        whole = self.field, firedrake.TrialFunction(space), firedrake.TestFunction(space)
        fields = [firedrake.split(item) if len(space) > 1 else [item] for item in whole]
        for part, c, w, v in zip(space, *fields, strict=True):
            if not is_real(part):
                form += integral_over(part, sum(c[i] ** 2 * w[i] * v[i] for i in np.ndindex(c.ufl_shape)))
        return form

    def set_active(self, stiffness: np.ndarray) -> None:
        """Add about ``stiffness`` to the operator's diagonal."""
        set_array(self.field, np.sqrt(stiffness / self._masses))

    @cached_property
    def _masses(self) -> np.ndarray:
        masses = firedrake.Function(self.field.function_space()).assign(1)
        for part in masses.subfunctions:
            space = part.function_space().collapse()
            if not is_real(space):
                mass = integral_over(space, ufl.inner(firedrake.TrialFunction(space), firedrake.TestFunction(space)))
                set_array(part, diagonal_of(mass))
        return array_of(masses)
