"""The test that says yes: |F_i| <= (|F'| e)_i + nu_i in every row.

F' is never formed. With random r in (-1, 1), a difference of F gives |F' (e r)| <= |F'| e, which errs towards refusal.

e = tau |u| would ask for every entry's own digits, even in a tail where u is 1e-30. So e may be tau max |u| in each
field. But where a field is huge in one region, that says nothing of the others. So no row is allowed more than the
largest that e = tau |u| allows in its field.
"""

from typing import NamedTuple

import numpy as np

from firedrake_kacanov.core.iterates import Point
from firedrake_kacanov.core.residual import Residual

# The relative change of u in a difference of F.
_DIFFERENCE_STEP = 1e-8
# One random change can leave a row unmoved by chance; three do so with the cube of that chance.
_PROBES = 3
_CLEAR_EXCESS = 30.0
# A row's rounding error exceeds the largest of eight others by this factor about once in 1e6 rows.
_NOISE_MARGIN = 30.0


class Excess(NamedTuple):
    """The worst field's error over the allowed one, and that field."""

    ratio: float
    field: int


def backward_excess(residual: Residual, point: Point, tolerance: float, noise: np.ndarray | float = 0.0) -> Excess:
    """The ratio is at most one if the test passes."""
    def response(sizes: np.ndarray, seed: int) -> np.ndarray:
        change = residual.change(point, sizes * residual.vectors.noise(seed) * scaling.free, _DIFFERENCE_STEP)
        # A change that leaves the law's domain shows nothing.
        return tolerance / _DIFFERENCE_STEP * np.nan_to_num(np.abs(change), posinf=0.0)

    def excess(allowed: np.ndarray) -> Excess:
        return worst(scaling.field_maxima(ratio(rows, allowed + _NOISE_MARGIN * noise)))

    scaling = residual.scaling
    rows = np.abs(point.f) * scaling.free
    allowed = response(np.abs(point.x), 0)
    if (found := excess(allowed)).ratio <= 1:
        return found
    sizes, most = (scaling.spread(scaling.field_maxima(vector)) for vector in (point.x, allowed))
    for seed in range(1, _PROBES + 1):
        allowed = np.maximum(allowed, np.minimum(response(sizes, seed), most))
        before, found = found, excess(allowed)
        # An excess that two probes agree on is not chance.
        if found.ratio <= 1 or found.ratio > max(before.ratio / 2, _CLEAR_EXCESS):
            break
    return found


def worst(ratios: np.ndarray) -> Excess:
    return Excess(float(ratios.max()), int(ratios.argmax()))


def ratio(error: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    """0 / 0 is zero."""
    with np.errstate(all="ignore"):
        return np.where(error == 0, 0.0, error / allowed)
