"""Derivatives that stay finite where a law saturates, and at the foot of a root."""

from dataclasses import dataclass

import ufl
from ufl import classes as c
from ufl.corealg.map_dag import map_expr_dag


@dataclass(frozen=True)
class Saturation:
    """Where a function counts as saturated."""

    #: tanh is within 1e-86 of its limit here, and the cosh(2x) in its derivative is still finite.
    flat_argument: float = 100.0
    #: The square of this is finite, with room for other factors.
    huge: float = 1e100


SATURATION = Saturation()


def with_safe_derivative(expression: c.Expr, variable: c.Coefficient, held: c.Coefficient) -> c.Expr:
    """The same value at ``active`` = ``variable``, with the derivative zero where a function has saturated.

    UFL's derivatives of tanh(x), 1/(1 + exp(x)), 1/cosh(x) and exp(-1/x) are inf/inf or 0 inf in the limit.
    That of a root is infinite at zero, or 0/0 if it is a length. A root that is regularised by a sum is left alone.
    """
    varies: set[c.Expr] = {variable}
    grows: set[c.Expr] = set()
    divides: set[c.Expr] = set()

    def visit(node: c.Expr, *operands: c.Expr) -> c.Expr:
        result = node._ufl_expr_reconstruct_(*operands) if operands != node.ufl_operands else node
        if varies.isdisjoint(node.ufl_operands):
            return result
        varies.add(node)
        if isinstance(node, c.Exp | c.Cosh | c.Sinh) or not grows.isdisjoint(node.ufl_operands):
            grows.add(node)
        is_quotient = isinstance(node, c.Division) and node.ufl_operands[1] in varies
        if is_quotient or _is_inverse_power(node) or not divides.isdisjoint(node.ufl_operands):
            divides.add(node)

        inner = node.ufl_operands[1 if is_quotient else 0]
        if isinstance(node, c.Tanh):
            is_safe = abs(inner) < SATURATION.flat_argument
        elif (is_quotient or _is_inverse_power(node) or isinstance(node, c.Atan | c.Erf)) and inner in grows:
            is_safe = abs(inner) < SATURATION.huge
        elif isinstance(node, c.Exp) and inner in divides:
            is_safe = node > 1 / SATURATION.huge**3
        elif _is_root(node) and not (isinstance(inner, c.Sum) and not varies.issuperset(inner.ufl_operands)):
            is_safe = inner > 0
        else:
            return result
        return ufl.conditional(is_safe, result, ufl.replace(node, {variable: held}))

    return map_expr_dag(visit, expression, compress=False)


def _is_root(node: c.Expr) -> bool:
    power = node.ufl_operands[1] if isinstance(node, c.Power) else None
    return isinstance(node, c.Sqrt) or (isinstance(power, c.RealValue) and 0 < float(power) < 1)


def _is_inverse_power(node: c.Expr) -> bool:
    """Whether the node is a power whose exponent is not known to be positive."""
    return isinstance(node, c.Power) and not (isinstance(p := node.ufl_operands[1], c.RealValue) and float(p) > 0)
