"""Laws from measured data, by Fritsch and Butland's monotone cubic (SIAM J. Sci. Stat. Comput. 5, 1984).

UFL cannot index an array by a computed number. So the cubics' coefficients are one Constant with three axes, and along
each a vector of zeros and a one picks the entry. For n rows that takes 3 n^(1/3) conditionals, where a tree takes 5 n.
"""

import math
from typing import Any

import firedrake
import numpy as np
import ufl
from scipy.interpolate import CubicHermiteSpline, PchipInterpolator

from firedrake_kacanov.linearization.opaque import opaque

_AXES = {"linear": (False, False), "logx": (True, False), "logy": (False, True), "loglog": (True, True)}
_EXTRAPOLATIONS = ("linear", "constant")
# The form compiler unrolls a sum of up to three terms.
_LEAST_WIDTH, _MOST_LEVELS = 4, 3
# Arguments under these fractions of the first positive point are raised to them, as ln and sqrt are singular at zero.
_LEAST_LOGARITHM, _LEAST_FLUX_DENSITY = 1e-30, 1e-8
# Beyond a B-H table, the slope goes over to vacuum's within this fraction of the last B.
_TRANSITION = 0.1


def tabulated(x: Any, points: Any, values: Any, axes: str = "linear", extrapolation: str = "linear") -> Any:
    """The law that has these ``values`` at x = ``points``. It has a continuous slope, and does not overshoot.

    :arg points: any array-like that rises or falls throughout.
    :arg axes: ``"linear"``, ``"logx"``, ``"logy"`` or ``"loglog"``: those on which it is SciPy's PchipInterpolator.
    :arg extrapolation: ``"linear"`` goes on straight on those axes. ``"constant"`` levels off at each end's value.
    """
    for name, choice, choices in ("axes", axes, _AXES), ("extrapolation", extrapolation, _EXTRAPOLATIONS):
        if choice not in choices:
            raise ValueError(f"tabulated needs one of {', '.join(choices)} for {name}, not {choice!r}.")
    table, (has_log_x, has_log_y) = _Table("tabulated", points=points, values=values), _AXES[axes]
    table.refuse((table.x <= 0) & has_log_x | (table.y <= 0) & has_log_y, "has no logarithm",
                 "Leave it out, or use linear axes.")
    knots, heights = np.log(table.x) if has_log_x else table.x, np.log(table.y) if has_log_y else table.y
    slopes = PchipInterpolator(knots, heights)(knots, 1)
    if extrapolation == "constant":
        slopes[[0, -1]] = 0

    def law(x: ufl.classes.Expr) -> ufl.classes.Expr:
        y = _spline(ufl.ln(ufl.max_value(x, _LEAST_LOGARITHM * table.x[0])) if has_log_x else x, knots, heights, slopes)
        return ufl.exp(y) if has_log_y else y

    is_positive = has_log_y or (table.y.min() > 0 and slopes[0] <= 0 <= slopes[-1])
    return opaque(law, _scalar(x, "tabulated"), bool(is_positive), table.x)


def bh_curve(t: Any, B: Any, H: Any, vacuum: float = 795775.0) -> Any:
    r"""The reluctivity H / B of a measured curve, at :math:`t = |B|^2`. The default for ``vacuum``'s is SI.

    H(B) is interpolated as by :func:`tabulated`, and passes through zero with a positive slope. Between the last B and
    1.1 times that, its slope goes over to ``vacuum``.
    """
    table = _Table("bh_curve", B=B, H=H)
    table.refuse((table.x < 0) | (table.y < 0) | ((table.x == 0) != (table.y == 0)),
                 "is on no curve that rises from B = H = 0", "Give the first quadrant of a curve with no hysteresis.")
    table.refuse(np.diff(table.y, prepend=-1) <= 0, "has an H that does not rise with B",
                 "Correct that row or the one with the next lower B.")
    if not 0 < vacuum < math.inf:
        raise ValueError(f"bh_curve needs a positive number for vacuum, not {vacuum}.")
    knots, heights = (np.append(0, column[column > 0]) for column in (table.x, table.y))
    slopes, secants = PchipInterpolator(knots, heights)(knots, 1), np.diff(heights) / np.diff(knots)
    # SciPy's slope at an end can be zero, which would make the operator singular, or can overshoot vacuum's.
    slopes[[0, -1]] = np.maximum(slopes[[0, -1]], secants[[0, -1]] / 2)
    slopes[-1] = min(slopes[-1], max(vacuum, secants[-1]))
    width = _TRANSITION * knots[-1]
    knots = np.append(knots, knots[-1] + width)
    heights = np.append(heights, heights[-1] + width * (slopes[-1] + vacuum) / 2)

    def law(t: ufl.classes.Expr) -> ufl.classes.Expr:
        density = ufl.sqrt(ufl.max_value(t, (_LEAST_FLUX_DENSITY * knots[1]) ** 2))
        return _spline(density, knots, heights, np.append(slopes, vacuum)) / density

    return opaque(law, _scalar(t, "bh_curve"), True, table.x**2)


