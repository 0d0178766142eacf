"""Where the unknown lies on a bound, for the error estimator (after Fierro and Veeser, SIAM J. Numer. Anal. 41, 2003).

The bound balances the residual on a cell or a facet whose nodes all touch it. The error there is u - psi.
"""

import math
from numbers import Real
from typing import Any

import firedrake
import numpy as np
import ufl

from firedrake_kacanov.adapter.arrays import array_of, set_array
from firedrake_kacanov.adapter.meshes.bounds import bound_functions, is_nodal

# A node touches a bound within this share of its field's largest value.
_TOUCHING = 1e-9


def check_bounds(bounds: Any, u: firedrake.Function) -> None:
    if bounds is not None and not (isinstance(bounds, tuple | list) and len(bounds) == 2 and all(
            bound is None or isinstance(bound, Real) or getattr(bound, "ufl_shape", None) == u.ufl_shape
            for bound in bounds)):
        raise ValueError("bounds must be (lower, upper), each a number, None, or a Function or an expression with "
                         f"the unknown's shape, {u.ufl_shape}.")


class Contact:
    """For each bound, a Function that is one at the nodes that touch it. Components are counted over all fields."""

    def __init__(self, u: firedrake.Function, bounds: tuple[Any, Any] | None) -> None:
        self._u, self._bounds = u, bounds or ()
        self._nodal = bound_functions(bounds, u.function_space()) if bounds else ()
        self._touches = [firedrake.Function(u.function_space()) for _ in self._bounds]

    def update(self) -> None:
        for bound, touches in zip(self._nodal, self._touches, strict=True):
            for field, limit, mask in zip(self._u.subfunctions, bound.subfunctions, touches.subfunctions, strict=True):
                values = array_of(field)
                size = field.comm.allreduce(np.abs(values).max(initial=0.0), op=max)
                set_array(mask, np.abs(values - array_of(limit)) <= _TOUCHING * size)

    def is_off_bounds(self, component: int) -> ufl.classes.Expr:
        return ufl.as_ufl(math.prod(ufl.conditional(_is_one(touches, component), 0, 1) for touches in self._touches))

    def squared_gap(self, component: int) -> ufl.classes.Expr:
        """|grad (u - psi)|^2 in contact. It is zero unless psi is outside the unknown's space."""
        total = ufl.as_ufl(0)
        for bound, touches in zip(self._bounds, self._touches, strict=True):
            if isinstance(bound, ufl.classes.Expr) and not is_nodal(bound, self._u.function_space()):
                gap = ufl.grad(_component(self._u - bound, component))
                total += ufl.conditional(_is_one(touches, component), ufl.inner(gap, gap), 0)
        return total


def _is_one(mask: firedrake.Function, component: int) -> ufl.classes.Condition:
    return abs(_component(mask, component) - 1) < _TOUCHING


def _component(value: ufl.classes.Expr, number: int) -> ufl.classes.Expr:
    return value[tuple(map(int, np.unravel_index(number, value.ufl_shape)))] if value.ufl_shape else value
