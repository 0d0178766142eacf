"""The user's equations and data, to be tried at any state."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import firedrake
import numpy as np
import ufl
from firedrake.assemble import get_assembler
from ufl.algorithms.analysis import extract_type

from firedrake_kacanov.adapter.arrays import array_of, set_array
from firedrake_kacanov.adapter.diagnosis import location, names
from firedrake_kacanov.adapter.diagnosis.motions import Motion, motions
from firedrake_kacanov.adapter.diagnosis.samples import Samples
from firedrake_kacanov.adapter.problem.forms import assembler_of, linearization_of
from firedrake_kacanov.adapter.problem.user import UserProblem
from firedrake_kacanov.adapter.vectors import Vectors
from firedrake_kacanov.linearization.derive import Linearization
from firedrake_kacanov.linearization.error import LinearizationError
from firedrake_kacanov.linearization.graph import Node


def data_of(F: ufl.BaseForm) -> list[Any]:
    """The Functions, Cofunctions and Constants in F."""
    constants = F.constants() if isinstance(F, firedrake.slate.TensorBase) else extract_type(F, firedrake.Constant)
    return [*F.coefficients(), *sorted(constants, key=lambda constant: constant.count())]


class Model:
    """It assembles the form alone: no callback runs, and the SNES counts nothing. Every method is collective."""

    def __init__(self, problem: UserProblem, vectors: Vectors) -> None:
        self.vectors, self.fields, self._user = vectors, problem.fields, problem
        self._problem, self._u = problem.context._problem, problem.context._x
        self._parameters = problem.context.fcp
        #: Whether the form is all that there is to the residual.
        self.is_whole = problem.is_its_form
        self.has_nullspace = problem.context._nullspace is not None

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
        assert (known := self.known)
        assemble = assembler_of(ufl.Form([measure.reconstruct(integrand=known.expression(term) * known.expression(test))
                                          for measure, test, term in terms]), self._parameters)
        return lambda: array_of(assemble())

    @cached_property
    def known(self) -> Linearization | None:
        """None if F cannot be written out in scalars."""
        try:
            return linearization_of(self._problem.F, self._u, self._problem.form_compiler_parameters)
        except LinearizationError:
            return None

    @cached_property
    def motions(self) -> list[Motion]:
        return motions(self._u.function_space())

    @property
    def data(self) -> list[Any]:
        """Those of F, other than the unknown."""
        return [datum for datum in data_of(self._problem.F) if datum is not self._u]

    def values_of(self, datum: Any) -> np.ndarray:
        return datum.values() if isinstance(datum, firedrake.Constant) else array_of(datum)

    def space_of(self, datum: Any) -> Any:
        """None for a Constant."""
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
        return names.field_name(self._u, number)

    def text_of(self, node: Node) -> str:
        return names.text_of(node, self._u)

    def extent(self, number: int, mask: np.ndarray) -> str:
        return location.extent(self._u.subfunctions[number].function_space(), mask[self.fields.slices[number]])

    @cached_property
    def _assemble(self) -> Callable[[], np.ndarray]:
        return self._assembler(self._problem.F)

    def _assembler(self, F: ufl.BaseForm) -> Callable[[], np.ndarray]:
        assembler = get_assembler(F, bcs=self._user.context.bcs_F, form_compiler_parameters=self._parameters)
        result = firedrake.Cofunction(self._u.function_space().dual())
        return lambda: array_of(assembler.assemble(tensor=result))
