"""The flux of each softening law, kept at the quadrature points from step to step."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import firedrake
import numpy as np
import ufl
from finat.element_factory import create_element

from firedrake_kacanov.adapter.problem.forms import assembler_of, field_sizes, integrals_of, merged_parameters
from firedrake_kacanov.adapter.problem.supports import is_real
from firedrake_kacanov.linearization.derive import Linearization
from firedrake_kacanov.linearization.primal_dual import GradientLaw, gradient_laws

# With more points in a cell, storing a flux at each costs more than the steps that it saves.
_MOST_POINTS = 32


class DualFluxes:
    """The primal-dual tangent's variables. They cannot be moved to another mesh or rule, so only the finest
    assembled matrix holds them; rediscretised levels and matrix-free operators take the secant in their place.
    """

    def __init__(self, problem: firedrake.NonlinearVariationalProblem, known: Linearization, blend: Any,
                 step: tuple[firedrake.Function, firedrake.Constant]) -> None:
        """``step`` will hold the last step's start and its delta."""
        u = self._u = problem.u_restrict
        self._step = step
        self._parameters, self._blend = problem.form_compiler_parameters, blend
        form = integrals_of(problem.F, u)
        test, trial = known.operator.arguments()
        self._laws = list(gradient_laws(known, u, test, trial, field_sizes(u)))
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
        """Values at the quadrature points; or one a cell, if that is as good or the points are many or unknown."""
        mesh = self._u.function_space().mesh().unique()
        rules = [merged_parameters(self._parameters) | measure.metadata() for measure in law.measures]
        degree, scheme = rules[0].get("quadrature_degree"), rules[0].get("quadrature_rule", "default")
        is_linear = mesh.ufl_cell().is_simplex and self._u.ufl_element().embedded_superdegree == 1
        is_known = isinstance(degree, int) and isinstance(scheme, str) and all(rule == rules[0] for rule in rules)
        if is_known and not (is_linear or self._has_composite_rule):
            element = firedrake.FiniteElement("Quadrature", mesh.ufl_cell(), degree,
                                              quad_scheme="default" if scheme == "auto" else scheme)
            if create_element(element).space_dimension() <= _MOST_POINTS:
                return firedrake.VectorFunctionSpace(mesh, element, dim=size)
        return firedrake.VectorFunctionSpace(mesh, "DG", 0, dim=size)


def _over(law: GradientLaw, integrand: ufl.classes.Expr) -> list[ufl.Integral]:
    return [measure.reconstruct(integrand=measure.integrand() * integrand) for measure in law.measures]
