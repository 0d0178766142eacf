"""The parts of a residual that a failure may come from: what can be NaN, what can jump, and sources that grow."""

from collections.abc import Iterator
from typing import NamedTuple

import ufl
from ufl import classes as c

from firedrake_kacanov.linearization.derive import Linearization, slot_of
from firedrake_kacanov.linearization.graph import ONE, ZERO, Kind, Node, multiply
from firedrake_kacanov.linearization.limits import nodes_in, vanishes

_HAZARDS = (c.Power, c.Sqrt, c.Ln, c.Exp, c.Cosh, c.Sinh, c.Acos, c.Asin, c.BesselFunction)
_RISING = (c.Exp, c.Sinh, c.Tanh, c.Atan, c.Erf, c.Sqrt, c.Ln, c.MinValue, c.MaxValue)


class Suspect(NamedTuple):
    """A scalar in F, at the points of ``measure``."""

    measure: c.Integral
    node: Node
    #: The conditions under which F uses it, each with the value that it must have.
    guards: tuple[tuple[Node, bool], ...]

    @property
    def operand(self) -> Node:
        """The one whose value decides whether the node is finite."""
        is_last = self.node.kind is Kind.QUOTIENT or isinstance(self.node.expression, c.BesselFunction)
        return self.node.operands[-1 if is_last else 0]

    @property
    def requirement(self) -> str:
        """What the operand must be."""
        if self.node.kind is Kind.QUOTIENT:
            return "away from zero"
        if isinstance(self.node.expression, c.Exp | c.Cosh | c.Sinh):
            return "small enough not to overflow"
        return "between -1 and 1" if isinstance(self.node.expression, c.Acos | c.Asin) else "positive"


def hazards(linearization: Linearization) -> list[Suspect]:
    """The operations that can turn finite values into NaN or Inf: those on data first, and each after its operands."""
    def is_hazard(suspect: Suspect) -> bool:
        node = suspect.node
        can_fail = node.kind is Kind.QUOTIENT or (node.kind is Kind.FUNCTION and isinstance(node.expression, _HAZARDS))
        return can_fail and not isinstance(suspect.operand.expression, c.ScalarValue)

    return sorted(filter(is_hazard, _scalars(linearization)), key=lambda suspect: bool(suspect.node.slots))


def switches(linearization: Linearization) -> list[Suspect]:
    """The conditionals and signs whose condition holds the unknown."""
    return [suspect for suspect in _scalars(linearization)
            if isinstance(suspect.node.expression, c.Conditional) and suspect.node.operands[0].slots]


def growing_sources(linearization: Linearization) -> Iterator[tuple[c.Integral, Node, Node]]:
    """The terms, with their test components, that depend on the unknown and yet act where it is zero, as exp(u)."""
    for measure, fluxes in linearization.fluxes:
        for test, flux in fluxes.items():
            if test.slot and not test.slot.directions:
                yield from ((measure, test, term) for term in summands(flux)
                            if not term.affine and not vanishes(term, term.slots, linearization.expression))


def holding_terms(linearization: Linearization, fields: set[int]) -> list[tuple[c.Integral, Node, Node]] | None:
    """The terms by which these fields' equations could hold their own values; None if a branch could hide one.

    Terms on interior facets are left out, as they pass a flux from one cell to the next.
    """
    terms = [(measure, test, term) for measure, fluxes in linearization.fluxes for test, flux in fluxes.items()
             if not measure.integral_type().startswith("interior_facet")
             and not (test.slot and (test.slot.directions or test.slot.field not in fields))
             for term in summands(flux) if term.slots]
    branches = (node for node in nodes_in(term for *_, term in terms) if node.kind is Kind.BRANCH and node.slots)
    if not all(map(_chooses_by_data, branches)):
        return None
    return [item for item in terms if any(slot.field in fields and not slot.directions for slot in item[2].slots)]


