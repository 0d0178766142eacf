"""Whether F is monotone from point to point, so that it has no second root (Zeidler, Nonlinear Functional Analysis
and its Applications II/B, 25.3):

    (flux(a) - flux(b)) . (a - b) >= 0    at each quadrature point,

for the fluxes of the gradients, for the affine terms in the values, and for each other term in the values apart.

Samples can straddle two wells. So the form must show that each of those other terms only rises or only falls with u,
and the samples then tell which. A law in the gradient is judged by the samples alone, so they are short and dense: each
cell takes its own, at a random place on the line through two states.
"""

import math
from collections import defaultdict
from collections.abc import Callable
from functools import cached_property

import firedrake
import numpy as np
import ufl
from firedrake.assemble import get_assembler

from firedrake_kacanov.forms.assembly import Parameters, set_array
from firedrake_kacanov.linearization.derive import Linearization, slot_of
from firedrake_kacanov.linearization.suspects import is_monotone_law, summands

# The range and the length of the samples, as fractions of the way from one given state to the other.
_RANGE, _LENGTH = (-1.0, 2.0), 0.02
# The least number of samples over all cells.
_SAMPLES = 1000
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
            for _ in range(math.ceil(_SAMPLES / min(place.function_space().dim() for place in self._places.values()))):
                for place in self._places.values():
                    place.dat.data_wo[:] = random.uniform(*_RANGE, len(place.dat.data_ro))
                if self._violations():
                    return False
            return True

        if not (self._linearization.suggests_energy and self.has_monotone_reactions):
            return False
        random = np.random.default_rng([0, self._u.comm.rank])
        for state, entries in zip(self._states, (start, end - start), strict=True):
            set_array(state, entries)
        return any(map(is_monotone, (1.0, -1.0)))

    @cached_property
    def has_monotone_reactions(self) -> bool:
        """Whether each nonlinear term in the values is a monotone function of its own field alone."""
        return all(term.affine or (term.slots == {slot_of(test)} and is_monotone_law(term))
                   for _, fluxes in self._linearization.fluxes for test, flux in fluxes.items()
                   if not slot_of(test).directions for term in summands(flux))

    @cached_property
    def _states(self) -> tuple[firedrake.Function, firedrake.Function]:
        return firedrake.Function(self._u.function_space()), firedrake.Function(self._u.function_space())

    @cached_property
    def _places(self) -> dict[ufl.Mesh, firedrake.Function]:
        """Each cell's place on the line."""
        meshes = dict.fromkeys(measure.ufl_domain() for measure, _ in self._linearization.fluxes)
        return {mesh: firedrake.Function(firedrake.FunctionSpace(mesh, "DG", 0)) for mesh in meshes}

    @cached_property
    def _violations(self) -> Callable[[], float]:
        """The measure of the points at which the inequality fails."""
        write, (start, way), integrals = self._linearization.expression, self._states, []
        test = self._linearization.operator.arguments()[0]
        for measure, fluxes in self._linearization.fluxes:
            b = start + self._places[measure.ufl_domain()] * way
            works: dict[object, ufl.classes.Expr] = defaultdict(ufl.classes.Zero)
            for node, flux in fluxes.items():
                order = len(slot_of(node).directions)
                for term in [flux] if order else summands(flux):
                    works[order if order or term.affine else term] += write(term) * write(node) if term.slots else 0
            for work in works.values():
                first, second = (self._sign * ufl.replace(work, {self._u: state, test: way})
                                 for state in (b + _LENGTH * way, b))
                falls = first - second < -_ROUNDING * (abs(first) + abs(second))
                integrals.append(measure.reconstruct(integrand=ufl.conditional(falls, 1.0, 0.0)))
        return get_assembler(ufl.Form(integrals), form_compiler_parameters=self._parameters).assemble
