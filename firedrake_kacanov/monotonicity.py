"""The constants of a law, by Heid and Wihler's remark on computing them."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any, NamedTuple

import firedrake
import numpy as np
import ufl
from pyadjoint import no_annotations
from ufl.corealg.traversal import unique_pre_traversal

from firedrake_kacanov.arguments import require
from firedrake_kacanov.linearization.opaque import argument_of, label_of
from firedrake_kacanov.tables import tabulated

_SAMPLES = 2048
# The passes that sample more finely, and the most sign changes and jumps that each looks at.
_ZOOMS, _MOST_FEATURES = 3, 100
# An unexplained relative change of the flux is looked at if over the first, and is a jump if over the second.
_ROUNDING, _LEAST_JUMP = 1e-8, 1e-6
# The relative step of a difference quotient.
_STEP = 1e-7
_LAW = "a Python function of t, such as lambda t: 1 / (1 + t), or a table (t, mu)"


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


class LawSamples(NamedTuple):
    """A law's values, and its flux's slope."""

    t: np.ndarray
    mu: np.ndarray
    slope: np.ndarray
    #: The slope, but infinite where the flux jumps down, or up, before the next t.
    least_slope: np.ndarray
    greatest_slope: np.ndarray
    #: The t at which a table in the law has data.
    knots: np.ndarray

    @property
    def bounds(self) -> LawBounds:
        falls = np.diff(self.least_slope < 0, prepend=False, append=False)
        edges = self.t[np.minimum(np.flatnonzero(falls), len(self.t) - 1)].tolist()
        return LawBounds(float(np.nanmin(self.least_slope)), float(np.nanmax(self.greatest_slope)),
                         tuple(zip(edges[::2], edges[1::2], strict=True)), float(np.nanmin(self.mu)))


def law_bounds(law: Any, t_max: float | None = None, t_min: float = 0.0) -> LawBounds:
    r"""Find the extremes of the flux's slope :math:`\mu + 2 t \mu'`, and warn where it is negative.

    ``law`` is :math:`\mu` as a function of :math:`t = |\nabla u|^2`, in UFL or NumPy, or a table ``(t, mu)``, whose
    last t is then the default for ``t_max``. A jump of the flux has an infinite slope.
    The range is sampled evenly and by decades, then more finely about the extremes, sign changes and jumps.
    A feature narrower than 1/2000 of the range and 2% of its own t can be missed.
    """
    bounds = sampled("law_bounds", law, t_max, t_min).bounds
    if bounds.not_monotone:
        where = " and ".join(f"{start:.4g} < t < {end:.4g}" for start, end in bounds.not_monotone)
        warnings.warn(f"The law is not monotone for {where}, where the flux's slope falls to {bounds.m:.4g}. "
                      "Solutions that reach there need not be unique.", NotMonotoneWarning, stacklevel=2)
    return bounds


@no_annotations
def sampled(function: str, law: Any, t_max: float | None, t_min: float) -> LawSamples:
    """``function`` is the caller's name, for the errors."""
    if isinstance(law, tuple | list | np.ndarray) and len(law) == 2:
        law, t_max = partial(tabulated, points=law[0], values=law[1]), float(np.max(law[0])) if t_max is None else t_max
    require(law, Callable, function, _LAW)
    if isinstance(law, ufl.classes.Expr):
        raise TypeError(f"{function} needs {_LAW}, not an expression.")
    for limit in t_min, t_max:
        require(limit, Real, function, "numbers for t_min and t_max")
    assert t_max is not None
    if not 0 <= t_min < t_max < math.inf:
        raise ValueError(f"{function} needs 0 <= t_min < t_max < inf, not t_min = {t_min} and t_max = {t_max}.")
    evaluate, tables = _compiled(function, law)
    t = np.union1d(np.linspace(t_min, t_max, _SAMPLES), np.geomspace(t_min or 1e-16 * t_max, t_max, _SAMPLES))
    for zoom in range(_ZOOMS + 1):
        mu, slope, *arguments = evaluate(t)
        if (undefined := np.isnan(slope) & (t > 0)).any():
            raise ValueError(f"The law or its derivative is NaN at t = {t[undefined][0]:.6g}. Narrow the range of t.")
        jumps = _jumps(t, mu, slope)
        knots = np.concatenate([[], *(np.interp(knots, np.sort(x), t[np.argsort(x)], left=np.nan, right=np.nan)
                                      for knots, x in zip(tables, arguments, strict=True))])
        knots = knots[np.isfinite(knots)]
        if zoom < _ZOOMS:
            centres = [np.nanargmin(slope), np.nanargmax(slope), *np.flatnonzero(np.diff(slope < 0))[:_MOST_FEATURES],
                       *np.argsort(-np.abs(jumps))[:min(np.count_nonzero(jumps), _MOST_FEATURES)]]
            t = np.union1d(np.append(t, knots),
                           [np.linspace(t[max(i - 1, 0)], t[min(i + 1, len(t) - 1)], 65) for i in centres])
    is_jump = np.abs(jumps) > _LEAST_JUMP
    return LawSamples(t, mu, slope, np.where(is_jump & (jumps < 0), -np.inf, slope),
                      np.where(is_jump & (jumps > 0), np.inf, slope), knots)


def _jumps(t: np.ndarray, mu: np.ndarray, slope: np.ndarray) -> np.ndarray:
    """From each t to the next, the flux's relative change beyond ten times what the slopes at the two would give."""
    with np.errstate(all="ignore"):
        flux, widths = mu * np.sqrt(t), np.diff(np.sqrt(t))
        change, sizes = np.diff(flux), np.maximum(np.abs(flux[:-1]), np.abs(flux[1:]))
        low, high = np.minimum(slope[:-1], slope[1:]) * widths, np.maximum(slope[:-1], slope[1:]) * widths
        excess = (change - np.clip(change, low - 10 * (high - low), high + 10 * (high - low))) / sizes
    # At t = 0 a power law's slope says nothing of the first interval.
    return np.append(np.where(np.isfinite(excess) & (np.abs(excess) > _ROUNDING) & (t[:-1] > 0), excess, 0.0), 0.0)


def _compiled(function: str, law: Callable[[Any], Any]) -> tuple[Callable[[np.ndarray], np.ndarray], list]:
    """A function that gives mu, the flux's slope and each table's argument at given t, and those tables' knots."""
    mesh = firedrake.UnitIntervalMesh(_SAMPLES, comm=firedrake.COMM_SELF)
    points = firedrake.Function(firedrake.FunctionSpace(mesh, "DG", 0))
    t = ufl.variable(points)
    try:
        mu = ufl.as_ufl(law(t))
    except (TypeError, ValueError, AttributeError, NotImplementedError):
        # A law that takes no expression is one for numbers. If it takes neither, it raises again there.
        return partial(_by_differences, np.vectorize(law, otypes=[float])), []
    if mu.ufl_shape or set(ufl.domain.extract_domains(mu)) - {mesh}:
        raise ValueError(f"{function} needs a scalar law of t alone. Put Constants in place of its fields.")
    tables = [node for node in unique_pre_traversal(mu) if (label := label_of(node)) and len(label.knots)]
    # At t = 0 the second term vanishes, though mu' may not exist.
    columns = ufl.as_vector([mu, mu + ufl.conditional(t > 0, 2 * t * ufl.diff(mu, t), 0), *map(argument_of, tables)])
    result = firedrake.Function(firedrake.VectorFunctionSpace(mesh, "DG", 0, dim=len(columns)))

    def evaluate(values: np.ndarray) -> np.ndarray:
        chunks = []
        for start in range(0, len(values), _SAMPLES):
            chunk = values[start : start + _SAMPLES]
            points.dat.data[:] = np.resize(chunk, _SAMPLES)
            chunks.append(result.interpolate(columns).dat.data_ro[: len(chunk)].copy())
        return np.concatenate(chunks).T

    return evaluate, [table.label().knots for table in tables]


def _by_differences(law: Callable[[np.ndarray], np.ndarray], t: np.ndarray) -> np.ndarray:
    """Of the two one-sided differences it takes the smaller, which does not span a jump."""
    with np.errstate(all="ignore"):
        mu = np.append(law(t[t > 0][:1]) if t[0] == 0 else [], law(t[t > 0]))
        sides = np.array([(law(t[t > 0] * (1 + step)) - mu[t > 0]) / step for step in (-_STEP, _STEP)])
        change = np.take_along_axis(sides, np.nan_to_num(np.abs(sides), nan=np.inf).argmin(axis=0)[None], axis=0)[0]
        return np.array([mu, mu + 2 * np.append(np.zeros(len(t) - len(change)), change)])
