"""Propose zero for the fields that are on their way to it, or that are only rounding, as a fluid's speed at rest is."""

import math

import numpy as np

from firedrake_kacanov.core.iterates import Point
from firedrake_kacanov.core.residual import Residual

# Two residuals are alike if they are within this factor.
_ALIKE = 100.0
# F is sampled at these fractions of a field, and its two exponents may differ by the last number.
_NEAR, _FAR, _SAME_EXPONENT = 0.5, 1e-12, 0.01


def with_zero_fields(residual: Residual, point: Point, suspects: np.ndarray) -> Point:
    """``point`` without each of the ``suspects`` that no equation misses. They are tried together, and then singly."""
    scaling = residual.scaling
    singles = np.diag(suspects)[suspects]
    for group in [suspects, *singles] if len(singles) > 1 else singles:
        motion = point.x * scaling.spread(group) * scaling.free
        rest = residual.at(point.x - motion)
        if (scaling.field_norms(rest.f) <= _ALIKE * scaling.field_norms(point.f)).all() and (
                point.plain_norm <= _ALIKE * rest.plain_norm or _is_homogeneous(residual, rest, motion)):
            point = rest
    return point


def _is_homogeneous(residual: Residual, rest: Point, motion: np.ndarray) -> bool:
    """Whether F changes by one power of t along t ``motion``. Otherwise another root may lie on the way to zero."""
    whole, near, far = (residual.vectors.largest(residual.change(rest, motion, -t))[0] for t in (1.0, _NEAR, _FAR))
    if not all(0 < size < math.inf for size in (whole, near, far)):
        return False
    return math.isclose(math.log(near / whole, _NEAR), math.log(far / whole, _FAR), rel_tol=_SAME_EXPONENT)
