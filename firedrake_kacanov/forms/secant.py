"""Tangents that use the flux of the last linear solve: a local secant, and the primal-dual tangent."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import firedrake
import numpy as np
import ufl
from finat.element_factory import create_element

from firedrake_kacanov.forms.assembly import assembler_of, field_sizes, integrals_of, merged_parameters, set_array
from firedrake_kacanov.forms.spaces import is_real
from firedrake_kacanov.linearization.blend import Weights, weigh_remainder
from firedrake_kacanov.linearization.derive import Linearization
from firedrake_kacanov.linearization.fluxes import couples_gradients, local_fluxes
from firedrake_kacanov.linearization.primal_dual import GradientLaw, gradient_laws

# With more points in a cell, storing a flux at each costs more than the steps that it saves.
_MOST_POINTS = 32


@dataclass(frozen=True)
class LawKinds:
    """How a law is classed by its local ratio F'/A."""

    #: A law softens where the ratio is below this.
    softening: float = 0.9
    #: A law stiffens where the ratio is above this.
    stiffening: float = 1.001


LAW = LawKinds()


class LawKind(NamedTuple):
    """What the law does anywhere on the mesh."""

    softens: bool
    stiffens: bool


class DualFluxes:
    """The primal-dual tangent's variables. They cannot be moved to another mesh or rule, so only the finest
    assembled matrix holds them; rediscretised levels and matrix-free operators take the secant in their place.
    """

    def __init__(self, problem: firedrake.NonlinearVariationalProblem, linearization: Linearization, blend: Any,
                 step: tuple[firedrake.Function, firedrake.Constant]) -> None:
        """``step`` will hold the last step's start and its delta."""
        u = self._u = problem.u_restrict
        self._step = step
        self._parameters, self._blend = problem.form_compiler_parameters, blend
        form = integrals_of(problem.F, u)
        test, trial = linearization.operator.arguments()
        self._laws = list(gradient_laws(linearization, u, test, trial, field_sizes(u)))
        elements = [space.finat_element for item in (u, *form.coefficients()) for space in item.function_space()
                    if not is_real(space)]
        self._has_composite_rule = any(element.complex.is_macrocell() for element in elements)
        self._excesses = [firedrake.Function(self._space(law, len(law.entries))) for law in self._laws]

    @cached_property
    def correction(self) -> ufl.Form:
        """blend (T - F')."""
        return ufl.Form([integral for law, excess in zip(self._laws, self._excesses, strict=True)
                         for integral in _over(law, self._blend * law.correction(excess))])

    def update(self, was_used: bool) -> np.ndarray:
        """Learn from the last step, whose weights the operator must still have. Returns the local ratios F'/A."""
        exponents = [np.zeros(0)]
        for excess, assemble in zip(self._excesses, self._assemblers, strict=True):
            if not was_used:
                excess.dat.data_wo[...] = 0
            moments = assemble().dat.data_ro
            with np.errstate(all="ignore"):
                ratios = moments[:, :-1] / moments[:, -1:]
            ratios[~np.isfinite(ratios)] = 0
            excess.dat.data_wo[...] = ratios[:, :-1].reshape(excess.dat.data_ro.shape)
            exponents.append(1 + ratios[:, -1])
        return np.concatenate(exponents)

    @cached_property
    def _assemblers(self) -> list[Callable]:
        assemblers = []
        for law, excess in zip(self._laws, self._excesses, strict=True):
            tests = firedrake.TestFunction(self._space(law, len(law.entries) + 2))
            form = ufl.Form(_over(law, law.next_excess(excess, *self._step, self._blend, tests)))
            assemblers.append(assembler_of(form, self._parameters))
        return assemblers

    def _space(self, law: GradientLaw, size: int) -> Any:
        """A Quadrature space if the rule is known and has few points; otherwise, and for P1, DG0.

        Firedrake has no Quadrature space on unstructured hexahedra.
        """
        mesh = self._u.function_space().mesh().unique()
        rules = [merged_parameters(self._parameters) | measure.metadata() for measure in law.measures]
        degree, scheme = rules[0].get("quadrature_degree"), rules[0].get("quadrature_rule", "default")
        is_linear = mesh.ufl_cell().is_simplex and self._u.ufl_element().embedded_superdegree == 1
        is_known = isinstance(degree, int) and isinstance(scheme, str) and all(rule == rules[0] for rule in rules)
        if is_known and not (is_linear or self._has_composite_rule or mesh.ufl_cell() == ufl.hexahedron):
            element = firedrake.FiniteElement("Quadrature", mesh.ufl_cell(), degree,
                                              quad_scheme="default" if scheme == "auto" else scheme)
            if create_element(element).space_dimension() <= _MOST_POINTS:
                return firedrake.VectorFunctionSpace(mesh, element, dim=size)
        return firedrake.VectorFunctionSpace(mesh, "DG", 0, dim=size)


