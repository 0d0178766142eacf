"""A function of one scalar that the analysis takes as a whole, as it does exp, however long its UFL is."""

from collections.abc import Callable
from typing import Any

import ufl
from ufl.classes import Expr, Label, Variable
from ufl.corealg.traversal import unique_pre_traversal


class OpaqueLabel(Label):
    """Marks the function's value. ``argument`` is the count of the label on its argument."""

    __slots__ = ("argument", "is_positive", "knots")
    argument: int
    is_positive: bool
    knots: Any


def opaque(function: Callable[[Expr], Expr], x: Any, is_positive: bool = False, knots: Any = ()) -> Expr:
    """``function(x)``. Its value and derivative are unchanged. ``knots`` are the values of x at which it has data."""
    argument, label = ufl.variable(ufl.as_ufl(x)), OpaqueLabel()
    label.argument, label.is_positive, label.knots = argument.label().count(), is_positive, knots
    return Variable(function(argument), label)


def label_of(expression: Any) -> OpaqueLabel | None:
    is_opaque = isinstance(expression, Variable) and isinstance(expression.label(), OpaqueLabel)
    return expression.label() if is_opaque else None


def argument_of(value: Variable) -> Variable:
    return next(node for node in unique_pre_traversal(value)
                if isinstance(node, Variable) and node.label().count() == value.label().argument)


def with_argument(value: Variable, x: Expr) -> Variable:
    argument = argument_of(value)
    return ufl.replace(value, {argument: Variable(x, argument.label())})
