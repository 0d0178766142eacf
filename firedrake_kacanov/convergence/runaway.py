"""Whether an iterate has grown along a null vector until it passes every test that is relative to |u|.

Take u1 - u2 = 1 and u2 - u1 = 1, which have no solution. At u = (1e9, 1e9) the residual (-1, -1) is a backward error of
1e-9. But with z a field's free entries, the work <F(u), z> is still that of the load, <F(u - z), z>, and a further step
along z does not change it. At a solution that work is a small part of the load's.

A load that is in balance does no work on a null vector. The sign is then a field whose noise is a part of that load.
"""

import sys
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from firedrake_kacanov.core.iterates import Point
from firedrake_kacanov.core.noise import NOISE, Noise
from firedrake_kacanov.core.residual import Residual


@dataclass(frozen=True)
class RunawayLimits:
    """When a load counts as not taken up."""

    #: The relative change of u by which F is probed.
    step: float = 0.1
    #: The load has not been taken up if this fraction of its work is left.
    left: float = 0.01
    #: The residual is hidden if it is under this fraction of F's response to a random change of u.
    hidden: float = 0.01
    #: A load is in balance if its work is under this fraction of the sum of that work's absolute terms.
    balanced: float = 1e-8
    #: Only a field that has grown by this factor is suspected of hiding a load that is in balance.
    growth: float = 1e6


RUNAWAY = RunawayLimits()


@np.errstate(all="ignore")
def has_run_away(residual: Residual, noise: Noise, guess: Point, point: Point, is_settled: bool,
                 boundary_sizes: Callable[[], np.ndarray]) -> bool:
    """A field is tested if it has grown or stopped moving. A null vector may span fields, so all are taken away too."""
    scaling = residual.scaling
    before, now = scaling.field_maxima(guess.x), scaling.field_maxima(point.x)
    if is_settled and (now > RUNAWAY.growth * before).all() and point.plain_norm > RUNAWAY.left * guess.plain_norm:
        # The rounding of so large an iterate is as large as the residual that it was to remove.
        if point.plain_norm <= NOISE.suspected**2 * residual.vectors.norm(noise.predicted(point.x - guess.x)):
            return True
    numbers = np.flatnonzero((now > 2 * before) | is_settled)
    masks = [scaling.spread(np.arange(len(now)) == number) & scaling.free for number in numbers]
    trials = [(mask, [mask], now[n] > RUNAWAY.growth * before[n]) for n, mask in zip(numbers, masks, strict=True)]
    if masks and scaling.is_system:
        trials.append((np.asarray(scaling.free), masks, False))
    for removed, equations, is_huge in trials:
        x, motion = point.x * ~removed, point.x * removed
        if not (rest := residual.at(x) if residual.vectors.any(x != guess.x) else guess).is_finite:
            # Where the law is singular at zero, the load is taken at the guess.
            near = residual.at(np.where(removed, guess.x, point.x))
            rest = residual.point(near.x, np.where(np.isfinite(rest.f), rest.f, near.f))
        if any(_is_unbalanced(residual, noise, point, rest, motion, mask, boundary_sizes) for mask in equations):
            return True
        if is_huge and _hides_the_load(residual, noise, guess, point, rest, motion):
            return True
    return False


def _hides_the_load(residual: Residual, noise: Noise, guess: Point, point: Point, rest: Point,
                    motion: np.ndarray) -> bool:
    """Whether the noise of the field ``motion`` leaves a part of some equation's load. ``rest`` lacks that field."""
    norms = residual.scaling.field_norms
    if ((sizes := norms(point.f)) < RUNAWAY.left * norms(point.f - rest.f)).any():
        return False
    loads = np.fmax(norms(guess.f), norms(residual.at(point.x * ~residual.scaling.free).f))
    is_noise = sizes <= NOISE.suspected**2 * norms(noise.predicted(motion))
    return bool(((loads > 0) & (sizes > RUNAWAY.left * loads) & is_noise).any())


def _is_unbalanced(residual: Residual, noise: Noise, point: Point, rest: Point, motion: np.ndarray,
                   field: np.ndarray, boundary_sizes: Callable[[], np.ndarray]) -> bool:
    """Whether one field's equation has the load that it has at ``rest``, and ``motion`` cannot take that up."""
    vectors, z = residual.vectors, point.x * field
    left, load, terms = np.abs(vectors.sum([point.f @ z, rest.f @ z, np.abs(rest.f) @ np.abs(z)])).tolist()
    if not (left > RUNAWAY.left * load and load > RUNAWAY.balanced * terms):
        return False
    response = vectors.norm(residual.change(point, motion * vectors.noise(), RUNAWAY.step)[field])
    if (size := vectors.norm(point.f * field)) >= RUNAWAY.hidden * response:
        return False
    # The other fields and the boundary values may cancel in this equation, and their rounding is no load.
    sizes = np.abs(rest.x) * residual.scaling.free + boundary_sizes()
    rounding = sys.float_info.epsilon * residual.difference_quotient(rest, sizes * vectors.noise())
    if vectors.norm(rest.f * field) <= NOISE.suspected * vectors.norm(rounding[field & np.isfinite(rounding)]):
        return False
    along = abs(vectors.dot(residual.change(point, motion, -RUNAWAY.step), z))
    is_noise = size <= NOISE.suspected**2 * vectors.norm(noise.predicted(motion) * field)
    return not along > (NOISE.suspected if is_noise else RUNAWAY.step) * left
