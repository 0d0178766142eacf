"""Tell the preconditioners that read the operator's form which unknowns are held at a bound."""

from functools import cached_property

import firedrake
import numpy as np
import ufl

from firedrake_kacanov.adapter.arrays import array_of, set_array
from firedrake_kacanov.adapter.problem.supports import diagonal_of, integral_over, is_real


class Penalty:
    """The term c^2 w v dx, where c is zero but at the held unknowns, and there makes it as stiff as the operator.

    c is a Function, so rediscretised multigrid levels and the blocks of a field split inherit it.
    """

    def __init__(self, u: firedrake.Function) -> None:
        self.field = firedrake.Function(u.function_space())

    @cached_property
    def form(self) -> ufl.Form:
        space, form = self.field.function_space(), ufl.Form([])
        whole = self.field, firedrake.TrialFunction(space), firedrake.TestFunction(space)
        fields = [firedrake.split(item) if len(space) > 1 else [item] for item in whole]
        for part, c, w, v in zip(space, *fields, strict=True):
            if not is_real(part):
                form += integral_over(part, sum(c[i] ** 2 * w[i] * v[i] for i in np.ndindex(c.ufl_shape)))
        return form

    def hold(self, stiffness: np.ndarray) -> None:
        """Add about ``stiffness`` to the operator's diagonal."""
        set_array(self.field, np.sqrt(stiffness / self._masses))

    @cached_property
    def _masses(self) -> np.ndarray:
        masses = firedrake.Function(self.field.function_space()).assign(1)
        for part in masses.subfunctions:
            space = part.function_space().collapse()
            if not is_real(space):
                mass = integral_over(space, ufl.inner(firedrake.TrialFunction(space), firedrake.TestFunction(space)))
                set_array(part, diagonal_of(mass))
        return array_of(masses)
