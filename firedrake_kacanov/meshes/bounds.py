"""Bounds under refinement: as Functions, on another mesh, and where the unknown touches them."""

import math
from numbers import Real
from typing import Any

import firedrake
import numpy as np
import ufl

from firedrake_kacanov.backend.transfer import MeshTransfer
from firedrake_kacanov.forms.assembly import array_of, set_array

# A bound that is this many times as large as one, and as the others of its field, stands for no bound.
_HUGE = 1e8
_ROUNDING = 1e-9
_SIGNS = (-1.0, 1.0)
# A node touches a bound within this fraction of its field's largest value.
_TOUCHING = 1e-9


def bound_functions(bounds: tuple[Any, Any], space: Any) -> tuple[firedrake.Function, ...]:
    """New Functions for a lower and an upper bound, each a Function, an expression, a number or None."""
    functions = firedrake.Function(space), firedrake.Function(space)
    for function, bound, sign in zip(functions, bounds, _SIGNS, strict=True):
        if bound is None or isinstance(bound, Real):
            set_array(function, np.array(sign * np.inf if bound is None else bound))
        elif is_nodal(bound, space):
            set_array(function, array_of(bound))
        else:
            function.interpolate(bound)
    return functions


def is_nodal(bound: Any, space: Any) -> bool:
    return isinstance(bound, firedrake.Function) and bound.function_space() == space


def moved_bounds(bounds: tuple[Any, Any], space: Any, transfer: MeshTransfer) -> tuple[Any, Any]:
    lower, upper = (_moved(bound, sign, transfer) if is_nodal(bound, space) else transfer(bound)
                    for bound, sign in zip(bounds, _SIGNS, strict=True))
    return lower, upper


def make_feasible(bounds: tuple[firedrake.Function, ...], problem: firedrake.NonlinearVariationalProblem) -> None:
    """Where bounds meet each other or the boundary values, interpolation may leave no room between them."""
    lower, upper = map(array_of, bounds)
    for bound, loosest in zip(bounds, (np.minimum, np.maximum), strict=True):
        set_array(bound, loosest(lower, upper))
        before = array_of(bound)
        for bc in problem.dirichlet_bcs():
            bc.apply(bound)
        set_array(bound, loosest(before, array_of(bound)))


def _moved(bound: firedrake.Function, sign: float, transfer: MeshTransfer) -> firedrake.Function:
    """An infinite or huge entry would spoil its neighbours, so where there is no bound moves by itself."""
    values, is_absent = (firedrake.Function(bound.function_space()) for _ in range(2))
    ranges = []
    for field, value, absent in zip(bound.subfunctions, values.subfunctions, is_absent.subfunctions, strict=True):
        entries = sign * array_of(field)
        loosest = _range(entries[entries < np.inf], bound.comm)[1]
        size = np.abs(_range(np.append(entries[entries < loosest], 1.0), bound.comm)).max()
        is_present = entries < (loosest if loosest > _HUGE * size else np.inf)
        ranges.append(_range(entries[is_present], bound.comm))
        # A constant bound needs no transfer.
        set_array(value, np.where(is_present & (ranges[-1][0] < ranges[-1][1]), entries, 0.0))
        set_array(absent, ~is_present & (ranges[-1][0] <= ranges[-1][1]))
    moved, is_absent = transfer.copy_of(values), transfer.copy_of(is_absent)
    for field, absent, (low, high) in zip(moved.subfunctions, is_absent.subfunctions, ranges, strict=True):
        entries = np.maximum(np.minimum(array_of(field), high), low)
        set_array(field, sign * np.where(np.abs(array_of(absent)) > _ROUNDING, np.inf, entries))
    return moved


def _range(entries: np.ndarray, comm: Any) -> tuple[float, float]:
    return comm.allreduce(entries.min(initial=np.inf), op=min), comm.allreduce(entries.max(initial=-np.inf), op=max)


def check_bounds(bounds: Any, u: firedrake.Function) -> None:
    if bounds is not None and not (isinstance(bounds, tuple | list) and len(bounds) == 2 and all(
            bound is None or isinstance(bound, Real) or getattr(bound, "ufl_shape", None) == u.ufl_shape
            for bound in bounds)):
        raise ValueError("bounds must be (lower, upper), each a number, None, or a Function or an expression with "
                         f"the unknown's shape, {u.ufl_shape}.")


class Contact:
    """For each bound, a Function that is one at the nodes that touch it. Components are counted over all fields.

    The bound balances the residual on a cell or a facet whose nodes all touch it, and the error there is u - psi
    (Fierro and Veeser, SIAM J. Numer. Anal. 41, 2003).
    """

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

    def squared_gap(self, component: int, wavenumber: ufl.classes.Expr) -> ufl.classes.Expr:
        """|grad (u - psi)|^2 in contact, and where psi passes through u between the nodes.

        The latter also counts with the ``wavenumber``, as a step in psi has no gradient. The sum is zero unless psi
        is outside the unknown's space.
        """
        total = ufl.as_ufl(0)
        for bound, touches, sign in zip(self._bounds, self._touches, _SIGNS, strict=False):
            if isinstance(bound, ufl.classes.Expr) and not is_nodal(bound, self._u.function_space()):
                gap = _component(self._u - bound, component)
                square = ufl.inner(ufl.grad(gap), ufl.grad(gap))
                total += ufl.conditional(_is_one(touches, component), square,
                                         ufl.conditional(sign * gap > 0, square + (wavenumber * gap) ** 2, 0))
        return total


def _is_one(mask: firedrake.Function, component: int) -> ufl.classes.Condition:
    return abs(_component(mask, component) - 1) < _TOUCHING


def _component(value: ufl.classes.Expr, number: int) -> ufl.classes.Expr:
    return value[tuple(map(int, np.unravel_index(number, value.ufl_shape)))] if value.ufl_shape else value
