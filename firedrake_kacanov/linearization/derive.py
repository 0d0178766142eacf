"""From a residual F to the Kačanov operator A(u) and the rest of the derivative, F'(u) - A(u)."""

import copy
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import ufl
from ufl import classes as c
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.algorithms.compute_form_data import preprocess_form
from ufl.algorithms.map_integrands import map_integrand_dags
from ufl.algorithms.replace import Replacer
from ufl.corealg.traversal import unique_post_traversal

from firedrake_kacanov.linearization import limits
from firedrake_kacanov.linearization.blend import Weights, weigh_remainder
from firedrake_kacanov.linearization.description import describe
from firedrake_kacanov.linearization.error import LinearizationError
from firedrake_kacanov.linearization.factors import FactorChoice
from firedrake_kacanov.linearization.graph import Node, Slot
from firedrake_kacanov.linearization.lagging import Lagger, Treatment, Writer
from firedrake_kacanov.linearization.marker import apply_marks
from firedrake_kacanov.linearization.objectivity import displacements
from firedrake_kacanov.linearization.overflow import with_safe_derivative
from firedrake_kacanov.linearization.quadrature import Quadrature
from firedrake_kacanov.linearization.scalarize import Scalarizer


@dataclass
class _Term:
    """One integral of F, as the flux that multiplies each test component."""

    integral: c.Integral
    fluxes: dict[Node, Node]
    marked: bool


class Coupling(NamedTuple):
    """A field in an equation, with the orders of its derivative and of the test function's."""

    equation: int
    field: int
    test_order: int
    order: int
    #: Whether the same integral couples the two in A, and not only in F'.
    is_in_A: bool
    is_in_cells: bool

    @property
    def is_diffusion(self) -> bool:
        return self.is_in_A and self.test_order == self.order == 1


class Part(NamedTuple):
    """One equation's share of one integral: the integrands of F, A and F' - A."""

    integral: c.Integral
    field: int
    residual: c.Expr
    operator: c.Expr
    remainder: c.Expr
    #: Gives the integrals that integrate an integrand as F does this part.
    pin: Callable[[c.Expr], Iterator[c.Integral]]


