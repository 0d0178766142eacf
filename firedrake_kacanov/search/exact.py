"""The step to the energy's minimum along the line."""

import math
from dataclasses import dataclass
from itertools import pairwise

from firedrake_kacanov.core.line import Line, clip


@dataclass(frozen=True)
class ExactLimits:
    """What counts as the nearest minimum along a line."""

    #: The points at which one search may evaluate the slope.
    most_trials: int = 100
    #: A slope down to minus this fraction of the first undoes the decay only if F' is fifty times the operator.
    harmless_overshoot: float = 0.01
    #: A step to the nearest minimum passes it by at most half this fraction of the first slope.
    ridge_slope: float = 0.2


EXACT = ExactLimits()


def exact_step(line: Line, delta_min: float, delta_max: float, tolerance: float) -> float | None:
    """Find where the slope has fallen to ``tolerance`` times its greatest value, and the energy with it.

    The full step is tried first. The result is None if the energy rises even at ``delta_min``.
    """
    short, long = 0.0, math.inf
    tried: list[float] = []
    delta = clip(1.0, delta_min, delta_max)
    for _ in range(EXACT.most_trials):
        left = line.slope(delta) / line.steepest
        # Far above a power law's solution the slope is small long before its root.
        tailing_off = left > 0 and long == math.inf and len(tried) > 1
        if abs(left) <= tolerance and not tailing_off and _descends(line, delta):
            return delta
        if left > 0:
            short = delta
        else:
            long = delta
        tried.append(delta)
        if long < math.inf and short and _is_resolved(line, short, long, tolerance):
            break
        delta = 2 * delta if tailing_off and left <= tolerance else _next_trial(line, tried, short, long)
        delta = clip(delta, delta_min, delta_max)
        if delta in tried:
            break
    if short:
        return short
    return delta if line.decays_by(0.0, delta) else None


def runs_away(line: Line, delta: float) -> bool:
    """Whether the search ended at ``delta`` only because it could go no further downhill."""
    left = line.slope(delta) / line.initial_slope
    is_still_falling = (delta > 1 and left >= 1) or (delta > 1e100 and left > 0.5)
    return is_still_falling and delta < line.longest and not line.has_turned


def crosses_a_ridge(line: Line, delta: float, is_convex: bool) -> bool:
    """Whether the energy rises well before ``delta`` or, if it is taken to be convex, its slope grows."""
    if not line.initial_slope > 0:
        return False
    # Unevenly spaced, so that no period fits them all.
    fractions = (0.0, 0.05, 0.13, 0.29, 0.53, 0.71) if is_convex else (0.0, 0.13, 0.29, 0.71)
    trials = {fraction * end for fraction in fractions for end in (delta, min(delta, 1.0))}
    slopes = [line.slope(trial) / line.initial_slope for trial in sorted(trials)]
    grows = any(later > earlier + EXACT.ridge_slope / 4 for earlier, later in pairwise(slopes))
    return min(slopes) < -EXACT.ridge_slope or (is_convex and grows)


def _is_resolved(line: Line, short: float, long: float, tolerance: float) -> bool:
    if line.slope(short) <= tolerance * line.steepest:
        return True
    if math.isnan(line.slope(long)):
        # Stop well clear of the edge of the law's domain. A slope that has grown on the way there has no root.
        return long <= 2 * short or (short > 1 and line.slope(short) > line.initial_slope)
    # Stop at a jump in the slope.
    return long <= short * (1 + tolerance / 100)


def _descends(line: Line, delta: float) -> bool:
    if line.slope(delta) >= -EXACT.harmless_overshoot * line.initial_slope or line.least_decay(delta) > 0:
        return True
    line.slope(delta / 2)
    return line.least_decay(delta) > 0 or line.decays_by(0.0, delta)


def _next_trial(line: Line, tried: list[float], short: float, long: float) -> float:
    guess = _power_law_root(line, tried[-2:])
    # Until the root is bracketed the stride doubles in decades, to cross any range of units.
    stride = 10.0 ** min(2.0 ** (len(tried) - 1), 16.0)
    if long == math.inf:
        return min(guess, short * stride**2) if guess > 1.001 * short else short * stride**0.5
    if short == 0:
        # One point cannot tell a steep law from a bad scale; two can.
        nearest = long / stride ** (1 if len(tried) == 1 else 16)
        return max(guess, nearest) if guess < 0.999 * long else long / stride**0.5
    # Interpolation that lands on one side of the root three times converges slowly, so bisect.
    creeping = len(tried) > 3 and len({t <= short for t in tried[-3:]}) == 1
    if not short < guess < long:
        guess = _power_law_root(line, [short, long])
    return guess if short < guess < long and not creeping else math.sqrt(short) * math.sqrt(long)


def _power_law_root(line: Line, points: list[float]) -> float:
    """The slope's root if its fall, 1 - s(t)/s(0), were c t^k through these points; else NaN."""
    falls = [(t, 1 - line.slope(t) / line.initial_slope) for t in points]
    logs = [(math.log(t), math.log(fall)) for t, fall in falls if 1e-12 < fall < math.inf]
    if not logs:
        return math.nan
    (t0, fall0), (t1, fall1) = logs[0], logs[-1]
    power = (fall1 - fall0) / (t1 - t0) if t1 != t0 else 1.0
    return math.exp(min(t1 - fall1 / power, 700.0)) if power > 0 else math.nan
