"""Whether F is monotone from point to point, so that it has no second root (Zeidler, Nonlinear Functional Analysis
and its Applications II/B, 25.3):

    (flux(a) - flux(b)) . (a - b) >= 0    at each quadrature point,

for the fluxes of the gradients, for the affine terms in the values, and for each other term in the values apart.

Samples can straddle two wells. So the form must show that each of those other terms only rises or only falls with u,
and the samples then tell which. A law in the gradient is judged by the samples alone.
"""

from collections import defaultdict
from collections.abc import Callable
from functools import cached_property
from itertools import pairwise

import firedrake
import numpy as np
import ufl
from firedrake.assemble import get_assembler

from firedrake_kacanov.forms.assembly import Parameters, set_array
from firedrake_kacanov.linearization.derive import Linearization, slot_of
from firedrake_kacanov.linearization.suspects import is_monotone_law, summands

# The states that are compared, as fractions of the way from one given state to the other.
_FRACTIONS = (-1.0, 0.0, 0.3, 0.6, 1.0, 2.0)
_ROUNDING = 1e-9


class Uniqueness:
    """The test is one functional, compiled when it is first needed."""

    def __init__(self, linearization: Linearization, u: firedrake.Function, parameters: Parameters) -> None:
        self._linearization, self._u, self._parameters = linearization, u, parameters
        self._sign = firedrake.Constant(1.0)

    def holds_around(self, start: np.ndarray, end: np.ndarray) -> bool:
        """Whether F or -F is monotone between and beyond two states, which have the same multipliers."""
        def is_monotone(sign: float) -> bool:
            self._sign.assign(sign)
            for pair in pairwise(_FRACTIONS):
                for state, fraction in zip(self._states, pair, strict=True):
                    set_array(state, start + fraction * (end - start))
                if self._violations():
                    return False
            return True

        can_tell = self._linearization.suggests_energy and self._has_monotone_reactions
        return can_tell and any(map(is_monotone, (1.0, -1.0)))

    @cached_property
    def _has_monotone_reactions(self) -> bool:
        """Whether each nonlinear term in the values is a monotone function of its own field alone."""
        return all(term.affine or (term.slots == {slot_of(test)} and is_monotone_law(term))
                   for _, fluxes in self._linearization.fluxes for test, flux in fluxes.items()
                   if not slot_of(test).directions for term in summands(flux))

    @cached_property
    def _states(self) -> tuple[firedrake.Function, firedrake.Function]:
        return firedrake.Function(self._u.function_space()), firedrake.Function(self._u.function_space())

    @cached_property
    def _violations(self) -> Callable[[], float]:
        """The measure of the points at which the inequality fails."""
        write, (a, b), integrals = self._linearization.expression, self._states, []
        test = self._linearization.operator.arguments()[0]
        for measure, fluxes in self._linearization.fluxes:
            works: dict[object, ufl.classes.Expr] = defaultdict(ufl.classes.Zero)
            for node, flux in fluxes.items():
                order = len(slot_of(node).directions)
                for term in [flux] if order else summands(flux):
                    works[order if order or term.affine else term] += write(term) * write(node) if term.slots else 0
            for work in works.values():
                first, second = (self._sign * ufl.replace(work, {self._u: state, test: a - b}) for state in (a, b))
                falls = first - second < -_ROUNDING * (abs(first) + abs(second))
                integrals.append(measure.reconstruct(integrand=ufl.conditional(falls, 1.0, 0.0)))
        return get_assembler(ufl.Form(integrals), form_compiler_parameters=self._parameters).assemble
