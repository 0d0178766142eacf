"""A field that turns the operator's tangent into a secant."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import firedrake
import numpy as np
import ufl

from firedrake_kacanov.adapter.arrays import set_array
from firedrake_kacanov.adapter.operator.dual import DualFluxes
from firedrake_kacanov.adapter.problem.forms import assembler_of
from firedrake_kacanov.linearization.blend import Weights, weigh_remainder
from firedrake_kacanov.linearization.derive import Linearization
from firedrake_kacanov.linearization.fluxes import couples_gradients, local_fluxes
from firedrake_kacanov.linearization.secant import secant_weight


@dataclass(frozen=True)
class LawKinds:
    """How a law is classed by its local ratio F'/A."""

    #: It softens where the ratio is below this.
    softening: float = 0.9
    #: It stiffens where the ratio is above this.
    stiffening: float = 1.001


LAW = LawKinds()


class LawKind(NamedTuple):
    """What the law does anywhere on the mesh."""

    softens: bool
    stiffens: bool


class LocalSecant:
    """The field w for which A + w (F' - A) is the law's secant from its present flux to the flux q.

    q = mu g + T dg is the flux of the last linear solve, with the operator T. It is in equilibrium with the load,
    so it is usually nearer the true flux than mu g is. The two agree at the solution, where w = 1.
    """

    def __init__(self, problem: firedrake.NonlinearVariationalProblem, known: Linearization, weights: Weights) -> None:
        self._problem, self._known, self._weights = problem, known, weights
        self._u = u = problem.u_restrict
        self._mesh = u.function_space().mesh().unique()
        # Continuous, so that it has a value on facets and injects to any coarser level.
        self.field = firedrake.Function(firedrake.FunctionSpace(self._mesh, "CG", 1))
        #: F' - A with its weights and the field.
        self.remainder = known.remainder(lambda integrand: weigh_remainder(integrand, u, weights, self.field))

    @staticmethod
    def suits(u: firedrake.Function, remainder: ufl.Form) -> bool:
        """Whether the law depends on a gradient, on one mesh."""
        return len({*u.function_space().mesh(), *remainder.ufl_domains()}) == 1 and couples_gradients(remainder)

    def note(self, start: np.ndarray, delta: float) -> None:
        """Take the step from ``start`` to u. The operator's weights must stay that step's until it is learnt from."""
        set_array(self._step[0], start)
        self._step[1].assign(delta)

    def switch_off(self) -> None:
        """Leave the tangent as it is everywhere."""
        self.field.dat.data_wo[:] = 1

    def update(self) -> LawKind:
        """Fit the field to that step."""
        flux, remainder, excess = self._assemble_fluxes().dat.data_ro.T
        with np.errstate(all="ignore"):
            exponent = 1 + remainder / flux
            self.field.dat.data_wo[:] = secant_weight(1 - excess / flux, exponent)
        return self._kind(exponent)

    def update_dual(self, was_used: bool) -> LawKind:
        return self._kind(self.dual.update(was_used))

    def _kind(self, exponent: np.ndarray) -> LawKind:
        counts = np.array([(exponent < LAW.softening).sum(), (exponent > LAW.stiffening).sum()])
        return LawKind(*map(bool, self._u.comm.allreduce(counts)))

    @cached_property
    def dual(self) -> DualFluxes:
        return DualFluxes(self._problem, self._known, self._weights.blend, self._step)

    @cached_property
    def primal_dual_remainder(self) -> ufl.Form:
        """The same as ``remainder`` where the law stiffens, and the primal-dual tangent's where it softens."""
        return self.dual.correction + self._known.remainder(
            lambda integrand: weigh_remainder(integrand, self._u, self._weights, self.field, scales_soft=False))

    @cached_property
    def _step(self) -> tuple[firedrake.Function, firedrake.Constant]:
        return firedrake.Function(self._u.function_space()), firedrake.Constant(1.0)

    @cached_property
    def _assemble_fluxes(self) -> Callable[[], firedrake.Cofunction]:
        hats = firedrake.TestFunction(firedrake.VectorFunctionSpace(self._mesh, "CG", 1, dim=3))
        form = local_fluxes(self._known, self.remainder, self._u, *self._step, hats)
        return assembler_of(form, self._problem.form_compiler_parameters)
