"""Quantities that a step needs beside residuals, none of which takes a matrix."""

from collections.abc import Callable
from functools import cached_property, partial

import firedrake
import numpy as np
import ufl
from firedrake.assemble import get_assembler

from firedrake_kacanov.forms.assembly import array_of, field_sizes, integrals_of, linearize, set_array
from firedrake_kacanov.forms.operator import Operator
from firedrake_kacanov.forms.spaces import has_gradient, integral_over
from firedrake_kacanov.linearization.derive import Linearization
from firedrake_kacanov.linearization.fluxes import couples_gradients, gradient_terms
from firedrake_kacanov.linearization.suspects import branch_taken, switches


class Measures:
    """Actions and sizes, each taken at the state that the user's Function holds, and compiled on first use."""

    def __init__(self, problem: firedrake.NonlinearVariationalProblem) -> None:
        self._problem = problem
        self._u = problem.u_restrict
        self._assemblers: dict[object, Callable] = {}
        self._diffusions: dict[Operator, ufl.Form] = {}

    def derivative_along(self, direction: np.ndarray) -> np.ndarray:
        """F'(u) direction, whatever the problem's J is."""
        def action() -> ufl.BaseForm:
            return firedrake.derivative(integrals_of(self._problem.F, self._u), self._u, self._direction)

        return self._apply("derivative", action, direction)

    def changes_branch(self, other: np.ndarray, linearization: Linearization) -> bool:
        """Whether a conditional of F takes another branch at the state ``other``."""
        def differences() -> ufl.Form:
            sides = [(switch.measure, branch_taken(switch, linearization)) for switch in suspects]
            return ufl.Form([measure.reconstruct(integrand=abs(side - ufl.replace(side, {self._u: self._direction})))
                             for measure, side in sides])

        suspects = switches(linearization)
        set_array(self._direction, other)
        return bool(suspects) and self._assemble("switches", differences) != 0

    def riesz_map(self, direction: np.ndarray, norm: str, operator: ufl.BaseForm | None) -> np.ndarray:
        """The vector whose product with ``direction`` is the square of its ``h10``, ``h1`` or ``energy`` norm."""
        def action() -> ufl.BaseForm:
            w, v = self._direction, firedrake.TestFunction(self._u.function_space())
            if norm == "energy":
                frozen = operator or linearize(self._problem.F, self._u, self._problem.form_compiler_parameters)
                return firedrake.action(frozen, w)
            seminorm = ufl.inner(ufl.grad(w), ufl.grad(v))
            return (seminorm + ufl.inner(w, v) if norm == "h1" else seminorm) * self._dx(0)

        return self._apply((norm, id(operator)), action, direction)

    def diffusion_along(self, direction: np.ndarray, operator: Operator) -> np.ndarray:
        """The terms of A(u) that pair two gradients, applied to ``direction``; zero if there are none."""
        if operator not in self._diffusions:
            has_some = isinstance(operator.frozen, ufl.Form) and couples_gradients(operator.frozen)
            self._diffusions[operator] = gradient_terms(operator.frozen, self._direction) if has_some else ufl.Form([])
        if (form := self._diffusions[operator]).empty():
            return np.zeros_like(direction)
        return self._apply(("diffusion", operator), lambda: form, direction)

    def uniform_action(self, operator: Operator) -> np.ndarray:
        """Apply the operator at its uniform state to u, boundary values included."""
        return array_of(self._assemble(operator, lambda: firedrake.action(operator.at_reference(), self._u)))

    def match_reference(self, operator: Operator) -> None:
        """Give the operator's uniform state, field by field, the size of u and of its derivatives."""
        sizes = field_sizes(self._u)
        for order, reference in enumerate(operator.reference.values()):
            # Unequal entries, so that no invariant of a gradient vanishes.
            values = np.random.default_rng(0).uniform(0.5, 1.5, reference.ufl_shape).reshape(sum(sizes), -1)
            for field, block in enumerate(np.split(values, np.cumsum(sizes)[:-1])):
                size = self._typical_size(field, order)
                block *= (size if np.isfinite(size) and size else 1.0) / np.linalg.norm(block)
            reference.assign(values.reshape(reference.ufl_shape))

    def _typical_size(self, field: int, order: int) -> float:
        """The size of a field, or of its derivative of this order."""
        value = self._u.subfunctions[field]
        space = value.function_space()
        if order and not has_gradient(space):
            return 0.0
        for _ in range(order):
            value = ufl.grad(value)
        square = ufl.inner(value, value)

        def over_field(integrand: ufl.classes.Expr) -> ufl.Form:
            return integrand * self._dx(field) if has_gradient(space) else integral_over(space, integrand)

        def integral(name: str, integrand: ufl.classes.Expr) -> np.float64:
            return np.float64(self._assemble((name, field, order), lambda: over_field(integrand)))

        if isinstance(square, ufl.classes.Zero):
            return 0.0
        with np.errstate(all="ignore"):
            if order:
                return float(np.sqrt(integral("square", square) / integral("volume", firedrake.Constant(1.0))))
            # Weighted towards large values: a zero guess says less than its boundary data does.
            size = float(np.sqrt(integral("fourth", square**2) / integral("square", square)))
        return -size if not value.ufl_shape and integral("sum", value) < 0 else size

    def _dx(self, field: int) -> ufl.Measure:
        return ufl.dx(domain=self._u.subfunctions[field].function_space().mesh())

    @cached_property
    def _direction(self) -> firedrake.Function:
        return firedrake.Function(self._u.function_space())

    def _apply(self, key: object, action: Callable[[], ufl.BaseForm], direction: np.ndarray) -> np.ndarray:
        set_array(self._direction, direction)
        # A vector and not a functional, so that cells with only fixed nodes cannot add a NaN.
        return array_of(self._assemble(key, action))

    @cached_property
    def _result(self) -> firedrake.Cofunction:
        return firedrake.Cofunction(self._problem.F.arguments()[0].function_space().dual())

    def _assemble(self, key: object, build: Callable[[], ufl.BaseForm]) -> firedrake.Cofunction:
        if key not in self._assemblers:
            form = build()
            bcs, tensor = (list(self._problem.dirichlet_bcs()), self._result) if form.arguments() else (None, None)
            assembler = get_assembler(form, bcs=bcs, form_compiler_parameters=self._problem.form_compiler_parameters)
            self._assemblers[key] = partial(assembler.assemble, tensor=tensor)
        return self._assemblers[key]()
