"""The noise nu of F: the part of each row that rounding decides, and that no step can lower.

It is measured as Moré and Wild do (SIAM J. Sci. Comput. 33, 2011). On a short enough line F is affine, so what a
straight fit to F(u + t d) leaves is noise. The fit is made on each side of u, for 1 <= |t| <= 2, and counts only if the
two sides leave about as much. A jump or a kink of F is therefore not taken for noise.

A line is short if it changes each entry by a tiny fraction of itself. That misses the rounding inside a law where u is
near zero, as in I + grad(u). So a line may also follow a step, in the fields where that is tiny, if the symbolic F' is
constant on it.

A measurement takes eight residuals. Whether one is due is seen from the noise that u's last digits cause, eps F' |u|.
"""

import math
import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from firedrake_kacanov.core.iterates import Point
from firedrake_kacanov.core.residual import Residual


@dataclass(frozen=True)
class NoiseLimits:
    """The lines, and the factors between a residual and its noise."""

    #: The short line's d, over |u|.
    short: float = 1e-11
    #: The d of the lines along a step, over that step. The second serves where the law is too curved for the first.
    steps: tuple[float, ...] = (1e4, 1e2)
    #: A step is followed if it is short or, as u may be zero, if it is under this in the user's units.
    tiny_step: float = 1e-8
    #: A line along a step is used only if F's second difference is under this fraction of its first.
    straight: float = 0.1
    #: A line along a step counts only if F's curvature on each side is under this many times its misfit.
    curved: float = 5.0
    #: A line along a step counts only in the fields whose misfit is this many times the noise of d's last digits.
    above_rounding: float = 10.0
    #: The most by which the two sides' noise may differ.
    sides: float = 10.0
    #: |F| is down to the noise if it is within this factor of |nu|.
    reached: float = 8.0
    #: |F| may be noise if it is within this factor of a prediction, or of one second difference.
    suspected: float = 100.0
    #: After a look for noise has found none, the next one waits until |F| has fallen by this factor.
    next_look: float = 1e3


NOISE = NoiseLimits()
#: A step under this fraction of u may be noise.
SHORT_STEP = 1e-6
# Uneven, so that the errors of rounding to a grid do not cancel in the fit.
_NODES = np.array([1.0, 1.29, 1.73, 2.0])
_LINE = np.vander(_NODES, 2)
_MISFIT = np.eye(len(_NODES)) - _LINE @ np.linalg.pinv(_LINE)
#: (F'(b) - F'(a)) (b - a) for two states, or None if that is not known or F may jump between them.
Curvature = Callable[[np.ndarray, np.ndarray], np.ndarray | None]


class Measurement(NamedTuple):
    """The noise near one point."""

    #: nu, the largest misfit of each row.
    level: np.ndarray
    #: One signed misfit from each side. Rounding errors that cancel in F's rows cancel in these too.
    samples: list[np.ndarray]


class Noise:
    """The one source of what counts as rounding. ``multiply`` applies the latest operator."""

    def __init__(self, residual: Residual, multiply: Callable[[np.ndarray], np.ndarray],
                 curvature: Curvature = lambda a, b: None) -> None:
        self._residual, self._vectors = residual, residual.vectors
        self._multiply, self._curvature = multiply, curvature
        self._next_look = math.inf
        self._last: tuple[Point, Measurement | None] | None = None

    def predicted(self, x: np.ndarray) -> np.ndarray:
        """The change in F when the last digits of ``x`` change at random."""
        return sys.float_info.epsilon * self._multiply(x * self._vectors.noise() * self._residual.scaling.free)

    def is_suspected(self, point: Point) -> bool:
        """Whether the prediction could explain the residual."""
        return self._size(point) <= NOISE.suspected * self._vectors.norm(self.predicted(point.x))

    def reached(self, point: Point, step: np.ndarray, is_stalled: bool) -> Measurement | None:
        """The noise, if |F| is down to it. ``is_stalled`` says that ``step``, from or to ``point``, gains little."""
        if not (self._last and self._last[0] is point):
            is_due = is_stalled and self._size(point) < self._next_look
            if not (is_due or self.is_suspected(point)):
                return None
            self._last = point, self._measured(point, step)
            self._next_look = math.inf if self._last[1] else self._size(point) / NOISE.next_look
        return self._last[1]

    def _size(self, point: Point) -> float:
        """The Euclidean norm of the residual, without a tolerated imbalance."""
        return self._vectors.norm(point.f) if np.ndim(self._residual.imbalance) else point.plain_norm

    def _measured(self, point: Point, step: np.ndarray) -> Measurement | None:
        scaling = self._residual.scaling
        short = NOISE.short * point.x * self._vectors.noise() * scaling.free
        # Noise that the short line can show is below F's whole change along it.
        may_show = self._size(point) <= NOISE.suspected * self._vectors.norm(self._multiply(short))
        found = self._along(point, short, is_short=True) if may_show else None
        if found and (scaling.field_norms(point.f) <= NOISE.suspected * scaling.field_norms(found.level)).all():
            return found
        steps, sizes = map(scaling.field_maxima, (step, point.x))
        if not (is_tiny := (steps > 0) & (steps < np.maximum(NOISE.tiny_step, SHORT_STEP * sizes))).any():
            return found
        lines = (factor * step * scaling.spread(is_tiny) * scaling.free for factor in NOISE.steps)
        return next(filter(None, (self._along(point, d, is_short=False) for d in lines)), found)

    def _along(self, point: Point, d: np.ndarray, is_short: bool) -> Measurement | None:
        """The noise on one line, if |F| is down to it. The first two residuals rule that out in most cases."""
        @cache
        def change(t: float) -> np.ndarray:
            return np.nan_to_num(self._residual.change(point, d, t), nan=np.nan, posinf=np.nan, neginf=np.nan)

        norm, size, scaling = self._vectors.norm, self._size(point), self._residual.scaling
        bend = norm(change(2.0) - 2 * change(1.0))
        if not (size <= NOISE.suspected * bend and (is_short or bend < NOISE.straight * norm(change(2.0)))):
            return None
        sides = [_MISFIT @ [change(t) for t in _NODES]]
        if not bend <= NOISE.suspected * norm(np.abs(sides[0]).max(axis=0)):
            return None
        sides.append(_MISFIT @ [change(-t) for t in _NODES])
        if not is_short:
            # A line that is longer than u has rounding of its own, which F(u) lacks.
            misfit, rounding = map(scaling.field_norms, (np.abs(sides).max(axis=(0, 1)), self.predicted(d)))
            sides = [side * scaling.spread(misfit >= NOISE.above_rounding * rounding) for side in sides]
        levels = [np.abs(side).max(axis=0) for side in sides]
        low, high = sorted(map(norm, levels))
        level = np.maximum(*levels)
        if not (high <= NOISE.sides * low and size <= NOISE.reached * norm(level)):
            return None
        # Each side by itself, as a yield stress has the same slope at both ends and another between them.
        for t in () if is_short else (2, -2):
            curvature = self._curvature(point.x, point.x + t * d)
            if curvature is None or not norm(curvature) <= NOISE.curved * norm(level):
                return None
        return Measurement(level, [side[1] for side in sides])
