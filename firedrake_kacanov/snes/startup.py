"""Getting going where the law is zero, infinite or 0/0, as it often is at a zero guess."""

import numpy as np
from petsc4py import PETSc

from firedrake_kacanov.adapter.context import OperatorContext
from firedrake_kacanov.snes.iterate import Point, Residual, with_entries
from firedrake_kacanov.steps.exact import exact_step
from firedrake_kacanov.steps.line import Line

# Far below any solution in any units, yet its square and that square's inverse powers are finite.
_TINY = 1e-60
NEXT_TO_NOTHING = 1e-50
_FARTHEST = 1e100


def finite_near(x: PETSc.Vec, residual: Residual, noise: np.ndarray) -> Point:
    """The point at ``x`` or, if its residual is not finite, next to it where no value or gradient is zero.

    A flux such as |grad u|^(-1/2) grad u is NaN at rest but has a limit there, which this finds.
    """
    point = residual.at(x.copy())
    if point.is_finite:
        return point
    return residual.at(with_entries(x, x.array_r + np.abs(noise) * np.maximum(1e-13 * np.abs(x.array_r), _TINY)))


def telling_state(point: Point, residual: Residual, context: OperatorContext, noise: np.ndarray) -> PETSc.Vec:
    """A state of the size at which the law matters, whatever the units and however flat the iterate.

    It lies along the residual, where the residual has changed by its own size.
    """
    # Roughened, because a uniform load would leave the gradient zero.
    direction = with_entries(point.x, point.f.array_r * context.fields.primal * (1 + 1e-3 * noise))

    def unchanged(delta: float) -> float:
        return 1 - residual.change(point, direction, delta) / point.norm

    delta = exact_step(Line(unchanged, 1.0), 1 / _FARTHEST, _FARTHEST, tolerance=0.5)
    if delta is None or delta == _FARTHEST:
        return point.x
    return with_entries(point.x, point.x.array_r - delta * direction.array_r)
