"""Leave a branch point for the other branch (Keller, in Applications of Bifurcation Theory, 1977).

The first point is sought on a hyperplane that is parallel to the old branch, at some amplitude along the mode. No size
of u gives that amplitude, as u may be zero there, or tiny beside its buckled shape. So it is adapted until the
parameter has moved by a set fraction of its range.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

import numpy as np

from firedrake_kacanov.branches.curve import CurvePoint, Sizes
from firedrake_kacanov.branches.tracer import AcceptedPoint, LostError, Tracer
from firedrake_kacanov.core.iterates import Stage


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
    #: The random combinations that are tried for each further mode of a multiple eigenvalue.
    directions: int = 5
    #: After this many failures in a row, the last point that was found has to serve.
    most_failures: int = 3
    #: The least angle between the two branches, in degrees.
    least_angle: float = 1.0
    #: The number of further points that must each be further from the old branch.
    checked_points: int = 2


SWITCH = SwitchLimits()


class _Trial(NamedTuple):
    """A point of the new branch at some multiple of the first amplitude."""

    amplitude: float
    point: CurvePoint
    #: What the corrector has added to the multiple of the mode. At a pitchfork it goes as the amplitude squared.
    correction: Stage
    #: The step along its tangent that is as long as the way from the branch point.
    step: float


def first_point(tracer: Tracer, origin: CurvePoint, modes: np.ndarray, sizes: Sizes) -> AcceptedPoint:
    """A point near ``origin`` on a branch that leaves it in the span of the rows of ``modes``."""
    curve, (start, tangent) = tracer.curve, origin
    curve.assemble(start)
    sizes = sizes._replace(parameter=min(sizes.parameter or curve.span, 100 * tracer.max_step))
    low, high = (fraction * sizes.parameter for fraction in SWITCH.changes)
    # Branches leave a multiple eigenvalue only in some directions, and the corrector converges only near those.
    weights = np.random.default_rng(0).uniform(-1, 1, (SWITCH.directions * (len(modes) - 1), len(modes)))
    changes = [Stage(mode * SWITCH.first / (curve.metric(sizes).largest(Stage(mode, 0.0)) or 1.0), 0.0)
               for mode in (modes[0], *weights @ modes)]
    amplitude, best, failures = 1.0, None, 0
    for _ in range(SWITCH.most_trials):
        trial = next(filter(None, (_trial(tracer, origin, change, amplitude, sizes, best) for change in changes)), None)
        if trial and len(changes) > 1:
            chord = trial.point.state.plus(start, -1)
            changes = [chord.plus(tangent, -chord.tau / tangent.tau).times(1 / amplitude)]
        elif trial and (moved := abs(trial.point.state.tau - start.tau)) <= high:
            best, failures = trial, 0
            if moved >= low:
                break
            amplitude *= min(math.sqrt(3 * low / (moved or 1e-300)), SWITCH.growth)
        elif trial:
            amplitude *= max(math.sqrt(3 * low / moved), 1 / SWITCH.growth)
        else:
            # Rounding ruins a small amplitude and the nonlinearity a large one, so both ways are tried.
            failures += 1
            if best and failures > SWITCH.most_failures:
                break
            power = (failures + 1) // 2 if failures % 2 else -failures // 2
            amplitude = best.amplitude * 2 * 10 ** (failures - 1) if best else SWITCH.growth ** -power
    if not best:
        raise LostError(f"No other branch was found along that mode. {tracer.why()}")
    state = best.point.state
    return AcceptedPoint(*best.point, curve.grown(sizes, state), tracer.modes(state), best.step / 2)


def _trial(tracer: Tracer, origin: CurvePoint, change: Stage, amplitude: float, sizes: Sizes,
           last: _Trial | None) -> _Trial | None:
    """None if the corrector fails, or ends beyond the limits or on the old branch."""
    curve, (start, tangent), change = tracer.curve, origin, change.times(amplitude)
    metric = curve.metric(curve.grown(sizes, start.plus(change)))
    heading = metric.normal_part(change, tangent)
    if metric.norm(heading) < math.radians(SWITCH.least_angle) * metric.norm(change):
        # The old branch turns here, along the mode. The other one passes through in the parameter.
        length = math.copysign(metric.norm(change), metric.dot(change, tangent))
        heading = Stage(0 * change.x, length * sizes.parameter)
    guess = start.plus(heading)
    predicted = guess.plus(last.correction, (amplitude / last.amplitude) ** 2) if last else guess
    # The first correction mostly finds the parameter. At a multiple eigenvalue the next must turn towards a branch,
    # so any correction may be as long as the amplitude.
    point = curve.corrected(start, predicted._replace(tau=guess.tau), heading, metric, is_precise=True,
                            reach=metric.largest(heading))
    if not (point and tracer.is_within_limits(point.state)):
        return None
    chord = point.state.plus(start, -1)
    if not SWITCH.least_angle < metric.angle(chord, tangent) < 180 - SWITCH.least_angle:
        return None
    return _Trial(amplitude, point, point.state.plus(guess, -1), metric.norm(chord) / metric.norm(point.tangent))


def leaving(tracer: Tracer, origin: CurvePoint, first: AcceptedPoint) -> Iterator[AcceptedPoint]:
    """The branch point, ``first`` and the points after it. The first few must lead away from the old branch."""
    metric = tracer.curve.metric(tracer.curve.grown(first.sizes, origin.state))
    away = metric.normal_part(first.state.plus(origin.state, -1), origin.tangent)
    yield first._replace(state=origin.state, modes=tracer.modes(origin.state))
    yield first
    points, offset = tracer.points(first, origin.state), metric.dot(away, away)
    for point in islice(points, SWITCH.checked_points):
        if not offset < (offset := metric.dot(away, point.state.plus(origin.state, -1))):
            raise LostError("Its points do not move away from the old branch.")
        yield point
    yield from points
