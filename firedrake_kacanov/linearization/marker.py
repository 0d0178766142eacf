"""The user's own choice of what to lag."""

from numbers import Real
from typing import Any

import ufl
from ufl.algorithms import expand_derivatives
from ufl.classes import CoefficientDerivative, Expr, Label, Variable
from ufl.corealg.traversal import unique_post_traversal
from ufl.tensors import as_tensor

from firedrake_kacanov.arguments import require


class _FrozenLabel(Label):
    """Tells a variable that ``frozen`` made from the user's own."""

    __slots__ = ()


def frozen(expression: Any) -> Expr:
    """Mark an expression to stay at the current iterate in the Kačanov operator.

    The mark changes neither the residual's value nor its true derivative, so the same form
    serves Newton's method and the adjoint::

        F = inner(grad(u), grad(v)) * dx - frozen(exp(u)) * v * dx
    """
    require(expression, Expr | Real, "frozen", "an expression, such as the coefficient inside an integral")
    expression = ufl.as_ufl(expression)
    free = tuple(ufl.Index(count) for count in expression.ufl_free_indices)
    if free:
        # A Variable cannot hold free indices, so they pass around it.
        axes = ufl.indices(len(expression.ufl_shape))
        marked = frozen(as_tensor(expression[axes] if axes else expression, axes + free))[axes + free]
        return as_tensor(marked, axes) if axes else marked
    return Variable(expression, _FrozenLabel())


def apply_marks(integrand: Expr, u: Expr, lagged: Expr) -> Expr:
    """Put ``lagged`` for ``u`` under every mark."""
    if not any(is_mark(node) for node in unique_post_traversal(integrand)):
        return integrand
    done: dict[Expr, Expr] = {}

    def visit(node: Expr) -> Expr:
        if node not in done:
            if is_mark(node):
                done[node] = ufl.replace(node.ufl_operands[0], {u: lagged})
            elif isinstance(node, CoefficientDerivative):
                # Lagging first would change what is differentiated, and so the equation.
                done[node] = visit(expand_derivatives(node))
            else:
                operands = [visit(operand) for operand in node.ufl_operands]
                done[node] = node._ufl_expr_reconstruct_(*operands) if operands else node
        return done[node]

    return visit(integrand)


def is_mark(node: Expr) -> bool:
    return isinstance(node, Variable) and isinstance(node.label(), _FrozenLabel)
