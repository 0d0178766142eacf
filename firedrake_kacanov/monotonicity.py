"""The constants of a law, by Heid and Wihler's remark on computing them."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any

import firedrake
import numpy as np
import ufl
from pyadjoint import no_annotations

from firedrake_kacanov.arguments import require

_SAMPLES = 2048
_ZOOMS = 3
_LAW = "a Python function of t, such as lambda t: 1 / (1 + t)"


class NotMonotoneWarning(UserWarning):
    """The flux mu(t) sqrt(t) falls somewhere, so the energy is not convex there."""


@dataclass(frozen=True)
class LawBounds:
    """The least and greatest slope of the flux, mu(t) + 2 t mu'(t), over a range of t."""

    #: The least slope.
    m: float
    #: The greatest slope.
    M: float
    #: The intervals of t in which that slope is negative.
    not_monotone: tuple[tuple[float, float], ...]
    #: The least value of mu, which is below m only if the range leaves out t = 0.
    least_mu: float

    @property
    def options(self) -> dict[str, float]:
        """The paper's alpha = m and L_H = 3 M, for zero boundary values and the ``h10`` norm."""
        if not (self.m > 0 and math.isfinite(self.M)):
            raise ValueError(f"The law has m = {self.m:.4g} and M = {self.M:.4g}, but the paper's constants need "
                             "0 < m and M < inf. Narrow the range of t, or leave alpha and lipschitz out.")
        return {"snes_kacanov_alpha": min(self.m, self.least_mu), "snes_kacanov_lipschitz": 3 * self.M}


@no_annotations
def law_bounds(law: Callable[[Any], Any], t_max: float, t_min: float = 0.0) -> LawBounds:
    r"""Find the extremes of the flux's slope :math:`\mu + 2 t \mu'`, and warn where it is negative.

    ``law`` is :math:`\mu`, a UFL function of :math:`t = |\nabla u|^2`.
    The range is sampled evenly and by decades, then more finely about the extremes and sign changes.
    A feature narrower than 1/2000 of the range and 2% of its own t can be missed.
    """
    require(law, Callable, "law_bounds", _LAW)
    if isinstance(law, ufl.classes.Expr):
        raise TypeError(f"law_bounds needs {_LAW}, not an expression.")
    for limit in t_min, t_max:
        require(limit, Real, "law_bounds", "numbers for t_min and t_max")
    if not 0 <= t_min < t_max < math.inf:
        raise ValueError(f"law_bounds needs 0 <= t_min < t_max < inf, not t_min = {t_min} and t_max = {t_max}.")
    evaluate = _compile(law)
    t = np.union1d(np.linspace(t_min, t_max, _SAMPLES), np.geomspace(t_min or 1e-16 * t_max, t_max, _SAMPLES))
    for zoom in range(_ZOOMS + 1):
        mu, slope = evaluate(t)
        if (undefined := np.isnan(slope) & (t > 0)).any():
            raise ValueError(f"The law or its derivative is NaN at t = {t[undefined][0]:.6g}. Narrow the range of t.")
        changes = np.flatnonzero(np.diff(slope < 0))
        if zoom < _ZOOMS:
            centres = [np.nanargmin(slope), np.nanargmax(slope), *changes]
            t = np.union1d(t, [np.linspace(t[max(i - 1, 0)], t[min(i + 1, len(t) - 1)], 65) for i in centres])

    edges = [t_min] * int(slope[0] < 0) + t[changes].tolist() + [t_max] * int(slope[-1] < 0)
    bounds = LawBounds(float(np.nanmin(slope)), float(np.nanmax(slope)),
                       tuple(zip(edges[::2], edges[1::2], strict=True)), float(np.nanmin(mu)))
    if bounds.not_monotone:
        where = " and ".join(f"{start:.4g} < t < {end:.4g}" for start, end in bounds.not_monotone)
        warnings.warn(f"The law is not monotone for {where}, where the flux's slope falls to {bounds.m:.4g}. "
                      "Solutions that reach there need not be unique.", NotMonotoneWarning, stacklevel=2)
    return bounds


def _compile(law: Callable[[Any], Any]) -> Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]:
    """mu and the flux's slope at given t, from Firedrake's own kernels."""
    mesh = firedrake.UnitIntervalMesh(_SAMPLES, comm=firedrake.COMM_SELF)
    points = firedrake.Function(firedrake.FunctionSpace(mesh, "DG", 0))
    result = firedrake.Function(firedrake.VectorFunctionSpace(mesh, "DG", 0, dim=2))
    t = ufl.variable(points)
    mu = ufl.as_ufl(law(t))
    if mu.ufl_shape or set(ufl.domain.extract_domains(mu)) - {mesh}:
        raise ValueError("law_bounds needs a scalar law of t alone. Put Constants in place of its fields.")
    # At t = 0 the second term vanishes, though mu' may not exist.
    both = ufl.as_vector([mu, mu + ufl.conditional(t > 0, 2 * t * ufl.diff(mu, t), 0)])

    def evaluate(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        chunks = []
        for start in range(0, len(values), _SAMPLES):
            chunk = values[start : start + _SAMPLES]
            points.dat.data[:] = np.resize(chunk, _SAMPLES)
            chunks.append(result.interpolate(both).dat.data_ro[: len(chunk)].copy())
        columns = np.concatenate(chunks)
        return columns[:, 0], columns[:, 1]

    return evaluate
