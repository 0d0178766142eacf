"""The user's equations and data, to be tried at any state."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import firedrake
import numpy as np
import ufl
from firedrake.assemble import get_assembler
from mpi4py import MPI

from firedrake_kacanov.backend.user import UserProblem
from firedrake_kacanov.core.vectors import Vectors
from firedrake_kacanov.diagnosis.pieces import pieces
from firedrake_kacanov.forms.assembly import Parameters, array_of, assembler_of, data_of, linearization_of, set_array
from firedrake_kacanov.forms.names import extent, field_name, text_of
from firedrake_kacanov.forms.spaces import Motion, motions
from firedrake_kacanov.linearization.derive import Linearization
from firedrake_kacanov.linearization.error import LinearizationError
from firedrake_kacanov.linearization.graph import Node

# Each pass keeps only the points beyond every cell's mean, so few are needed.
_PASSES = 12


class Samples:
    """Integrals over each cell, or over its facets, with the rule of ``measure``."""

    def __init__(self, measure: ufl.Integral, parameters: Parameters) -> None:
        self._measure, self._parameters = measure, parameters
        self.space = firedrake.FunctionSpace(measure.ufl_domain(), "DG", 0)

    def integrator(self, value: ufl.classes.Expr) -> Callable[[], np.ndarray]:
        test = firedrake.TestFunction(self.space)
        weight = test("+") + test("-") if self._measure.integral_type().startswith("interior_facet") else test
        assemble = assembler_of(ufl.Form([self._measure.reconstruct(integrand=value * weight)]), self._parameters)
        return lambda: array_of(assemble())

    def range_of(self, value: ufl.classes.Expr) -> tuple[float, float]:
        """The least and the greatest value. Kernels only add, so this takes means beyond a moving threshold."""
        settings = firedrake.Constant(np.zeros(4))
        sign, threshold, slope, offset = (settings[i] for i in range(4))
        integrate = self.integrator(ufl.conditional(sign * value < threshold, slope * value + offset, 0.0))

        def least(sign: float) -> float:
            best = np.finfo(float).max / 2
            for _ in range(_PASSES):
                settings.assign([sign, best - 1e-9 * abs(best), sign, 0.0])
                sums = integrate()
                settings.assign([sign, best - 1e-9 * abs(best), 0.0, 1.0])
                sizes = integrate()
                mean = self.space.comm.allreduce((sums[sizes > 0] / sizes[sizes > 0]).min(initial=np.inf), MPI.MIN)
                if not mean < best:
                    break
                best = mean
            return float(best)

        return least(1.0) + 0.0, -least(-1.0) + 0.0


class Model:
    """The user's form alone: no callback runs, and the SNES counts nothing. Every method is collective.

    ``imbalance`` is the part of the load that the solve leaves out, and so cannot be why it failed.
    """

    def __init__(self, problem: UserProblem, vectors: Vectors, imbalance: np.ndarray | float) -> None:
        self.vectors, self.fields, self._user, self._imbalance = vectors, problem.fields, problem, imbalance
        self._problem, self._u = problem.posed, problem.u
        self._parameters = problem.context.fcp
        #: Whether the form is all that there is to the residual.
        self.is_whole = problem.is_its_form
        self.has_nullspace = problem.nullspaces["nullspace"] is not None

    @contextmanager
    def keeping_state(self) -> Iterator[None]:
        x = array_of(self._u)
        try:
            with np.errstate(all="ignore"):
                yield
        finally:
            self.set_state(x)

    def set_state(self, x: np.ndarray) -> None:
        self._user.set_state(x)

    def with_boundary_values(self, x: np.ndarray) -> np.ndarray:
        return np.where(self.fields.free, x, self._user.boundary_values())

    def boundary_sizes(self) -> np.ndarray:
        return self._user.boundary_sizes()

    def residual(self, x: np.ndarray) -> np.ndarray:
        self.set_state(x)
        return self._assemble()

    def residual_with_zeros_filled(self, datum: Any) -> Callable[[np.ndarray], np.ndarray]:
        """F for a copy of ``datum`` that has one in place of zero."""
        if isinstance(datum, firedrake.Constant):
            filled = firedrake.Constant(np.where(datum.values() == 0, 1, datum.values()).reshape(datum.ufl_shape))
        else:
            set_array(filled := datum.copy(deepcopy=True), np.where(array_of(datum) == 0, 1, array_of(datum)))
        assemble = self._assembler(ufl.replace(self._problem.F, {datum: filled}))

        def residual(x: np.ndarray) -> np.ndarray:
            self.set_state(x)
            return assemble()

        return residual

    def part_of_residual(self, terms: list[tuple[ufl.Integral, Node, Node]]) -> Callable[[], np.ndarray]:
        """These terms of F, at the present state."""
        assert self.linearization
        write = self.linearization.expression
        form = ufl.Form([measure.reconstruct(integrand=write(term) * write(test)) for measure, test, term in terms])
        assemble = assembler_of(form, self._parameters)
        return lambda: array_of(assemble())

    @cached_property
    def linearization(self) -> Linearization | None:
        """F's linearization; None if F cannot be written out in scalars."""
        try:
            return linearization_of(self._problem.F, self._u, self._problem.form_compiler_parameters)
        except LinearizationError:
            return None

    @cached_property
    def motions(self) -> list[Motion]:
        """The constants and rigid motions of each field, on each connected piece of the mesh."""
        parts = [[(mask, extent(field.function_space(), mask)) for mask in pieces(field.function_space())]
                 for field in self._u.subfunctions]
        found = list[Motion]()
        for whole in motions(self._u.function_space()):
            found += [whole._replace(entries=whole.entries * mask, place=place)
                      for mask, place in parts[whole.field]] or [whole]
        return found

    @property
    def data(self) -> list[Any]:
        """The Functions and Constants of F, other than the unknown."""
        return [datum for datum in data_of(self._problem.F) if datum is not self._u]

    def values_of(self, datum: Any) -> np.ndarray:
        return datum.values() if isinstance(datum, firedrake.Constant) else array_of(datum)

    def space_of(self, datum: Any) -> Any:
        """The space of a datum's values; None for a Constant."""
        space = datum.function_space()
        return space.dual() if isinstance(datum, firedrake.Cofunction) else space

    def boundary_values(self) -> Iterator[tuple[str, np.ndarray]]:
        """For each Dirichlet condition, its part of the boundary and a vector with its values."""
        for bc in self._problem.dirichlet_bcs():
            bc.apply(values := firedrake.Function(self._u.function_space()))
            yield ", ".join(map(repr, bc.sub_domain)), array_of(values)

    def samples(self, measure: ufl.Integral) -> Samples:
        return Samples(measure, self._parameters)

    def function(self, entries: np.ndarray, name: str, space: Any = None) -> firedrake.Function:
        """For plotting; in the unknown's space unless another is given."""
        set_array(function := firedrake.Function(space or self._u.function_space(), name=name), entries)
        return function

    def field_name(self, number: int) -> str:
        return field_name(self._u, number)

    def text_of(self, node: Node) -> str:
        assert self.linearization
        return text_of(node, self.linearization, self._u)

    def extent(self, number: int, mask: np.ndarray) -> str:
        return extent(self._u.subfunctions[number].function_space(), mask[self.fields.slices[number]])

    @cached_property
    def _assemble(self) -> Callable[[], np.ndarray]:
        return self._assembler(self._problem.F)

    def _assembler(self, F: ufl.BaseForm) -> Callable[[], np.ndarray]:
        assembler = get_assembler(F, bcs=self._user.context.bcs_F, form_compiler_parameters=self._parameters)
        result = firedrake.Cofunction(self._u.function_space().dual())
        return lambda: array_of(assembler.assemble(tensor=result)) - self._imbalance


