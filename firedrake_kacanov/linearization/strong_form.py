"""Read the source s and the flux sigma off an integrand s . v + sigma : grad(v)."""

import numpy as np
import ufl
from ufl import classes as c
from ufl.corealg.traversal import unique_post_traversal


def order_in(integrand: c.Expr, test: c.Argument) -> int | None:
    """The highest derivative of the test function in an expanded integrand; None if it is averaged."""
    orders: dict[c.Expr, int] = {}
    for node in unique_post_traversal(integrand):
        inner = [orders[operand] for operand in node.ufl_operands if operand in orders]
        if inner and isinstance(node, c.CellAvg | c.FacetAvg):
            return None
        if inner or (isinstance(node, c.Argument) and node == test):
            orders[node] = max(inner, default=0) + isinstance(node, c.Grad)
    return orders.get(integrand, 0)


def source(integrand: c.Expr, test: c.Argument) -> c.Expr:
    """s, with one entry for each component of the test function."""
    return ufl.as_vector([_at(integrand, [test], unit, None) for unit in _scaling(test.ufl_shape)])


def flux(integrand: c.Expr, test: c.Argument) -> c.Expr:
    """sigma, with one row for each component."""
    shape = c.Grad(test).ufl_shape
    entries = [_at(integrand, [test], None, unit) for unit in _scaling(shape)]
    return ufl.as_matrix([entries[row:row + shape[-1]] for row in range(0, len(entries), shape[-1])])


def diffusivity(integrand: c.Expr, test: c.Argument, trial: c.Argument, components: slice) -> c.Expr:
    """mu in an operator's integrand mu grad(w) : grad(v); for a tensor, its mean diagonal entry on ``components``."""
    shape = c.Grad(test).ufl_shape
    scaling = _scaling(shape)[components.start * shape[-1]:components.stop * shape[-1]]
    return sum(_at(integrand, [test, trial], None, unit) for unit in scaling) / len(scaling)


def _scaling(shape: tuple[int, ...]) -> list[c.Expr]:
    scaling = np.eye(int(np.prod(shape)), dtype=int)
    return [ufl.as_tensor(unit.reshape(shape).tolist()) if shape else ufl.as_ufl(1) for unit in scaling]


def _at(integrand: c.Expr, arguments: list[c.Argument], value: c.Expr | None, gradient: c.Expr | None) -> c.Expr:
    mapping = {}
    for argument in arguments:
        for item, given in ((argument, value), (c.Grad(argument), gradient)):
            mapping[item] = c.Zero(item.ufl_shape) if given is None else given
    return ufl.replace(integrand, mapping)
