"""Whether a diffusion coefficient k(u) changes sign within the values that a field takes, as a fit does past its range.

A field is continuous, so it takes every value between its extremes and its boundary values. The test finds two such
values, at which k is positive in every cell and negative in every cell. So data of either sign are no fault.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import firedrake
import numpy as np
import ufl
from mpi4py import MPI

from firedrake_kacanov.forms.assembly import Parameters, array_of, assembler_of
from firedrake_kacanov.linearization.blend import derivatives_used
from firedrake_kacanov.linearization.coefficients import Conductivity, conductivities, penalties
from firedrake_kacanov.linearization.derive import Linearization


@dataclass(frozen=True)
class ConductivityLimits:
    """The values at which k is tested."""

    #: This fraction of the range is left out at each end, as a discrete solution may undershoot.
    margin: float = 0.1
    #: The number of values in the rest.
    levels: int = 17


CONDUCTIVITY = ConductivityLimits()


class SignChange(NamedTuple):
    """The coefficient in ``equation`` has opposite signs at two values of ``field``, which spans ``extremes``."""

    equation: int
    field: int
    values: tuple[float, float]
    extremes: tuple[float, float]


class Conductivities:
    """Every test is at the state that ``u`` holds. A form that shows its coefficients' signs takes no kernel."""

    def __init__(self, linearization: Linearization, u: firedrake.Function, parameters: Parameters) -> None:
        self._linearization, self._u, self._parameters = linearization, u, parameters
        self._laws = list(conductivities(linearization))
        self._penalties = list(penalties(linearization)) if self._laws else []
        # The integrands see u * scale + level, so that one field can be made uniform in any element.
        self._scale = firedrake.Constant(np.ones((1, *u.ufl_shape)))
        self._level = firedrake.Constant(np.zeros((1, *u.ufl_shape)))
        self._integrals = cache(self._integrator)

    def sign_change(self, known: np.ndarray, is_root: bool) -> SignChange | None:
        """Within the ``known`` entries of u, and the values that Nitsche's terms impose."""
        for law in self._laws:
            self._make_uniform(None)
            if is_root and not self._penalties and self._sign(law):
                continue
            offset = 0
            for field, part in enumerate(self._u.subfunctions):
                values = array_of(part)
                own, offset = values[known[offset:offset + len(values)]], offset + len(values)
                if field in self._linearization.scalars and (change := self._in_field(law, field, own)):
                    return change
        return None

    def _in_field(self, law: Conductivity, field: int, values: np.ndarray) -> SignChange | None:
        values, comm = np.append(values, self._imposed(field)), self._u.comm
        low = comm.allreduce(values.min(initial=np.inf), MPI.MIN)
        high = comm.allreduce(values.max(initial=-np.inf), MPI.MAX)
        if not (low < high and np.isfinite(high - low)):
            return None
        last, margin = None, CONDUCTIVITY.margin * (high - low)
        for level in np.linspace(low + margin, high - margin, CONDUCTIVITY.levels):
            self._make_uniform(field, level)
            if sign := self._sign(law):
                if last and last[0] != sign:
                    return SignChange(law.field, field, (last[1], level), (low, high))
                last = sign, level
        return None

    def _sign(self, law: Conductivity) -> int:
        """The sign that the coefficient has at all quadrature points, or else zero."""
        sides = (ufl.conditional(law.value > 0, 0.0, 1.0), ufl.conditional(law.value < 0, 0.0, 1.0))
        not_positive, not_negative = self._u.comm.allreduce(self._integrals(law.measure, sides)().sum(axis=0))
        return bool(not_negative) - bool(not_positive)

    def _imposed(self, field: int) -> np.ndarray:
        """The mean of g on each cell's boundary facets."""
        found = [np.zeros(0)]
        for penalty in (penalty for penalty in self._penalties if penalty.field == field):
            self._make_uniform(field, level := self._u.subfunctions[field].dat.norm or 1.0)
            flux, slope = self._integrals(penalty.measure, (penalty.flux, penalty.slope))().T
            found.append(level - flux[slope != 0] / slope[slope != 0])
        return np.concatenate(found)

    def _make_uniform(self, field: int | None, level: float = 0.0) -> None:
        is_uniform = np.zeros(self._scale.ufl_shape)
        if field is not None:
            is_uniform.flat[sum(self._linearization.field_sizes[:field])] = 1
        self._scale.assign(1 - is_uniform)
        self._level.assign(level * is_uniform)

    def _integrator(self, measure: ufl.Integral, pair: tuple[ufl.classes.Expr, ...]) -> Callable[[], np.ndarray]:
        """A function that gives each cell's integrals of the two expressions."""
        test = firedrake.TestFunction(firedrake.VectorFunctionSpace(measure.ufl_domain(), "DG", 0, dim=2))
        form = ufl.Form([measure.reconstruct(integrand=pair[0] * test[0] + pair[1] * test[1])])
        state = ufl.elem_mult(self._scale[0, ...], self._u) + self._level[0, ...]
        # On a boundary the gradients are left out, so that the flux is the penalty's alone.
        gradients = {gradient: gradient if measure.integral_type() == "cell" else ufl.zero(gradient.ufl_shape)
                     for gradient in derivatives_used(form, self._u)[1:]}
        assemble = assembler_of(ufl.replace(form, {self._u: state, **gradients}), self._parameters)
        return lambda: assemble().dat.data_ro
