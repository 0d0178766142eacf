"""A field that turns the operator's tangent into a secant."""

from collections.abc import Callable
from functools import cached_property

import firedrake
import numpy as np
import ufl
from firedrake.assemble import get_assembler

from firedrake_kacanov.linearization.blend import Weights, weigh_remainder
from firedrake_kacanov.linearization.derive import Linearization
from firedrake_kacanov.linearization.fluxes import couples_gradients, local_fluxes
from firedrake_kacanov.linearization.secant import secant_weight


class LocalSecant:
    """Scales F' - A so that each place heads for the flux that the last linear solve balanced.

    That flux carries the load, and so is nearer the truth than the law's flux at the iterate.
    The two agree at the solution, where the field is one and the step is Newton's.
    """

    def __init__(self, u: firedrake.Function, known: Linearization, weights: Weights, parameters: dict | None) -> None:
        self._u, self._known, self._parameters = u, known, parameters
        self._mesh = u.function_space().mesh().unique()
        # Continuous, so that it has a value on facets and injects to any coarser level.
        self.field = firedrake.Function(firedrake.FunctionSpace(self._mesh, "CG", 1))
        self._delta = firedrake.Constant(1.0)
        #: F' - A with its weights and the field.
        self.remainder = known.remainder(lambda integrand: weigh_remainder(integrand, u, weights, self.field))

    @staticmethod
    def suits(u: firedrake.Function, remainder: ufl.Form) -> bool:
        """Whether the law depends on a gradient, on one mesh."""
        return len({*u.function_space().mesh(), *remainder.ufl_domains()}) == 1 and couples_gradients(remainder)

    def update(self, start: np.ndarray, delta: float) -> None:
        """Learn from the step from ``start`` to u. The operator's weights must still be that step's."""
        with self._earlier.dat.vec_wo as vector:
            vector.array_w[:] = start
        self._delta.assign(delta)
        flux, remainder, excess = self._assemble_fluxes().dat.data_ro.T
        with np.errstate(all="ignore"):
            self.field.dat.data_wo[:] = secant_weight(1 - excess / flux, 1 + remainder / flux)

    @cached_property
    def _earlier(self) -> firedrake.Function:
        return firedrake.Function(self._u.function_space())

    @cached_property
    def _assemble_fluxes(self) -> Callable[[], firedrake.Cofunction]:
        hats = firedrake.TestFunction(firedrake.VectorFunctionSpace(self._mesh, "CG", 1, dim=3))
        form = local_fluxes(self._known, self.remainder, self._u, self._earlier, self._delta, hats)
        return get_assembler(form, form_compiler_parameters=self._parameters).assemble
