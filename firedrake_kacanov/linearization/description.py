"""Short text for a part of F, and for what was frozen."""

import re
from collections.abc import Callable
from functools import partial

from ufl import classes as c

from firedrake_kacanov.linearization.graph import Kind, Node
from firedrake_kacanov.linearization.lagging import Treatment
from firedrake_kacanov.linearization.opaque import label_of

_WIDTH = 90
_MOST_LISTED = 4
_INFIX = {Kind.SUM: " + ", Kind.PRODUCT: "*", Kind.QUOTIENT: "/"}


def describe(treatment: Treatment, marked: bool, terminal: Callable[[c.Expr], c.Expr]) -> list[str]:
    """One line for each coefficient that was frozen and each term that kept its derivative."""
    lines = ["frozen: what frozen() marks"] if marked else []
    for label, nodes in (
        ("frozen", treatment.frozen),
        ("kept its derivative", treatment.differentiated),
        ("linear, kept its derivative", treatment.linear),
    ):
        texts = list(dict.fromkeys(shorten(node, partial(_render_leaf, terminal=terminal)) for node in nodes))
        lines += [f"{label}: {text}" for text in texts[:_MOST_LISTED]]
        if len(texts) > _MOST_LISTED:
            lines.append(f"{label}: {len(texts) - _MOST_LISTED} more")
    return lines or ["independent of the unknown"]


def shorten(node: Node, leaf: Callable[[Node], str]) -> str:
    """The deepest rendering that fits: in full, a DAG's text can be exponentially long."""
    text = _render(node, 1, leaf)
    for depth in range(2, 12):
        deeper = _render(node, depth, leaf)
        if len(deeper) > _WIDTH:
            break
        text = deeper
    return text


def _render(node: Node, depth: int, leaf: Callable[[Node], str]) -> str:
    if not node.operands:
        return leaf(node) + (f"('{node.side}')" if node.side else "")
    if depth == 0:
        return "..."
    operands = [_render(operand, depth - 1, leaf) for operand in node.operands]
    if node.kind in _INFIX or isinstance(node.expression, c.Power):
        text = _INFIX.get(node.kind, "**").join(operands)
        return text if node.kind is Kind.PRODUCT else f"({text})"
    if isinstance(node.expression, c.BinaryCondition):
        return f" {node.expression._name} ".join(operands)
    if node.kind is Kind.SIGN:
        return f"sign({_render(node.operands[0].operands[0], depth - 1, leaf)})"
    name = "table" if label_of(node.expression) else type(node.expression).__name__.lower()
    return f"{name}({', '.join(operands)})"


def _render_leaf(node: Node, terminal: Callable[[c.Expr], c.Expr]) -> str:
    if isinstance(node.expression, c.FloatValue):
        return f"{float(node.expression):.4g}"
    if node.slot is None:
        return re.sub(r"\s+", " ", str(terminal(node.expression)))[:24]
    component = f"[{', '.join(map(str, node.slot.component))}]" if node.slot.component else ""
    return "u" + component + "".join(f".dx({direction})" for direction in node.slot.directions)
