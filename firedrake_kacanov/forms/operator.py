"""The form that takes the Jacobian's place in the linear solves."""

import dataclasses
from functools import cached_property

import firedrake
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives

from firedrake_kacanov.forms.assembly import cached_on, field_sizes, integrals_of, linearization_of, merged_parameters
from firedrake_kacanov.forms.conductivity import Conductivities
from firedrake_kacanov.forms.poles import Poles
from firedrake_kacanov.forms.secant import LocalSecant
from firedrake_kacanov.forms.uniqueness import Uniqueness
from firedrake_kacanov.linearization import blend
from firedrake_kacanov.linearization.blend import Weights
from firedrake_kacanov.linearization.coefficients import coercive_correction
from firedrake_kacanov.linearization.error import LinearizationError
from firedrake_kacanov.linearization.quadrature import Quadrature, with_lower_degree


class Operator:
    """A(u) for one problem and, if asked for, the weights that blend and bound it.

    The weights are Constants, so one compiled form and one multigrid hierarchy serve every step. A ``tangent`` takes
    the place of the symbolic F'.
    """

    def __init__(self, problem: firedrake.NonlinearVariationalProblem, derived: bool, blended: bool,
                 with_floor: bool, tangent: ufl.BaseForm | None = None) -> None:
        self._problem, self.tangent = problem, tangent
        self._u = u = problem.u_restrict
        self._weights = Weights(*(firedrake.Constant(value) for value in dataclasses.astuple(Weights())))
        self._current = Weights()
        self.linearization = None
        self._source = "the problem's own Jacobian form"
        if not problem.is_linear and (tangent is None or u in problem.F.coefficients()):
            try:
                self.linearization = linearization_of(problem.F, u, problem.form_compiler_parameters)
            except LinearizationError as error:
                if derived:
                    self._source = f"nothing is frozen, as {error.cause}: the true derivative, or the J given, is used"
        linearization = self.linearization
        self.poles = Poles(linearization, u, problem.form_compiler_parameters) if linearization else None
        self.is_given = not derived or not linearization
        is_symbolic = not self.is_given and tangent is None
        self.is_linear = problem.is_linear or bool(linearization and linearization.is_linear and is_symbolic)

        is_form = not self.is_given or isinstance(problem.J, ufl.Form)
        is_nonlinear_form = bool(linearization) and not self.is_linear and is_form
        self.can_blend = is_nonlinear_form and blended
        self.has_floor = is_nonlinear_form and with_floor and tangent is None
        #: A(u) with the blend's weights alone, which is all that most steps need.
        self.plain: ufl.BaseForm
        if self.can_blend and linearization and is_symbolic:
            self.plain, self.has_remainder = linearization.blended(self._weights)
        else:
            self.has_remainder = self.can_blend and not self._remainder.empty()
            self.plain = self.frozen + self._remainder if self.can_blend else self.frozen

    @classmethod
    def of(cls, problem: firedrake.NonlinearVariationalProblem, derived: bool, blended: bool,
           with_floor: bool, tangent: ufl.BaseForm | None) -> "Operator":
        """The operator, shared by all solvers for one residual if it is derived."""
        def build() -> "Operator":
            return cls(problem, derived, blended, with_floor, tangent)

        key = ("operator", blended, with_floor)
        if derived and not problem.is_linear and tangent is None:
            shared = cached_on(problem.F, problem.u_restrict, key, problem.form_compiler_parameters, build)
            if not shared.is_given or shared.plain is problem.J:
                return shared
        return build()

    @cached_property
    def frozen(self) -> ufl.BaseForm:
        """A(u) itself."""
        if self.linearization and not self.is_given:
            return self.linearization.operator
        J = self._problem.J if self.tangent is None else self.tangent
        return expand_derivatives(J) if self.linearization and isinstance(J, ufl.Form) else J

    @cached_property
    def form(self) -> ufl.BaseForm:
        """A(u) with all its weights."""
        if not (self.has_floor and self.linearization):
            return self._coercive
        is_multiplier = [field in self.linearization.multipliers for field, size in enumerate(field_sizes(self._u))
                         for _ in range(size)]
        blended = self.frozen + self.secant.remainder if self.secant else self.plain
        return blend.with_floor(self.frozen, blended, self._weights, self._uniform_state, is_multiplier) + self._sources

    @cached_property
    def secant(self) -> LocalSecant | None:
        linearization = self.linearization
        if not (self.has_floor and linearization) or self.is_given or linearization.has_offset_gradient:
            return None
        suits = LocalSecant.suits(self._u, self._remainder)
        return LocalSecant(self._problem, linearization, self._weights) if suits else None

    @cached_property
    def uniqueness(self) -> Uniqueness | None:
        parameters = self._problem.form_compiler_parameters
        return Uniqueness(self.linearization, self._u, parameters) if self.linearization else None

    @cached_property
    def conductivities(self) -> Conductivities | None:
        parameters = self._problem.form_compiler_parameters
        return Conductivities(self.linearization, self._u, parameters) if self.linearization else None

    @cached_property
    def equation_signs(self) -> firedrake.Constant:
        """The sign of each field's equation, by which the weight ``coercive`` tells sources from sinks."""
        return firedrake.Constant(np.zeros(len(self._u.subfunctions)))

    @property
    def has_reactions(self) -> bool:
        """Whether the weight ``coercive`` can change the operator."""
        return not self._sources.empty()

    @cached_property
    def reference(self) -> dict[ufl.classes.Expr, firedrake.Constant]:
        """The uniform state that bounds the operator: a Constant for u and for each derivative."""
        derivatives = blend.derivatives_used(self.plain, self._u) if self.has_floor else []
        return {item: firedrake.Constant(np.ones((1, *item.ufl_shape))) for item in derivatives}

    @property
    def origin(self) -> object:
        """What the operators of all residuals that differ only in their Functions and Constants have in common."""
        return self if self.is_given or not self.linearization else self.linearization.template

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
        if weights.state != 1 or weights.floor or (weights.local and (weights.coercive or not weights.dual)):
            return self.form
        if weights.coercive:
            return self._coercive
        if weights.dual:
            return self._primal_dual
        return self.rough if weights.rough and self.rough is not None else self.plain

    @cached_property
    def rough(self) -> ufl.Form | None:
        """``plain`` by a rule that is exact for a mass matrix with a quadratic coefficient, if that is cheaper."""
        if self.is_given or self.is_linear or self.tangent is not None or not isinstance(self.plain, ufl.Form):
            return None
        if Quadrature.is_set(merged_parameters(self._problem.form_compiler_parameters)):
            return None
        degree = max(int(np.max(field.ufl_element().degree())) for field in self._u.subfunctions)
        return with_lower_degree(self.plain, integrals_of(self._problem.F, self._u), 2 * degree + 2)

    @cached_property
    def _remainder(self) -> ufl.Form:
        """lambda (F' - A)."""
        u, weights = self._u, self._weights
        if not self.can_blend:
            return ufl.Form([])
        if self.tangent is not None:
            remainder = ufl.Form([]) if self.is_given else expand_derivatives(self.tangent) - self.frozen
            return blend.switched(remainder, weights.blend)
        if self.linearization and not self.is_given:
            return self.linearization.remainder(lambda term: blend.weigh_remainder(term, u, weights))
        jacobian = expand_derivatives(firedrake.derivative(integrals_of(self._problem.F, u), u))
        return blend.switched(jacobian - self.frozen, weights.blend)

    @cached_property
    def _sources(self) -> ufl.Form:
        """coercive (1 - lambda) S."""
        if self.is_given or self.is_linear or not self.linearization:
            return ufl.Form([])
        correction = coercive_correction(self.linearization, self.equation_signs)
        return blend.switched(correction, self._weights.coercive * (1 - self._weights.blend))

    @cached_property
    def _coercive(self) -> ufl.BaseForm:
        return self.plain + self._sources if self.has_reactions else self.plain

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
        return self.linearization.describe() + ["F' is the J given, as a callback runs"] * (self.tangent is not None)
