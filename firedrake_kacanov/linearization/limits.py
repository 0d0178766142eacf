"""Read from a residual where its laws end: the quantities that must keep their sign, and the arguments of exp."""

from collections.abc import Callable, Iterable, Iterator
from functools import cache
from itertools import product

import ufl
from ufl import classes as c

from firedrake_kacanov.linearization.graph import Kind, Node, Slot
from firedrake_kacanov.linearization.opaque import label_of

Write = Callable[[Node], c.Expr]


def nodes_in(fluxes: Iterable[Node]) -> list[Node]:
    """Those that vary with the unknown. A conditional may be there to keep out a pole, so its branches are left out."""
    found: dict[Node, None] = {}
    pending = list(fluxes)
    while pending:
        if (node := pending.pop()).slots and node not in found:
            found[node] = None
            pending += node.operands if len(node.operands) < 3 and node.kind is not Kind.AVERAGE else ()
    return list(found)


def denominators(nodes: list[Node], write: Write) -> Iterator[Node]:
    """The denominators that can change sign. Past the end of a root or a logarithm F is NaN, which needs no reading."""
    is_signed = sign_test(write)
    for node in nodes:
        if node.kind is Kind.QUOTIENT:
            numerator, divisor = node.operands
            if divisor.slots and not _vanish_together(numerator, divisor, write):
                yield from _factors(divisor, is_signed)
        elif node.kind is Kind.FUNCTION and isinstance(node.expression, c.Power):
            if isinstance(power := write(node.operands[1]), c.RealValue) and float(power).is_integer():
                yield from _factors(node.operands[0], is_signed)


def exponents(nodes: list[Node], write: Write) -> Iterator[c.Expr]:
    for node in nodes:
        if isinstance(node.expression, c.Exp | c.Sinh | c.Cosh):
            yield write(node.operands[0])


def volume_ratios(nodes: list[Node], write: Write) -> Iterator[c.Expr]:
    """det(I + grad w) for each displacement w that the law holds as a deformation gradient."""
    gradients: dict[int, dict[tuple[int, ...], Node]] = {}
    for node in nodes:
        if node.finite_strain and len(node.slots) == 1 and not any(part.finite_strain for part in node.operands):
            (slot,) = node.slots
            gradients.setdefault(slot.field, {})[slot.component + slot.directions] = node
    for entries in gradients.values():
        rows, columns = (sorted({place[axis] for place in entries}) for axis in (0, -1))
        if len(rows) == len(columns) and set(entries) == set(product(rows, columns)):
            matrix = ufl.as_matrix([[write(entries[row, column]) for column in columns] for row in rows])
            is_bare = entries[rows[0], columns[0]].kind is Kind.UNKNOWN
            yield ufl.det(ufl.Identity(len(rows)) + matrix if is_bare else matrix)


def reactants(nodes: list[Node], scalars: set[int]) -> Iterator[int]:
    """The scalar fields in a product of the values of several, as in mass action."""
    def is_monomial(node: Node) -> bool:
        if node.kind in (Kind.PRODUCT, Kind.POWER) or (node.kind is Kind.QUOTIENT and not node.operands[1].slots):
            return all(is_monomial(operand) for operand in node.operands if operand.slots)
        return node.kind is Kind.UNKNOWN and all(slot.field in scalars and not slot.directions for slot in node.slots)

    for node in nodes:
        if len(fields := {slot.field for slot in node.slots}) > 1 and is_monomial(node):
            yield from fields


def _factors(node: Node, is_signed: Callable[[Node], bool]) -> Iterator[Node]:
    """The factors of a product that can pass through zero. One that is squared still has its pole."""
    if node.kind in (Kind.PRODUCT, Kind.QUOTIENT, Kind.POWER):
        for operand in node.operands if node.kind is Kind.PRODUCT else node.operands[:1]:
            yield from _factors(operand, is_signed)
    elif node.slots and not is_signed(node):
        yield node


def sign_test(write: Write) -> Callable[[Node], bool]:
    """Whether a node is never negative. Data, such as a regularisation, are taken to be positive unless literal."""
    @cache
    def is_signed(node: Node) -> bool:
        operands, operator = node.operands, node.expression
        if node.kind is Kind.DATA:
            return not (isinstance(operator, c.RealValue) and float(operator) < 0)
        if node.kind is Kind.POWER and float(write(operands[1])) % 2 == 0:
            return True
        if node.kind is Kind.PRODUCT and write(operands[0]) == write(operands[1]):
            return True
        if isinstance(operator, c.MaxValue):
            return any(map(is_signed, operands))
        if label := label_of(operator):
            return label.is_positive
        if node.kind is Kind.FUNCTION:
            is_root = isinstance(operator, c.Power) and not isinstance(write(operands[1]), c.IntValue)
            return is_root or isinstance(operator, c.Abs | c.Sqrt | c.Exp | c.Cosh) or (
                isinstance(operator, c.Power | c.Tanh | c.Sinh | c.Atan | c.Erf) and is_signed(operands[0]))
        return node.kind not in (Kind.UNKNOWN, Kind.SIGN) and all(map(is_signed, node.branches))

    return is_signed


def _vanish_together(numerator: Node, divisor: Node, write: Write) -> bool:
    """Whether both are zero where the divisor's variables are, as in x / (exp(x) - 1), which has no pole."""
    return all(vanishes(node, divisor.slots, write) for node in (divisor, numerator))


def vanishes(node: Node, slots: frozenset[Slot], write: Write) -> bool:
    """Whether UFL can see that ``node`` is zero where these components of the unknown are."""
    @cache
    def at_zero(node: Node) -> c.Expr:
        if node.slots.isdisjoint(slots):
            return write(node)
        return node.join([at_zero(operand) for operand in node.operands]) if node.operands else c.Zero()

    try:
        return isinstance(ufl.as_ufl(at_zero(node)), c.Zero)
    except (ArithmeticError, ValueError):
        return False
