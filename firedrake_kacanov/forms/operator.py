"""The form that takes the Jacobian's place in the linear solves."""

import dataclasses
from functools import cached_property

import firedrake
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives

from firedrake_kacanov.forms.assembly import cached_on, field_sizes, integrals_of, linearization_of
from firedrake_kacanov.forms.poles import Poles
from firedrake_kacanov.forms.secant import LocalSecant
from firedrake_kacanov.linearization import blend
from firedrake_kacanov.linearization.blend import Weights
from firedrake_kacanov.linearization.error import LinearizationError


class Operator:
    """A(u) for one problem and, if asked for, the weights that blend and bound it.

    The weights are Constants, so one compiled form and one multigrid hierarchy serve every step.
    """

    def __init__(self, problem: firedrake.NonlinearVariationalProblem, derived: bool, blended: bool,
                 with_floor: bool) -> None:
        u = problem.u_restrict
        self._weights = Weights(*(firedrake.Constant(value) for value in dataclasses.astuple(Weights())))
        self._current = Weights()
        #: The uniform state that bounds the operator: a Constant for u and for each derivative.
        self.reference: dict[ufl.classes.Expr, firedrake.Constant] = {}
        self.linearization = None
        self._source = "the problem's own Jacobian form"
        if not problem.is_linear:
            try:
                self.linearization = linearization_of(problem.F, u, problem.form_compiler_parameters)
            except LinearizationError as error:
                if derived:
                    self._source = f"nothing is frozen, as {error.cause}: the true derivative, or the J given, is used"
        linearization = self.linearization
        self.poles = Poles(linearization, u, problem.form_compiler_parameters) if linearization else None
        self.is_given = not derived or not linearization
        self.is_linear = problem.is_linear or bool(linearization and linearization.is_linear and not self.is_given)

        #: A(u) itself.
        self.frozen = problem.J if self.is_given or not linearization else linearization.operator
        #: A(u) with its weights.
        self.form = self.frozen
        #: A(u) with the blend's weights alone, which is cheaper while the other weights are at their defaults.
        self.plain = self.frozen
        self.can_blend = self.has_floor = self.has_remainder = False
        self.secant: LocalSecant | None = None
        if not linearization or self.is_linear or not isinstance(self.frozen, ufl.Form):
            return
        if self.is_given:
            self.frozen = self.form = self.plain = expand_derivatives(self.frozen)
        if blended:
            if self.is_given:
                jacobian = expand_derivatives(firedrake.derivative(integrals_of(problem.F, u), u))
                remainder = blend.switched(jacobian - self.frozen, self._weights.blend)
            else:
                remainder = linearization.remainder(lambda term: blend.weigh_remainder(term, u, self._weights))
            self.form = self.plain = self.frozen + remainder
            self.can_blend, self.has_remainder = True, not remainder.empty()
            is_own_law = not (self.is_given or linearization.has_offset_gradient)
            if with_floor and is_own_law and LocalSecant.suits(u, remainder):
                self.secant = LocalSecant(problem, linearization, self._weights)
                self.form = self.frozen + self.secant.remainder
        if with_floor:
            derivatives = blend.derivatives_used(self.form, u)
            self.reference = {item: firedrake.Constant(np.ones((1, *item.ufl_shape))) for item in derivatives}
            sizes = field_sizes(u)
            is_multiplier = [field in linearization.multipliers for field, size in enumerate(sizes)
                             for _ in range(size)]
            self.form = blend.with_floor(self.frozen, self.form, self._weights, self._uniform_state, is_multiplier)
            self.has_floor = True

    @classmethod
    def of(cls, problem: firedrake.NonlinearVariationalProblem, derived: bool, blended: bool,
           with_floor: bool) -> "Operator":
        """The operator, shared by all solvers for one residual if it is derived."""
        def build() -> "Operator":
            return cls(problem, derived, blended, with_floor)

        key = ("operator", blended, with_floor)
        if derived and not problem.is_linear:
            shared = cached_on(problem.F, problem.u_restrict, key, problem.form_compiler_parameters, build)
            if not shared.is_given or shared.form is problem.J:
                return shared
        return build()

    @property
    def suggests_energy(self) -> bool:
        return not self.linearization or self.linearization.suggests_energy

    @property
    def own_fields(self) -> list[firedrake.Function]:
        """The coefficients that are in the operator and not in F."""
        return [self.secant.field] if self.secant else []

    def weigh(self, weights: Weights) -> None:
        for name, value in vars(weights).items():
            if value != getattr(self._current, name):
                getattr(self._weights, name).assign(value)
        self._current = weights

    def shifted(self, form: ufl.BaseForm, mass: ufl.Form) -> ufl.BaseForm:
        return form + self._weights.mass * mass

    def cheapest_form(self) -> ufl.Form:
        """The form to assemble for the present weights."""
        weights = self._current
        if weights.state != 1 or weights.floor or (weights.local and not weights.dual):
            return self.form
        return self._primal_dual if weights.dual else self.plain

    @cached_property
    def _primal_dual(self) -> ufl.Form:
        assert self.secant
        return self.frozen + self.secant.primal_dual_remainder

    def at_weighted_state(self) -> ufl.Form:
        """A(u) and its floor, without the part of F' that is blended in."""
        if not self.has_floor:
            return self.frozen
        return blend.with_floor(self.frozen, self.frozen, self._weights, self._uniform_state, ())

    def at_reference(self) -> ufl.Form:
        """A at the uniform state."""
        return ufl.replace(self.frozen, self._uniform_state)

    @property
    def _uniform_state(self) -> dict[ufl.classes.Expr, ufl.classes.Expr]:
        # Indexed, because UFL tries to evaluate some functions of a bare Constant when it builds them.
        return {item: constant[0, ...] for item, constant in self.reference.items()}

    def describe(self) -> list[str]:
        if self.is_given or not self.linearization:
            return [self._source]
        return self.linearization.describe()
