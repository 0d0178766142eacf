"""Whether a guess is nearly a solution already."""

from dataclasses import dataclass

from firedrake_kacanov.adapter.problem.fields import Fields
from firedrake_kacanov.diagnosis.log import Log
from firedrake_kacanov.iterates.moves import Guess
from firedrake_kacanov.iterates.residual import Point, Residual


@dataclass(frozen=True)
class Warmth:
    """The test |F| < ratio |F'(u) u|, for each field's equation."""

    #: From far above a power law's solution the ratio is 1/(p - 1).
    ratio: float = 0.03
    #: The share of u over which F' is differenced.
    difference_step: float = 1e-6


WARMTH = Warmth()


def judged(point: Point, residual: Residual, fields: Fields, last_solution_norm: float, log: Log) -> Guess:
    """``point`` as a guess. The last solution is known by the norm of its free entries."""
    x, step = point.x * fields.free, WARMTH.difference_step
    if not point.is_finite or not (size := residual.vectors.norm(x)):
        return Guess(point)
    if size == last_solution_norm:
        log.note("guess", "warm, as it is the last solution")
        return Guess(point, is_warm=True, is_last_solution=True)
    terms = residual.units.field_norms(residual.change(point, x, step)) / step
    if is_warm := bool((residual.units.field_norms(point.f) <= WARMTH.ratio * terms)[fields.primal_numbers].all()):
        log.note("guess", "warm, as F is small beside its terms")
    return Guess(point, is_warm)
