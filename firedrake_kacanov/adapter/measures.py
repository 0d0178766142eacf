"""Quantities that a step needs beside residuals, none of which takes a matrix."""

from collections.abc import Callable
from functools import cached_property

import firedrake
import numpy as np
import ufl
from firedrake.assemble import get_assembler
from firedrake.petsc import PETSc

from firedrake_kacanov.adapter.forms import field_sizes, integrals_of, linearize
from firedrake_kacanov.adapter.operator import Operator


class Measures:
    """Each is taken at the state that the user's Function holds, and compiled on first use."""

    def __init__(self, problem: firedrake.NonlinearVariationalProblem) -> None:
        self._problem = problem
        self._u = problem.u_restrict
        self._assemblers: dict[object, Callable] = {}

    def curvature(self, direction: PETSc.Vec, test: PETSc.Vec) -> float:
        """<F'(u) direction, test>, whatever the problem's J is."""
        def action() -> ufl.BaseForm:
            return firedrake.derivative(integrals_of(self._problem.F, self._u), self._u, self._direction)

        return self._pair("curvature", action, direction, test)

    def norm_squared(self, direction: PETSc.Vec, norm: str, operator: ufl.BaseForm | None) -> float:
        """The square of an ``h10``, ``h1`` or ``energy`` norm."""
        def action() -> ufl.BaseForm:
            w, v = self._direction, firedrake.TestFunction(self._u.function_space())
            if norm == "energy":
                frozen = operator or linearize(self._problem.F, self._u, self._problem.form_compiler_parameters)
                return firedrake.action(frozen, w)
            seminorm = ufl.inner(ufl.grad(w), ufl.grad(v))
            return (seminorm + ufl.inner(w, v) if norm == "h1" else seminorm) * self._dx(0)

        return abs(self._pair(norm, action, direction, direction))

    def uniform_action(self, operator: Operator, result: PETSc.Vec) -> None:
        """Apply the operator at its uniform state to u, boundary values included."""
        action = self._assemble("uniform", lambda: firedrake.action(operator.at_reference(), self._u))
        with action.dat.vec_ro as vector:
            vector.copy(result)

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
        value = self._u.subfunctions[field]
        for _ in range(order):
            value = ufl.grad(value)
        square = ufl.inner(value, value)

        def integral(name: str, integrand: ufl.classes.Expr) -> np.float64:
            return np.float64(self._assemble((name, field, order), lambda: integrand * self._dx(field)))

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

    def _pair(self, key: str, action: Callable[[], ufl.BaseForm], direction: PETSc.Vec, test: PETSc.Vec) -> float:
        with self._direction.dat.vec_wo as vector:
            direction.copy(vector)
        # A vector and not a functional, so that cells with only fixed nodes cannot add a NaN.
        with self._assemble(key, action).dat.vec_ro as vector:
            return float(vector.dot(test))

    def _assemble(self, key: object, build: Callable[[], ufl.BaseForm]) -> firedrake.Cofunction:
        if key not in self._assemblers:
            form = build()
            bcs = list(self._problem.dirichlet_bcs()) if form.arguments() else None
            self._assemblers[key] = get_assembler(
                form, bcs=bcs, form_compiler_parameters=self._problem.form_compiler_parameters
            ).assemble
        return self._assemblers[key]()
