"""Whether an iterate has grown along a null vector until it passes every test that is relative to |u|."""

from dataclasses import dataclass

import numpy as np

from firedrake_kacanov.convergence.accuracy import ACCURACY
from firedrake_kacanov.core.iterates import Point
from firedrake_kacanov.core.residual import Residual
from firedrake_kacanov.forms.fields import Fields


@dataclass(frozen=True)
class RunawayLimits:
    """When a load counts as not taken up."""

    #: The relative change of u by which F is probed.
    step: float = 0.1
    #: The load has not been taken up if this fraction of its work is left.
    left: float = 0.01
    #: The residual is hidden if it is under this fraction of F's response to a rough change of u.
    hidden: float = 0.01
    #: Under this fraction of that response, the residual is mostly rounding, and so is its response along u.
    rounding: float = 1e-10
    #: A load is in balance if its work is under this fraction of the sum of that work's absolute terms.
    balanced: float = 1e-8
    #: Only a field that has grown by this factor is suspected of hiding a load that is in balance.
    growth: float = 1e6


RUNAWAY = RunawayLimits()


def has_run_away(residual: Residual, fields: Fields, guess: Point, point: Point, is_settled: bool) -> bool:
    """Whether u has diverged along a null vector, in a field or in any part of the domain.

    With z a field's free entries, the work <F(u), z> is then still a part of the load's, <F(u - z), z>, and does not
    respond to a further step along z. A null vector may span several fields, so a system is also tested with all of
    them taken away at once. A field that has neither grown nor stopped moving is not tested.
    """
    before, now = (residual.vectors.largest(state.x, fields.slices) for state in (guess, point))
    tested = {int(number): fields.mask(int(number)) for number in np.flatnonzero((now > 2 * before) | is_settled)}
    trials = [(field, [field], now[number] > RUNAWAY.growth * before[number]) for number, field in tested.items()]
    trials += [(fields.free, list(tested.values()), False)] * (len(now) > 1)
    for removed, equations, is_huge in trials if tested and point.norm else ():
        x, motion = point.x * ~removed, point.x * removed
        if not (rest := residual.at(x) if residual.vectors.any(x != guess.x) else guess).is_finite:
            # The law is singular at zero, so the load is taken at the guess.
            rest = residual.at(np.where(removed, guess.x, point.x))
        if any(_is_unbalanced(residual, point, rest, motion, field) for field in equations) or (
                is_huge and _hides_the_load(residual, fields, guess, point, rest, motion)):
            return True
    return False


def _hides_the_load(residual: Residual, fields: Fields, guess: Point, point: Point, rest: Point,
                    motion: np.ndarray) -> bool:
    """Whether the rounding error of the field ``motion`` is a sizeable fraction of some equation's load.

    A balanced load does no work on a null vector, so norms are compared. ``rest`` is the state without that field.
    """
    norms = residual.scaling.field_norms
    if ((sizes := norms(point.f)) < RUNAWAY.left * norms(point.f - rest.f)).any():
        return False
    loads = np.fmax(norms(guess.f), norms(residual.at(point.x * ~fields.free).f))
    rough = norms(residual.change(point, motion * residual.vectors.noise(), RUNAWAY.step))
    return bool(((loads > 0) & (sizes > RUNAWAY.left * loads) & ~(sizes > RUNAWAY.rounding * rough)).any())


def _is_unbalanced(residual: Residual, point: Point, rest: Point, motion: np.ndarray, field: np.ndarray) -> bool:
    """Whether one field's equation has the load that it has at ``rest``, and ``motion`` cannot take that up."""
    vectors, z = residual.vectors, point.x * field
    left, load, terms = np.abs(vectors.sum([point.f @ z, rest.f @ z, np.abs(rest.f) @ np.abs(z)])).tolist()
    if not (left > RUNAWAY.left * load and load > RUNAWAY.balanced * terms):
        return False
    rough = vectors.norm(residual.change(point, motion * vectors.noise(), RUNAWAY.step)[field])
    if (size := vectors.norm(point.f * field)) >= RUNAWAY.hidden * rough:
        return False
    # An equation in which the field hardly appears has the same rounding at rest, which is no load.
    noise = residual.change(rest, rest.x * vectors.noise(), ACCURACY.rounding)
    if vectors.norm(rest.f * field) <= ACCURACY.rounding_margin * vectors.norm(noise * field):
        return False
    along = abs(vectors.dot(residual.change(point, motion, -RUNAWAY.step), z))
    return not along > (ACCURACY.rounding_margin if size < RUNAWAY.rounding * rough else RUNAWAY.step) * left
