"""What the user calls a field, a datum or a part of F."""

import re
from functools import partial
from typing import Any

import firedrake
from ufl import classes as c

from firedrake_kacanov.linearization.description import shorten
from firedrake_kacanov.linearization.graph import Node


def field_name(u: firedrake.Function, number: int) -> str:
    return f"field {number} ({_own_name(u, number)})" if len(u.subfunctions) > 1 else u.name()


def datum_name(datum: Any) -> str:
    return f'the {type(datum).__name__} "{datum.name if isinstance(datum, firedrake.Constant) else datum.name()}"'


def text_of(node: Node, u: firedrake.Function) -> str:
    return shorten(node, partial(_leaf, u=u)).replace("-1*", "-").replace("+ -", "- ")


def _own_name(u: firedrake.Function, number: int) -> str:
    """The name of the field's space, unless the field has been given one."""
    if len(u.subfunctions) == 1:
        return u.name()
    field = u.subfunctions[number]
    return (field.name() == f"{u.name()}[{number}]" and field.function_space().name) or field.name()


def _leaf(node: Node, u: firedrake.Function) -> str:
    terminal: Any = node.expression
    indices, order = [], 0
    while isinstance(terminal, c.Indexed | c.Grad):
        order += isinstance(terminal, c.Grad)
        indices += list(terminal.ufl_operands[1]) if isinstance(terminal, c.Indexed) else []
        terminal = terminal.ufl_operands[0]
    component, directions = indices[:len(indices) - order], indices[len(indices) - order:]
    if node.slot:
        name, sizes = _own_name(u, node.slot.field), [field.function_space().value_size for field in u.subfunctions]
        if len(sizes) > 1:
            component = [int(component[0]) - sum(sizes[:node.slot.field])] * (sizes[node.slot.field] > 1)
    elif isinstance(terminal, firedrake.Constant):
        is_unnamed = re.fullmatch(r"constant_\d+", terminal.name) and not terminal.ufl_shape
        name = f"{terminal.values()[0]:.4g}" if is_unnamed else terminal.name
    elif isinstance(terminal, c.Coefficient):
        # What frozen() marks holds a plain UFL copy of the unknown.
        name = (terminal if isinstance(terminal, firedrake.Function) else u).name()
    else:
        name = f"{float(terminal):.4g}" if isinstance(terminal, c.RealValue) else str(terminal)[:24]
    name += f"[{', '.join(map(str, component))}]" if component else ""
    return name + "".join(f".dx({i})" for i in directions)