class LocalSecant:
    """The field w for which A + w (F' - A) is the law's secant from its present flux to the flux q.

    q = mu g + T dg is the flux of the last linear solve, with the operator T. It is in equilibrium with the load,
    so it is usually nearer the true flux than mu g is. The two agree at the solution, where w = 1.
    """

    def __init__(self, problem: firedrake.NonlinearVariationalProblem, linearization: Linearization,
                 weights: Weights) -> None:
        self._problem, self._linearization, self._weights = problem, linearization, weights
        self._u = u = problem.u_restrict
        self._mesh = u.function_space().mesh().unique()
        # Continuous, so that it has a value on facets and injects to any coarser level.
        self.field = firedrake.Function(firedrake.FunctionSpace(self._mesh, "CG", 1))
        #: F' - A with its weights and the field.
        self.remainder = linearization.remainder(lambda integrand: weigh_remainder(integrand, u, weights, self.field))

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
        return DualFluxes(self._problem, self._linearization, self._weights.blend, self._step)

    @cached_property
    def primal_dual_remainder(self) -> ufl.Form:
        """T - A, where T is the secant if the law stiffens and the primal-dual tangent if it softens."""
        return self.dual.correction + self._linearization.remainder(
            lambda integrand: weigh_remainder(integrand, self._u, self._weights, self.field, scales_soft=False))

    @cached_property
    def _step(self) -> tuple[firedrake.Function, firedrake.Constant]:
        return firedrake.Function(self._u.function_space()), firedrake.Constant(1.0)

    @cached_property
    def _assemble_fluxes(self) -> Callable[[], firedrake.Cofunction]:
        hats = firedrake.TestFunction(firedrake.VectorFunctionSpace(self._mesh, "CG", 1, dim=3))
        form = local_fluxes(self._linearization, self.remainder, self._u, *self._step, hats)
        return assembler_of(form, self._problem.form_compiler_parameters)


@dataclass(frozen=True)
class SecantLimits:
    """Where the secant is cut off."""

    #: The most by which the secant may exceed F'.
    stiffest: float = 5.0
    #: A law whose exponent is this close to one keeps its tangent.
    nearly_linear: float = 1e-3


SECANT = SecantLimits()


def secant_weight(ratio: np.ndarray, exponent: np.ndarray) -> np.ndarray:
    """The w for which A + w (F' - A) is the secant from a flux to ``ratio`` times that flux.

    The law is taken for a power of the gradient, with the local ``exponent`` F'/A. The secant is
    kept no softer than the softer of A and F'. Where the inputs say nothing, w is one.
    """
    with np.errstate(all="ignore"):
        ratio, exponent = np.clip(ratio, 1e-9, 1e9), np.maximum(exponent, 1e-6)
        secant = (ratio - 1) / np.expm1(np.log(ratio) / exponent)
        secant = np.clip(secant, np.minimum(exponent, 1), np.where(exponent > 1, SECANT.stiffest * exponent, 1))
        weight = (secant - 1) / (exponent - 1)
    return np.where(np.isfinite(weight) & (abs(exponent - 1) > SECANT.nearly_linear), weight, 1.0)


def _over(law: GradientLaw, integrand: ufl.classes.Expr) -> list[ufl.Integral]:
    return [measure.reconstruct(integrand=measure.integrand() * integrand) for measure in law.measures]
