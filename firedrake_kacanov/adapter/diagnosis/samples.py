"""The values that a scalar in F takes at F's own quadrature points, cell by cell."""

from collections.abc import Callable

import firedrake
import numpy as np
import ufl
from mpi4py import MPI

from firedrake_kacanov.adapter.arrays import array_of
from firedrake_kacanov.adapter.problem.forms import Parameters, assembler_of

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
