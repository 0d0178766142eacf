"""Rewrite a flux with a lagged copy of the unknown in its coefficients."""

from dataclasses import dataclass, field

import ufl
from ufl.classes import Expr

from firedrake_kacanov.linearization.factors import FactorChoice
from firedrake_kacanov.linearization.graph import Kind, Node


@dataclass
class Treatment:
    """What became of the parts of one integral, in order of appearance."""

    frozen: dict[Node, None] = field(default_factory=dict)
    differentiated: dict[Node, None] = field(default_factory=dict)
    linear: dict[Node, None] = field(default_factory=dict)
    #: Whether a coefficient holds lower derivatives than its linear factor, as k(u) grad u does.
    mixes_orders: bool = False
    #: Whether a coefficient holds a gradient of the field whose equation it is in.
    freezes_own_gradient: bool = False
    #: Each equation, with each coefficient in the fields' values that pairs two gradients.
    laws: set[tuple[int, Node]] = field(default_factory=set)
    #: Each equation, with each field that is left to differentiate in it.
    live: set[tuple[int, int]] = field(default_factory=set)


class Writer:
    """Turn nodes back into UFL, in terms of the unknown or of its lagged copy."""

    def __init__(self, u: Expr, lagged: Expr) -> None:
        self._swap = {u: lagged}
        self._written: dict[tuple[Node, bool], Expr] = {}

    def write(self, node: Node, lag: bool = False) -> Expr:
        key = (node, lag and bool(node.slots))
        if key not in self._written:
            if node.operands:
                self._written[key] = node.join([self.write(operand, lag) for operand in node.operands])
            else:
                value = ufl.replace(node.expression, self._swap) if lag and node.slots else node.expression
                self._written[key] = node.restrict(value)
        return self._written[key]


class Lagger:
    """Lag all but the linear factor in each term of one flux, and record what was done."""

    def __init__(self, writer: Writer, choice: FactorChoice, treatment: Treatment) -> None:
        self._writer = writer
        self._choice = choice
        self._treatment = treatment
        self._done: dict[tuple[Node, bool], Expr] = {}

    def lag(self, node: Node, under_coefficient: bool = False) -> Expr:
        key = (node, under_coefficient)
        if key not in self._done:
            self._done[key] = self._rewrite(node, under_coefficient)
        return self._done[key]

    def _rewrite(self, node: Node, under_coefficient: bool) -> Expr:
        if node.affine or self._choice.fit(node) is None:
            if not node.affine:
                self._treatment.differentiated[node] = None
            elif node.slots and not under_coefficient:
                self._treatment.linear[node] = None
            self._treatment.live.update((self._choice.test.field, slot.field) for slot in node.slots)
            return self._writer.write(node)

        if node.kind is Kind.POWER:
            base, exponent = node.operands
            power = int(self._writer.write(exponent)) - 1
            return self._freeze(base) ** power * self.lag(base, True) if power else self.lag(base, under_coefficient)
        if node.kind is Kind.SIGN:
            argument = node.operands[0].operands[0]
            size = abs(self._freeze(argument))
            return ufl.conditional(size > 0, 1 / size, 0) * self.lag(argument, True)

        if node.kind is Kind.PRODUCT:
            coefficient = 1 - self._choice.transfer(node)
        elif node.kind is Kind.QUOTIENT:
            coefficient = 1
        else:
            coefficient = 0 if len(node.operands) == 3 else -1
        if node.kind in (Kind.PRODUCT, Kind.QUOTIENT) and (fit := self._choice.fit(node)):
            self._treatment.mixes_orders |= any(len(s.directions) < fit.order for s in node.operands[coefficient].slots)
            law = node.operands[coefficient]
            if fit.order and self._choice.test.directions and any(not slot.directions for slot in law.slots):
                self._treatment.laws.add((self._choice.test.field, law))
        under_coefficient |= coefficient >= 0 and bool(node.operands[coefficient].slots)
        operands = []
        for position, operand in enumerate(node.operands):
            operands.append(self._freeze(operand) if position == coefficient else self.lag(operand, under_coefficient))
        return node.join(operands)

    def _freeze(self, node: Node) -> Expr:
        if node.slots:
            self._treatment.frozen[node] = None
            self._treatment.freezes_own_gradient |= any(
                slot.directions and slot.field == self._choice.test.field for slot in node.slots)
        return self._writer.write(node, lag=True)