class Linearization:
    """The operator of ``form`` at ``u``.

    Each coefficient is rewritten in terms of a lagged copy z of the unknown, so that
    F(u) = R(u, z) at z = u. Then A = dR/du and F' - A = dR/dz.

    ``field_sizes`` holds the number of components of each field of a mixed space, and
    ``quadratures`` the rules for each field's equation.
    """

    def __init__(self, form: ufl.Form, u: c.Coefficient, trial: c.Argument,
                 field_sizes: Sequence[int], quadratures: Sequence[Quadrature]) -> None:
        self._u, self._trial, self._quadratures = u, trial, quadratures
        self.field_sizes = field_sizes
        #: The linearization that did the analysis, which its ``renamed`` copies share.
        self.template = self
        #: The form's own terminal for each of the template's.
        self.names: Mapping[c.Expr, c.Expr] = {}
        self._lagged, self._held = (ufl.Coefficient(u.ufl_function_space()) for _ in range(2))
        self._derivatives: dict[tuple[c.Expr, c.Coefficient], c.Expr] = {}
        self._writer = Writer(u, self._lagged)
        self._terms = self._scalarized(form, Scalarizer(u, form.arguments()[0], field_sizes))
        cells = (term.fluxes.items() for term in self._terms if term.integral.integral_type() == "cell")
        strained = frozenset().union(*(displacements((slot_of(v), flux) for v, flux in cell) for cell in cells))
        if strained:
            self._terms = self._scalarized(form, Scalarizer(u, form.arguments()[0], field_sizes, strained))

        fields = frozenset(range(len(field_sizes)))
        #: The fields with one component.
        self.scalars = {field for field in fields if field_sizes[field] == 1}
        #: The fields that are absent from their own equation, such as an incompressible flow's pressure.
        self.multipliers = fields - {
            slot.field for term in self._terms for test, flux in term.fluxes.items()
            for slot in flux.slots | test.slots if slot.field == slot_of(test).field
        }
        if self.multipliers == fields:
            # The equations are in another order than the fields.
            self.multipliers = frozenset()
        self._lag_all_but(frozenset())
        # A field that occurs only in coefficients would leave its column of A empty.
        if lost := fields - {field for treatment in self._treatments for _, field in treatment.live}:
            self._lag_all_but(lost)

    def renamed(self, names: Mapping[c.Expr, c.Expr]) -> "Linearization":
        """The linearization of the form that has these terminals in place of a template's own."""
        other = copy.copy(self)
        other.names = names
        return other

    def terminal(self, leaf: c.Expr) -> c.Expr:
        """A node's leaf, in the form's own terminals."""
        return self._replace(leaf, {})

    @cached_property
    def operator(self) -> ufl.Form:
        """A(u)."""
        operator = self._differentiate(self._u, lambda integrand: integrand)
        if operator.empty():
            raise LinearizationError("no term of F is left to differentiate; is u its unknown, and not all frozen()?")
        return operator

    def remainder(self, weigh: Callable[[c.Expr], c.Expr] = lambda integrand: integrand) -> ufl.Form:
        """F'(u) - A(u), with ``weigh`` applied to each integrand."""
        return self._differentiate(self._lagged, weigh)

    def blended(self, weights: Weights) -> tuple[ufl.Form, bool]:
        """A + lambda (F' - A), with the lambda of ``weights``, and whether F' - A has any term."""
        form, placeholders, has_remainder = self.template._blend
        return self._replace(form, dict(zip(placeholders, vars(weights).values(), strict=True))), has_remainder

    @cached_property
    def _blend(self) -> tuple[ufl.Form, list[ufl.Constant], bool]:
        # A copy, so that the template keeps no form that its renamed copies would inherit.
        own = self.renamed({})
        placeholders = [ufl.Constant(own.operator.ufl_domains()[0]) for _ in vars(Weights())]
        remainder = own.remainder(lambda term: weigh_remainder(term, self._u, Weights(*placeholders)))
        return own.operator + remainder, placeholders, not remainder.empty()

    def change_since(self, earlier: c.Coefficient) -> ufl.Form:
        """What F(u) gains when its coefficients move from ``earlier`` to u."""
        integrals: list[c.Integral] = []
        for integral, field, integrand in self._lagged_terms:
            if self._lagged in extract_coefficients(integrand):
                now, then = (self._replace(integrand, {self._lagged: state}) for state in (self._u, earlier))
                integrals += self._quadratures[field].pin(integral, now - then)
        return ufl.Form(integrals)

    def cell_terms(self, factor: c.Coefficient) -> Iterator[tuple[list[c.Integral], int, c.Expr, c.Expr]]:
        """For each field in each cell integral: its measures, the field, and the integrands of A and of F' - A.

        The last has ``factor`` for u in its linear factors.
        """
        for integral, field, integrand in self._lagged_terms:
            if integral.integral_type() == "cell" and self._lagged in extract_coefficients(integrand):
                yield (list(self._quadratures[field].pin(integral, ufl.as_ufl(1))), field,
                       self._derivative(integrand, self._u, self._u), self._derivative(integrand, self._lagged, factor))

    def parts(self) -> Iterator[Part]:
        for integral, field, integrand in self._lagged_terms:
            yield Part(integral, field, self._replace(integrand, {self._lagged: self._u}),
                       self._derivative(integrand, self._u, self._u),
                       self._derivative(integrand, self._lagged, self._u),
                       partial(self._quadratures[field].pin, integral))

    @property
    def u(self) -> c.Coefficient:
        return self.names.get(self._u, self._u)

    @cached_property
    def unsigned_laws(self) -> set[int]:
        """The equations with a diffusion coefficient in the fields' values whose sign the form does not show."""
        is_signed = limits.sign_test(self._writer.write)
        return {field for treatment in self._treatments for field, law in treatment.laws if not is_signed(law)}

    @property
    def is_linear(self) -> bool:
        return not any(term.marked or any(not flux.affine for flux in term.fluxes.values()) for term in self._terms)

    @property
    def couplings(self) -> frozenset[Coupling]:
        return frozenset(
            Coupling(test.field, slot.field, len(test.directions), len(slot.directions),
                     (test.field, slot.field) in treatment.live, term.integral.integral_type() == "cell")
            for term, treatment in zip(self._terms, self._treatments, strict=True)
            for node, flux in term.fluxes.items() for test in [slot_of(node)] for slot in flux.slots)

    @property
    def suggests_energy(self) -> bool:
        """A first guess, until F' can be tested for symmetry."""
        return not any(treatment.mixes_orders for treatment in self._treatments)

    @property
    def has_offset_gradient(self) -> bool:
        """Whether a coefficient depends on the unknown's gradient plus data, and so is no law in that gradient."""
        return any(node.has_offset_gradient for treatment in self._treatments for node in treatment.frozen)

    @property
    def holds_values(self) -> bool:
        """Whether F holds a field itself, and not only its derivatives and the multipliers."""
        return any(not slot.directions and slot.field not in self.multipliers
                   for term in self._terms for flux in term.fluxes.values() for slot in flux.slots)

    @property
    def is_nonlinear_in_values(self) -> bool:
        return any(not slot.directions and slot.field not in self.multipliers for treatment in self._treatments
                   for node in (*treatment.frozen, *treatment.differentiated) for slot in node.slots)

    @cached_property
    def has_local_reactions(self) -> bool:
        """Whether a term with no derivative in it is nonlinear."""
        return any(not (node.affine or any(slot.directions for slot in node.slots))
                   for term in self._terms for test, flux in term.fluxes.items() if not slot_of(test).directions
                   for node in limits.nodes_in([flux]))

    @property
    def has_gradient_law(self) -> bool:
        """Whether a field's own equation has a frozen coefficient in that field's gradient, as a rheology has."""
        return any(treatment.freezes_own_gradient for treatment in self._treatments)

    @cached_property
    def freezes_a_gradient(self) -> bool:
        return any(slot.directions for treatment in self._treatments for node in treatment.frozen
                   for slot in node.slots)

    @property
    def freezes_a_multiplier(self) -> bool:
        """Whether a frozen coefficient holds a multiplier, as a yield stress that grows with the pressure does."""
        return any(slot.field in self.multipliers for treatment in self._treatments for node in treatment.frozen
                   for slot in node.slots)

    @property
    def has_finite_strain(self) -> bool:
        return any(flux.finite_strain for term in self._terms for flux in term.fluxes.values())

    @cached_property
    def poles(self) -> list[tuple[c.Integral, c.Expr]]:
        """The quantities that must keep their sign, each with a measure that has the points at which F uses it."""
        written = [(measure, self.expression(node)) for measure, node in self.denominators]
        return list(dict.fromkeys(written)) + self.volume_ratios

    @cached_property
    def denominators(self) -> list[tuple[c.Integral, Node]]:
        return [(measure, node) for measure, fluxes in self.fluxes
                for node in limits.denominators(limits.nodes_in(fluxes.values()), self._writer.write)]

    @cached_property
    def volume_ratios(self) -> list[tuple[c.Integral, c.Expr]]:
        return self._read(lambda nodes: limits.volume_ratios(nodes, self._writer.write))

    @cached_property
    def exponents(self) -> list[tuple[c.Integral, c.Expr]]:
        """The same for the arguments of exp."""
        return self._read(lambda nodes: limits.exponents(nodes, self._writer.write))

    @cached_property
    def conditions(self) -> int:
        """The number of different conditions in F, by which the time to compile a form grows."""
        return len({node for term in self._terms for node in unique_post_traversal(term.integral.integrand())
                    if isinstance(node, c.Condition)})

    @cached_property
    def reactants(self) -> frozenset[int]:
        fluxes = (flux for term in self._terms for flux in term.fluxes.values())
        return frozenset(limits.reactants(limits.nodes_in(fluxes), self.scalars))

    @cached_property
    def has_exponential_coefficient(self) -> bool:
        """Whether an exponential is in a flux, so that the operator may vanish with it."""
        fluxes = (flux for term in self._terms for test, flux in term.fluxes.items() if slot_of(test).directions)
        return any(True for _ in limits.exponents(limits.nodes_in(fluxes), self._writer.write))

    def _read(self, quantities: Callable[[list[Node]], Iterable[c.Expr]]) -> list[tuple[c.Integral, c.Expr]]:
        return list(dict.fromkeys((measure, self._replace(quantity, {self._lagged: self._u}))
                                  for measure, fluxes in self.fluxes
                                  for quantity in quantities(limits.nodes_in(fluxes.values()))))

    @cached_property
    def fluxes(self) -> list[tuple[c.Integral, dict[Node, Node]]]:
        """Each equation's fluxes by test component, with a measure that has the points at which F uses them."""
        one = ufl.as_ufl(1)
        return [(measure, {test: flux for test, flux in term.fluxes.items() if slot_of(test).field == field})
                for term in self._terms for field in {slot_of(test).field for test in term.fluxes}
                for measure in self._quadratures[field].pin(term.integral, one) if measure.integrand() == one]

    def expression(self, node: Node) -> c.Expr:
        """A part of F in UFL."""
        return self._replace(self._writer.write(node), {self._lagged: self._u})

    def describe(self) -> list[str]:
        """What was frozen and what kept its derivative, integral by integral."""
        lines = []
        for number, (term, treatment) in enumerate(zip(self._terms, self._treatments, strict=True)):
            lines.append(f"integral {number} ({term.integral.integral_type()}, {term.integral.subdomain_id()})")
            lines += [f"  {line}" for line in describe(treatment, term.marked, self.terminal)]
        return lines

    def _scalarized(self, form: ufl.Form, scalarizer: Scalarizer) -> list[_Term]:
        terms = []
        for integral in form.integrals():
            _refuse_unsupported(integral.integrand(), self._u)
            marked = apply_marks(integral.integrand(), self._u, self._lagged)
            for expanded in preprocess_form(ufl.Form([integral.reconstruct(integrand=marked)]), False).integrals():
                fluxes = scalarizer.fluxes(expanded.integrand())
                terms.append(_Term(integral, fluxes, self._lagged in extract_coefficients(marked)))
        return terms

    def _lag_all_but(self, never_lagged: frozenset[int]) -> None:
        self._treatments = [Treatment() for _ in self._terms]
        self._lagged_terms: list[tuple[c.Integral, int, c.Expr]] = []
        for term, treatment in zip(self._terms, self._treatments, strict=True):
            by_field: dict[int, c.Expr] = {}
            for test, flux in term.fluxes.items():
                slot = slot_of(test)
                # A constraint is linearised exactly, or a full step would not satisfy it.
                exact = frozenset(s.field for s in flux.slots) if slot.field in self.multipliers else never_lagged
                choice = FactorChoice(slot, term.integral.integral_type() != "cell", exact)
                product = Lagger(self._writer, choice, treatment).lag(flux) * self._writer.write(test)
                by_field[slot.field] = by_field.get(slot.field, 0) + product
            self._lagged_terms += [(term.integral, field, integrand) for field, integrand in by_field.items()]

    def _differentiate(self, variable: c.Coefficient, weigh: Callable[[c.Expr], c.Expr]) -> ufl.Form:
        integrals: list[c.Integral] = []
        for integral, field, integrand in self._lagged_terms:
            if not isinstance(derivative := self._derivative(integrand, variable, self._u), c.Zero):
                integrals += self._quadratures[field].pin(integral, weigh(derivative))
        return ufl.Form(integrals)

    def _derivative(self, integrand: c.Expr, variable: c.Coefficient, factor: c.Coefficient) -> c.Expr:
        """The derivative at z = u, with ``factor`` for u in the linear factors."""
        if (integrand, variable) not in self._derivatives:
            derivative = c.Zero()
            if variable in extract_coefficients(integrand):
                safe = with_safe_derivative(integrand, variable, self._held)
                derivative = expand_derivatives(ufl.derivative(safe, variable, self._trial))
            self._derivatives[integrand, variable] = derivative
        return self._replace(self._derivatives[integrand, variable],
                             {self._u: factor, self._lagged: self._u, self._held: self._u})

    def _replace(self, expression: c.Expr, changes: Mapping[c.Expr, c.Expr]) -> c.Expr:
        """Make the ``changes``, and then rename. Every expression that leaves this class passes through here."""
        names = self.names
        replacer = Replacer({**names, **{old: names.get(new, new) for old, new in changes.items()}})
        return map_integrand_dags(replacer, expression)


def slot_of(test: Node) -> Slot:
    """The test component in a node, which may be an average of it."""
    while test.slot is None or not test.has_test:
        test = next(operand for operand in test.operands if operand.has_test)
    return test.slot


def _refuse_unsupported(integrand: c.Expr, u: c.Coefficient) -> None:
    for node in unique_post_traversal(integrand):
        if isinstance(node, c.CoordinateDerivative):
            raise LinearizationError("F holds a shape derivative")
        if isinstance(node, c.BaseFormOperator) and (u in extract_coefficients(node) or len(node.arguments()) > 1):
            raise LinearizationError(f"F applies {type(node).__name__} to the unknown or the test function")
