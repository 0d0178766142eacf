"""Bounds as Functions, and on another mesh."""

from numbers import Real
from typing import Any

import firedrake
import numpy as np

from firedrake_kacanov.adapter.arrays import array_of, set_array
from firedrake_kacanov.adapter.meshes.carrier import Carrier

# A bound that is this many times as large as one, and as the others of its field, stands for no bound.
_HUGE = 1e8
_ROUNDING = 1e-9
_SIGNS = (-1.0, 1.0)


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


def moved_bounds(bounds: tuple[Any, Any], space: Any, carrier: Carrier) -> tuple[Any, Any]:
    lower, upper = (_moved(bound, sign, carrier) if is_nodal(bound, space) else carrier(bound)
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


def _moved(bound: firedrake.Function, sign: float, carrier: Carrier) -> firedrake.Function:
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
    moved, is_absent = carrier.copy_of(values), carrier.copy_of(is_absent)
    for field, absent, (low, high) in zip(moved.subfunctions, is_absent.subfunctions, ranges, strict=True):
        entries = np.maximum(np.minimum(array_of(field), high), low)
        set_array(field, sign * np.where(np.abs(array_of(absent)) > _ROUNDING, np.inf, entries))
    return moved


def _range(entries: np.ndarray, comm: Any) -> tuple[float, float]:
    return comm.allreduce(entries.min(initial=np.inf), op=min), comm.allreduce(entries.max(initial=-np.inf), op=max)
