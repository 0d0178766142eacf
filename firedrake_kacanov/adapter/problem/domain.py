"""Whether a step crosses a pole of the law, or raises an exponent far, at any of F's own quadrature points."""

from collections.abc import Callable
from functools import cached_property

import firedrake
import numpy as np
import ufl
from firedrake.assemble import get_assembler

from firedrake_kacanov.adapter.arrays import set_array
from firedrake_kacanov.adapter.problem.forms import Parameters
from firedrake_kacanov.linearization.derive import Linearization


class Domain:
    """Each question is one functional, compiled when it is first asked, and none if the form has no such limit."""

    def __init__(self, known: Linearization, u: firedrake.Function, parameters: Parameters) -> None:
        self._known, self._u, self._parameters = known, u, parameters
        self._limit = firedrake.Constant(0.0)

    @property
    def has_exponential_coefficient(self) -> bool:
        return self._known.has_exponential_coefficient

    def nears_a_pole(self, start: np.ndarray, end: np.ndarray, share: float = 0.0) -> bool:
        """Whether some denominator, or a cell's volume, is left with under ``share`` of its value."""
        return bool(self._known.poles) and self._happens(self._count_near_poles, start, end, share)

    def moves_an_exponent(self, start: np.ndarray, end: np.ndarray, change: float) -> bool:
        return bool(self._known.exponents) and self._happens(self._count_far_exponents, start, end, change)

    def _happens(self, count: Callable[[], float], start: np.ndarray, end: np.ndarray, limit: float) -> bool:
        for state, values in zip(self._states, (start, end), strict=True):
            set_array(state, values)
        self._limit.assign(limit)
        return count() > 0

    @cached_property
    def _states(self) -> tuple[firedrake.Function, firedrake.Function]:
        return firedrake.Function(self._u.function_space()), firedrake.Function(self._u.function_space())

    @cached_property
    def _count_near_poles(self) -> Callable[[], float]:
        return self._counter(self._known.poles, lambda old, new: new * ufl.sign(old) < self._limit * abs(old))

    @cached_property
    def _count_far_exponents(self) -> Callable[[], float]:
        return self._counter(self._known.exponents, lambda old, new: abs(new - old) > self._limit)

    def _counter(self, quantities: list[tuple[ufl.Integral, ufl.classes.Expr]],
                 happens: Callable[..., ufl.classes.Condition]) -> Callable[[], float]:
        """A function that gives the measure of the points at which it ``happens`` to a quantity's two values."""
        form = ufl.Form([
            measure.reconstruct(integrand=ufl.conditional(
                happens(*(ufl.replace(quantity, {self._u: state}) for state in self._states)), 1.0, 0.0))
            for measure, quantity in quantities])
        return get_assembler(form, form_compiler_parameters=self._parameters).assemble
