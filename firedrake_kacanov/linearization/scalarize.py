"""From a UFL integrand to the scalar that multiplies each component of the test function."""

from collections.abc import Sequence

import numpy as np
import ufl
from ufl import classes as c
from ufl.corealg.traversal import traverse_unique_terminals

from firedrake_kacanov.linearization.error import LinearizationError
from firedrake_kacanov.linearization.graph import ONE, ZERO, Kind, Node, Slot, add, multiply
from firedrake_kacanov.linearization.opaque import argument_of, label_of

Binding = dict[int, int]
# These act on each component by itself; a condition or a divisor is the same for all.
_COMPONENTWISE = (c.Sum, c.Product, c.Division, c.Power, c.Abs, c.MathFunction, c.Atan2, c.BesselFunction,
                  c.Condition, c.Conditional, c.MinValue, c.MaxValue)


class Scalarizer:
    """Write out the indices and tensors of expressions whose derivatives are already expanded.

    Each node is visited once for each value of its indices, so the time is linear in the DAG. The gradients of the
    ``displacements`` are marked as finite strain, as is any that is added to the identity.
    """

    def __init__(self, u: c.Expr, test: c.Expr, field_sizes: Sequence[int],
                 displacements: frozenset[int] = frozenset()) -> None:
        self._u, self._displacements = u, displacements
        # The identity is also the gradient of the coordinates, which a scalar may be added to, as in grad(h + z).
        self._vectors = {field for field, size in enumerate(field_sizes) if size > 1 or u.ufl_shape == (1,)}
        self._test = test
        self._field_of = [field for field, size in enumerate(field_sizes) for _ in range(size)]
        self._nodes: dict[tuple, Node] = {}
        self._fluxes: dict[Node, dict[Node, Node]] = {}

    def fluxes(self, integrand: c.Expr) -> dict[Node, Node]:
        """The integrand as a sum of test components times fluxes, keyed by the former."""
        return self._collect(self._scalar(integrand, (), {}, None))

    def _scalar(self, e: c.Expr, component: tuple[int, ...], binding: Binding, side: str | None) -> Node:
        free = () if isinstance(e, c.Condition) else e.ufl_free_indices
        key = (e, component, tuple(binding[index] for index in free), side)
        if key not in self._nodes:
            self._nodes[key] = self._expand(e, component, binding, side)
        return self._nodes[key]

    def _expand(self, e: c.Expr, component: tuple[int, ...], binding: Binding, side: str | None) -> Node:
        operands = e.ufl_operands
        if isinstance(e, c.Zero):
            return ZERO
        if isinstance(e, c.Restricted):
            return self._scalar(operands[0], component, binding, e.side())
        if label_of(e):
            argument = self._scalar(argument_of(e), (), binding, side)
            return Node(Kind.FUNCTION, e, (argument,), component=component)
        # Scalars are real, but differentiating abs brings a Real back.
        if isinstance(e, c.Variable | c.Real | c.Conj):
            return self._scalar(operands[0], component, binding, side)
        if isinstance(e, c.Indexed):
            values = tuple(int(i) if isinstance(i, c.FixedIndex) else binding[i.count()] for i in operands[1])
            return self._scalar(operands[0], values, binding, side)
        if isinstance(e, c.ComponentTensor):
            inner = binding | {i.count(): value for i, value in zip(operands[1], component, strict=True)}
            return self._scalar(operands[0], (), inner, side)
        if isinstance(e, c.ListTensor):
            return self._scalar(operands[component[0]], component[1:], binding, side)
        if isinstance(e, c.IndexSum):
            total = ZERO
            for value in range(e.dimension()):
                total = add(total, self._scalar(operands[0], component, binding | {e.index().count(): value}, side))
            return total
        if isinstance(e, c.CellAvg | c.FacetAvg):
            return Node(Kind.AVERAGE, e, (self._scalar(operands[0], component, binding, None),), side=side)
        if not isinstance(e, _COMPONENTWISE):
            return self._leaf(e, component, side)

        nodes = []
        for operand in operands:
            shaped = not isinstance(operand, c.Condition) and operand.ufl_shape
            nodes.append(self._scalar(operand, component if shaped else (), binding, side))
        return self._operation(e, tuple(nodes))

    def _operation(self, e: c.Expr, nodes: tuple[Node, ...]) -> Node:
        if isinstance(e, c.Sum):
            strain = any(_is_identity(a) for a in e.ufl_operands) and any(
                node.affine and any(slot.directions and slot.field in self._vectors for slot in node.slots)
                for node in nodes
            )
            return add(nodes[0], nodes[1], finite_strain=strain)
        if isinstance(e, c.Product):
            return multiply(nodes[0], nodes[1], indexed=all(a.ufl_free_indices for a in e.ufl_operands))
        if isinstance(e, c.Division):
            return ZERO if nodes[0].is_zero else Node(Kind.QUOTIENT, e, nodes)
        if isinstance(e, c.Power) and isinstance(exponent := e.ufl_operands[1], c.RealValue):
            if float(exponent) >= 1 and float(exponent).is_integer():
                return Node(Kind.POWER, e, nodes)
        if _is_sign(e):
            return Node(Kind.SIGN, e, nodes)
        if isinstance(e, c.Conditional | c.MinValue | c.MaxValue):
            return Node(Kind.BRANCH, e, nodes)
        return Node(Kind.FUNCTION, e, nodes)

    def _leaf(self, e: c.Expr, component: tuple[int, ...], side: str | None) -> Node:
        """A derivative of the unknown or of the test function, or anything that holds neither."""
        terminal = e
        while isinstance(terminal, c.Grad):
            terminal = terminal.ufl_operands[0]
        value = e[component] if component else e
        if isinstance(value, c.Zero):
            return ZERO
        if terminal.ufl_operands or terminal not in (self._u, self._test):
            if e.ufl_free_indices or not {self._u, self._test}.isdisjoint(traverse_unique_terminals(e)):
                raise LinearizationError(f"F applies {type(terminal).__name__} to the unknown or the test function")
            return Node(Kind.DATA, value, side=None if isinstance(value, c.ScalarValue) else side)
        shape = terminal.ufl_shape
        position = int(np.ravel_multi_index(component[: len(shape)], shape)) if shape else 0
        slot = Slot(self._field_of[position], component[: len(shape)], component[len(shape) :])
        if isinstance(terminal, c.Argument):
            return Node(Kind.TEST, value, slot=slot, side=side)
        is_strain = slot.field in self._displacements and len(slot.directions) == 1
        return Node(Kind.UNKNOWN, value, slot=slot, side=side, finite_strain=is_strain)

    def _collect(self, node: Node) -> dict[Node, Node]:
        if node not in self._fluxes:
            self._fluxes[node] = self._factor_out_test(node) if node.has_test else {}
        return self._fluxes[node]

    def _factor_out_test(self, node: Node) -> dict[Node, Node]:
        if node.kind is Kind.PRODUCT:
            other, tested = sorted(node.operands, key=lambda operand: operand.has_test)
            return {test: multiply(other, flux) for test, flux in self._collect(tested).items()}
        if node.kind is Kind.QUOTIENT:
            tested, divisor = node.operands
            return {test: Node(Kind.QUOTIENT, None, (flux, divisor)) for test, flux in self._collect(tested).items()}
        if node.kind is Kind.SUM or (node.kind is Kind.BRANCH and len(node.operands) == 3):
            first, second = (self._collect(operand) for operand in node.branches)
            pairs = {test: (first.get(test, ZERO), second.get(test, ZERO)) for test in first | second}
            if node.kind is Kind.SUM:
                return {test: add(*pair) for test, pair in pairs.items()}
            return {test: Node(Kind.BRANCH, node.expression, (node.operands[0], *pair)) for test, pair in pairs.items()}
        return {node: ONE}


def _is_identity(e: c.Expr) -> bool:
    e = e.ufl_operands[0] if isinstance(e, c.Indexed) else e
    if isinstance(e, c.ListTensor) and len(e.ufl_shape) == 2 and e.ufl_shape[0] == e.ufl_shape[1]:
        return bool(e == ufl.as_matrix(np.eye(e.ufl_shape[0], dtype=int).tolist()))
    return isinstance(e, c.Identity)


def _is_sign(e: c.Expr) -> bool:
    if not isinstance(e, c.Conditional) or not isinstance(e.ufl_operands[0], c.EQ):
        return False
    x, zero = e.ufl_operands[0].ufl_operands
    return isinstance(zero, c.Zero) and not x.ufl_free_indices and bool(e == ufl.sign(x))