class _Table:
    """Two checked columns, ordered so that the first rises."""

    def __init__(self, function: str, **columns: Any) -> None:
        self._function, self._names = function, list(columns)
        self.x, self.y = (self._numbers(name, column) for name, column in columns.items())
        if len(self.x) != len(self.y):
            raise ValueError(f"{function} needs {' and '.join(columns)} of one length, not {len(self.x)} and "
                             f"{len(self.y)}: row {min(len(self.x), len(self.y))}, counted from 0, has only one entry.")
        if len(self.x) < 2:
            raise ValueError(f"{function} needs at least two rows, not {len(self.x)}.")
        self._rows = np.arange(len(self.x))
        self.refuse(~np.isfinite(self.x) | ~np.isfinite(self.y), "is not finite", "Correct it, or leave it out.")
        steps = np.diff(self.x)
        self.refuse(np.append(False, steps == 0), f"repeats the {self._names[0]} of the row before", "Leave one out.")
        sense = 1 if np.median(steps) > 0 else -1
        self.refuse(np.append(False, sense * steps < 0), "is out of order", "Correct that row or the one before.")
        self.x, self.y, self._rows = self.x[::sense], self.y[::sense], self._rows[::sense]

    def refuse(self, is_wrong: np.ndarray, fault: str, remedy: str) -> None:
        for row in np.flatnonzero(is_wrong)[:1]:
            entries = " and ".join(f"{name} {column[row]:g}"
                                   for name, column in zip(self._names, (self.x, self.y), strict=True))
            raise ValueError(f"In the table for {self._function}, row {self._rows[row]} (counted from 0, with "
                             f"{entries}) {fault}. {remedy}")

    def _numbers(self, name: str, column: Any) -> np.ndarray:
        try:
            numbers = np.ma.array(column, dtype=float).filled(np.nan)
        except (TypeError, ValueError) as error:
            raise TypeError(f"{self._function} needs a sequence of numbers for {name}: {error}") from None
        if numbers.ndim != 1:
            raise ValueError(f"{self._function} needs one column for {name}, not an array of shape {numbers.shape}.")
        return numbers


def _scalar(x: Any, function: str) -> ufl.classes.Expr:
    x = ufl.as_ufl(x)
    if x.ufl_shape or x.ufl_free_indices:
        raise ValueError(f"{function} needs a scalar for its argument, such as inner(B, B), not one with components.")
    return x


def _spline(x: ufl.classes.Expr, knots: np.ndarray, heights: np.ndarray, slopes: np.ndarray) -> ufl.classes.Expr:
    """Hermite's cubics through these data, and a straight line beyond each end."""
    cubics = np.column_stack([knots[:-1], CubicHermiteSpline(knots, heights, slopes).c.T])
    first, last = ([knots[end], 0, 0, slopes[end], heights[end]] for end in (0, -1))
    knot, cubic, quadratic, slope, height = opaque(lambda x: _row_at(x, np.vstack([first, cubics, last])), x)
    # With exponents that are floats, UFL estimates a lower quadrature degree.
    return height + slope * (x - knot) + quadratic * (x - knot) ** 2.0 + cubic * (x - knot) ** 3.0


def _row_at(x: ufl.classes.Expr, rows: np.ndarray) -> ufl.classes.Expr:
    """The last row whose first entry is at most x, or else the first row."""
    levels = min(math.ceil(math.log(len(rows), 2 * _LEAST_WIDTH)), _MOST_LEVELS)
    width = max(math.ceil(len(rows) ** (1 / levels)), _LEAST_WIDTH)
    # A Constant hands its array's memory to the kernel as it is.
    padded = np.ascontiguousarray(rows[np.minimum(np.arange(width**levels), len(rows) - 1)])
    block = firedrake.Constant(padded.reshape(*[width] * levels, -1))
    while len(block.ufl_shape) > 1:
        corner = (0,) * (len(block.ufl_shape) - 1)
        is_reached = [1, *(ufl.conditional(x < block[part, *corner], 0, 1) for part in range(1, width)), 0]
        block = ufl.dot(ufl.as_vector([is_reached[part] - is_reached[part + 1] for part in range(width)]), block)
    return block