def balancing_terms(linearization: Linearization, field: int) -> list[tuple[c.Integral, Node, Node]] | None:
    """The terms that do work on a constant in this field; None unless uniform states of every size show their range.

    That holds for a monotone law, and for one with no feature that is narrow beside the size of u there.
    """
    def is_plain(node: Node) -> bool:
        has_offset = node.kind is Kind.SUM and node.affine and not all(operand.slots for operand in node.operands)
        is_smooth = node.kind is not Kind.FUNCTION or isinstance(node.expression, (*_RISING, c.Power, c.Abs))
        return is_smooth and not has_offset and len(node.operands) < 3

    terms = [(measure, test, term) for measure, fluxes in linearization.fluxes for test, flux in fluxes.items()
             if slot_of(test).field == field and not slot_of(test).directions for term in summands(flux)
             if not measure.integral_type().startswith("interior_facet")]
    laws = [term for *_, term in terms if term.slots]
    is_local = all(slot.field == field and not slot.directions for law in laws for slot in law.slots)
    is_sampled = all(is_monotone_law(law) or all(map(is_plain, nodes_in([law]))) for law in laws)
    return terms if laws and is_local and is_sampled and not linearization.denominators else None


def guarded(suspect: Suspect, value: c.Expr, linearization: Linearization) -> c.Expr:
    """``value`` where F uses the suspect, and zero elsewhere."""
    for condition, holds in suspect.guards:
        value = ufl.conditional(linearization.expression(condition), *((value, 0.0) if holds else (0.0, value)))
    return value


def branch_taken(switch: Suspect, linearization: Linearization) -> c.Expr:
    """A number that tells the two sides of a switch apart."""
    if switch.node.kind is Kind.SIGN:
        return linearization.expression(switch.node)
    return ufl.conditional(linearization.expression(switch.node.operands[0]), 1.0, 0.0)


def is_monotone_law(node: Node) -> bool:
    """Whether the form shows that a function of one variable only rises or only falls, whatever the data's signs."""
    varying = [operand for operand in node.operands if operand.slots]
    if node.affine or len(varying) != 1:
        return node.affine
    if node.kind is Kind.POWER:
        return float(node.operands[1].expression) % 2 == 1 and is_monotone_law(varying[0])  # type: ignore[arg-type]
    is_linear = node.kind in (Kind.SUM, Kind.PRODUCT) or (node.kind is Kind.QUOTIENT and not node.operands[1].slots)
    return (is_linear or isinstance(node.expression, _RISING)) and is_monotone_law(varying[0])


def _scalars(linearization: Linearization) -> Iterator[Suspect]:
    """Every node after its operands, and once for each measure."""
    def visit(suspect: Suspect) -> Iterator[Suspect]:
        measure, node, guards = suspect
        if (measure, node) not in seen:
            seen.add((measure, node))
            for place, operand in enumerate(node.operands):
                is_branch = place and isinstance(node.expression, c.Conditional)
                own = ((node.operands[0], place == 1),) if is_branch else ()
                yield from visit(Suspect(measure, operand, guards + own))
            yield suspect

    seen: set[tuple[c.Integral, Node]] = set()
    for measure, fluxes in linearization.fluxes:
        for flux in fluxes.values():
            yield from visit(Suspect(measure, flux, ()))


def summands(node: Node, factor: Node = ONE) -> Iterator[Node]:
    """The summands of ``factor`` times ``node``, with data and conditions on data taken into the sums."""
    if node.kind is Kind.SUM:
        for operand in node.operands:
            yield from summands(operand, factor)
    elif node.kind is Kind.PRODUCT and sum(bool(operand.slots) for operand in node.operands) == 1:
        data, varying = sorted(node.operands, key=lambda operand: bool(operand.slots))
        yield from summands(varying, multiply(factor, data))
    elif _chooses_by_data(node):
        condition, first, second = node.operands
        pairs = [(term, ZERO) for term in summands(first, factor)] + [(ZERO, term) for term in summands(second, factor)]
        yield from (Node(Kind.BRANCH, node.expression, (condition, *pair)) for pair in pairs if pair != (ZERO, ZERO))
    else:
        yield multiply(factor, node)


def _chooses_by_data(node: Node) -> bool:
    return isinstance(node.expression, c.Conditional) and bool(node.slots) and not node.operands[0].slots
