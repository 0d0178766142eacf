"""Whether a step crosses a pole of the law, or raises an exponent far, at any of F's own quadrature points."""

from collections.abc import Callable
from functools import cached_property

import firedrake
import numpy as np
import ufl
from firedrake.assemble import get_assembler
from ufl.algorithms.analysis import extract_coefficients, extract_type

from firedrake_kacanov.forms.assembly import Parameters, set_array
from firedrake_kacanov.linearization.derive import Linearization

#: A cell whose volume ratio is below this is flat or inverted.
FLAT = 1e-8


class Poles:
    """Each question is one functional, compiled when it is first asked, and none if the form has no such limit."""

    def __init__(self, linearization: Linearization, u: firedrake.Function, parameters: Parameters) -> None:
        self._linearization, self._u, self._parameters = linearization, u, parameters
        self._limit = firedrake.Constant(0.0)

    @property
    def has_exponential_coefficient(self) -> bool:
        return self._linearization.has_exponential_coefficient

    @property
    def has_exponents(self) -> bool:
        return bool(self._linearization.exponents)

    @cached_property
    def in_values(self) -> list[tuple[ufl.Integral, ufl.classes.Expr]]:
        """The denominators that hold no derivative of the unknown."""
        return [(measure, pole) for measure, pole in self._linearization.poles
                if not any(self._u in extract_coefficients(grad) for grad in extract_type(pole, ufl.classes.Grad))]

    def crosses_in_values(self, start: np.ndarray, end: np.ndarray) -> bool:
        """Whether one of those denominators changes sign."""
        return self.nears_a_pole(start, end) and self._happens(self._count_near_poles_in_values, start, end, 0.0)

    def nears_a_pole(self, start: np.ndarray, end: np.ndarray, fraction: float = 0.0) -> bool:
        """Whether some denominator, or a cell's volume, is left with under ``fraction`` of its value."""
        return bool(self._linearization.poles) and self._happens(self._count_near_poles, start, end, fraction)

    def inverts_a_cell(self, x: np.ndarray) -> bool:
        return bool(self._linearization.volume_ratios) and self._happens(self._count_flat_cells, x, x, FLAT)

    def moves_an_exponent(self, start: np.ndarray, end: np.ndarray, change: float) -> bool:
        return bool(self._linearization.exponents) and self._happens(self._count_far_exponents, start, end, change)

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
        return self._counter(self._linearization.poles, self._is_near)

    @cached_property
    def _count_near_poles_in_values(self) -> Callable[[], float]:
        return self._counter(self.in_values, self._is_near)

    @cached_property
    def _count_flat_cells(self) -> Callable[[], float]:
        return self._counter(self._linearization.volume_ratios, lambda old, new: new < self._limit)

    def _is_near(self, old: ufl.classes.Expr, new: ufl.classes.Expr) -> ufl.classes.Condition:
        return new * ufl.sign(old) < self._limit * abs(old)

    @cached_property
    def _count_far_exponents(self) -> Callable[[], float]:
        return self._counter(self._linearization.exponents, lambda old, new: abs(new - old) > self._limit)

    def _counter(self, quantities: list[tuple[ufl.Integral, ufl.classes.Expr]],
                 happens: Callable[..., ufl.classes.Condition]) -> Callable[[], float]:
        """A function that gives the measure of the points at which it ``happens`` to a quantity's two values."""
        form = ufl.Form([
            measure.reconstruct(integrand=ufl.conditional(
                happens(*(ufl.replace(quantity, {self._u: state}) for state in self._states)), 1.0, 0.0))
            for measure, quantity in quantities])
        return get_assembler(form, form_compiler_parameters=self._parameters).assemble
