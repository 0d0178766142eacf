"""Leave a branch point for the other branch (Keller, in Applications of Bifurcation Theory, 1977).

The first point is sought on a hyperplane that is parallel to the old branch, at some amplitude along the mode. No size
of u gives that amplitude, as u may be zero there, or tiny beside its buckled shape. So it is adapted until the
parameter has moved by a set fraction of its range.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np

from firedrake_kacanov.branches.curve import CurvePoint, Sizes
from firedrake_kacanov.branches.tracer import AcceptedPoint, LostError, Tracer
from firedrake_kacanov.core.iterates import Stage
from firedrake_kacanov.core.line import clip


@dataclass(frozen=True)
class SwitchLimits:
    """Where the new branch's first point lies, and what shows that it is new."""

    #: The first amplitude, over the size of u.
    first: float = 1e-2
    #: The range of the parameter's change at the first point, over its size.
    changes: tuple[float, float] = (1e-4, 3e-3)
    #: The greatest factor between two amplitudes, and their greatest number.
    growth: float = 10.0
    most_trials: int = 40
    #: The least angle between the two branches, in degrees.
    least_angle: float = 1.0
    #: The number of further points that must each be further from the old branch.
    checked_points: int = 2


SWITCH = SwitchLimits()


def first_point(tracer: Tracer, origin: CurvePoint, mode: np.ndarray, sizes: Sizes) -> AcceptedPoint:
    """A point near ``origin`` on the branch that leaves it along ``mode``."""
    curve, (start, tangent) = tracer.curve, origin
    curve.assemble(start)
    change = Stage(mode, 0.0)
    change = change.times(SWITCH.first / (curve.metric(sizes).largest(change) or 1.0))
    low, high = (fraction * min(sizes.parameter or curve.span, 100 * tracer.max_step) for fraction in SWITCH.changes)
    best, has_failed = None, False
    for _ in range(SWITCH.most_trials):
        metric = curve.metric(curve.grown(sizes._replace(parameter=high / SWITCH.changes[1]), start.plus(change)))
        heading = metric.normal_part(change, tangent)
        if metric.norm(heading) < math.radians(SWITCH.least_angle) * metric.norm(change):
            # The old branch turns here, along the mode. The other one passes through in the parameter.
            sense = math.copysign(1.0, metric.dot(change, tangent))
            heading = Stage(np.zeros_like(mode), sense * metric.norm(change) * metric.sizes.parameter)
        point = curve.corrected(start, start.plus(heading), heading, metric)
        moved = abs(point.state.tau - start.tau) if point else math.inf
        if point and moved <= high and tracer.is_within_limits(point.state):
            chord = point.state.plus(start, -1)
            if SWITCH.least_angle < metric.angle(chord, tangent) < 180 - SWITCH.least_angle:
                best = point, metric.norm(chord) / metric.norm(point.tangent)
            if best and (moved >= low or has_failed):
                break
            factor = math.sqrt(3 * low / (moved or 1e-300))
        else:
            has_failed = bool(best)
            factor = min(math.sqrt(3 * low / moved), 0.5)
        change = change.times(clip(factor, 1 / (2 if best else SWITCH.growth), SWITCH.growth))
    if not best:
        raise LostError(f"No other branch was found along that mode. {tracer.why()}")
    point, step = best
    return AcceptedPoint(*point, curve.grown(sizes, point.state), tracer.modes(point.state), step / 2)


def leaving(tracer: Tracer, origin: CurvePoint, first: AcceptedPoint) -> Iterator[AcceptedPoint]:
    """The branch point, ``first`` and the points after it. The first few must lead away from the old branch."""
    metric = tracer.curve.metric(tracer.curve.grown(first.sizes, origin.state))
    away = metric.normal_part(first.state.plus(origin.state, -1), origin.tangent)
    yield first._replace(state=origin.state, modes=tracer.modes(origin.state))
    yield first
    points, offset = tracer.points(first, origin.state), metric.dot(away, away)
    for point in islice(points, SWITCH.checked_points):
        if not offset < (offset := metric.dot(away, point.state.plus(origin.state, -1))):
            raise LostError("Its points fall back onto the old branch.")
        yield point
    yield from points
