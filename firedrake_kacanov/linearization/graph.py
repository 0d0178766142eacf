"""A graph of scalar operations, in which every spelling of a tensor expression looks alike."""

from dataclasses import dataclass, field
from enum import Enum, auto
from typing import NamedTuple

import ufl
from ufl.classes import Expr

from firedrake_kacanov.linearization.opaque import label_of, with_argument


class Slot(NamedTuple):
    """One component of the unknown or the test function, and the directions it is differentiated in."""

    field: int
    component: tuple[int, ...]
    directions: tuple[int, ...]


class Kind(Enum):
    """What a node does with its operands."""

    DATA = auto()
    UNKNOWN = auto()
    TEST = auto()
    SUM = auto()
    PRODUCT = auto()
    QUOTIENT = auto()
    #: A whole positive power, which is a product by another name.
    POWER = auto()
    #: A conditional, minimum or maximum.
    BRANCH = auto()
    #: sign(x), which is x / abs(x): the derivative of an energy written with ``abs`` hides its factor there.
    SIGN = auto()
    AVERAGE = auto()
    FUNCTION = auto()


@dataclass(eq=False)
class Node:
    """A scalar. ``expression`` is a leaf's value, or the UFL operator that joins the operands."""

    kind: Kind
    expression: Expr | None
    operands: tuple["Node", ...] = ()
    slot: Slot | None = None
    side: str | None = None
    #: A product written with indices, such as a tensor coefficient times a gradient.
    indexed: bool = False
    #: Built on a deformation gradient, I + grad(u).
    finite_strain: bool = False
    #: The component of an opaque function's value.
    component: tuple[int, ...] = ()
    slots: frozenset[Slot] = field(init=False)
    has_test: bool = field(init=False)
    affine: bool = field(init=False)
    #: Holds a gradient of the unknown plus data, as grad(u + lifting) does.
    has_offset_gradient: bool = field(init=False)

    def __post_init__(self) -> None:
        own = [self.slot] if self.kind is Kind.UNKNOWN and self.slot else []
        self.slots = frozenset(own).union(*(operand.slots for operand in self.operands))
        self.has_test = self.kind is Kind.TEST or any(operand.has_test for operand in self.operands)
        self.finite_strain |= any(operand.finite_strain for operand in self.operands)
        varying = [operand for operand in self.operands if operand.slots]
        self.affine = all(operand.affine for operand in varying) and self._is_linear_in(varying)
        adds_data = self.kind is Kind.SUM and self.affine and len(varying) == 1
        self.has_offset_gradient = any(operand.has_offset_gradient for operand in varying) or (
            adds_data and any(slot.directions for slot in self.slots))

    def _is_linear_in(self, varying: list["Node"]) -> bool:
        if self.kind is Kind.PRODUCT:
            return len(varying) < 2
        if self.kind is Kind.QUOTIENT:
            return not self.operands[1].slots
        if self.kind is Kind.BRANCH:
            return not varying or (len(self.operands) == 3 and not self.operands[0].slots)
        return not varying or self.kind in (Kind.SUM, Kind.AVERAGE)

    @property
    def is_zero(self) -> bool:
        return self.kind is Kind.DATA and isinstance(self.expression, ufl.classes.Zero)

    @property
    def branches(self) -> tuple["Node", ...]:
        """The values that a branch chooses between."""
        return self.operands[-2:]

    def join(self, operands: list[Expr]) -> Expr:
        """This operation, in UFL, on other operands."""
        if self.kind is Kind.SUM:
            return operands[0] + operands[1]
        if self.kind is Kind.PRODUCT:
            return operands[0] * operands[1]
        if self.kind is Kind.QUOTIENT:
            return operands[0] / operands[1]
        assert self.expression is not None
        if label_of(self.expression):
            value = with_argument(self.expression, operands[0])
            return value[self.component] if self.component else value
        return self.restrict(self.expression._ufl_expr_reconstruct_(*operands))

    def restrict(self, expression: Expr) -> Expr:
        return expression(self.side) if self.side else expression


ZERO = Node(Kind.DATA, ufl.as_ufl(0))
ONE = Node(Kind.DATA, ufl.as_ufl(1))


def add(a: Node, b: Node, finite_strain: bool = False) -> Node:
    if (a.is_zero or b.is_zero) and not finite_strain:
        return b if a.is_zero else a
    return Node(Kind.SUM, None, (a, b), finite_strain=finite_strain)


def multiply(a: Node, b: Node, indexed: bool = False) -> Node:
    if a.is_zero or b.is_zero:
        return ZERO
    if a is ONE or b is ONE:
        return b if a is ONE else a
    return Node(Kind.PRODUCT, None, (a, b), indexed=indexed)
