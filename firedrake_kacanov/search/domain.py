"""How far a step may go and stay where the laws hold: short of poles and of NaN, and with positive concentrations."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from firedrake_kacanov.core.line import ResidualLine
from firedrake_kacanov.core.log import Log
from firedrake_kacanov.core.residual import Residual
from firedrake_kacanov.forms.poles import Poles


@dataclass(frozen=True)
class DomainLimits:
    """How closely a step approaches the edge of the domain."""

    #: A step that would cross a pole, or reach a NaN, stops this fraction of the way short of it.
    margin: float = 0.1
    #: A step may change the argument of exp by this much, and beyond it by the logarithm of what it asks for.
    exponent_change: float = 2.0
    #: The fraction by which a concentration may fall in a step.
    depletion: float = 0.99
    #: A concentration below this fraction of its field's size is free, as a discrete solution may be slightly negative.
    negligible: float = 1e-8


DOMAIN = DomainLimits()
_RESOLUTION, _SHORTEST = 1.1, 1e-100


class Domain:
    """With no ``poles``, only a residual that is not finite limits a step."""

    def __init__(self, poles: Poles | None, residual: Residual, log: Log) -> None:
        self.poles, self._residual, self._log = poles, residual, log
        #: Whether steps may cross poles.
        self.is_open = False
        #: Whether a pole has been in the way of any step.
        self.has_met_a_pole = False

    def crosses_a_pole(self, start: np.ndarray, end: np.ndarray) -> bool:
        crosses = bool(self.poles and not self.is_open and self.poles.nears_a_pole(start, end))
        self.has_met_a_pole |= crosses
        return crosses

    def blocks(self, line: ResidualLine, delta: float) -> bool:
        """Whether a pole lies within this step."""
        return self.crosses_a_pole(line.start.x, self._residual.moved(line.start.x, line.direction, delta))

    def limit(self, line: ResidualLine, delta: float) -> float:
        """``delta``, or a step that stops short of the poles and of where F is NaN; zero if there is none."""
        poles, x = self.poles, line.start.x
        end = partial(self._residual.moved, x, line.direction)
        if line.point(delta).is_finite:
            return delta
        self._log.note("rejected", f"delta {delta:.3g}, as it leaves the law's domain")
        if poles and self.blocks(line, delta):
            delta = _longest(lambda delta: not poles.nears_a_pole(x, end(delta), DOMAIN.margin), delta)
        if not line.point(delta).is_finite:
            delta = _longest(lambda delta: line.point(delta).is_finite, delta) * (1 - DOMAIN.margin)
        return delta

    def limit_exponents(self, line: ResidualLine, delta: float) -> float:
        """``delta``, or a step whose largest change of an exponent is about the logarithm of what that asks for."""
        poles, x, most = self.poles, line.start.x, DOMAIN.exponent_change

        def is_mild(delta: float) -> bool:
            return not (poles and poles.moves_an_exponent(x, self._residual.moved(x, line.direction, delta), most))

        if is_mild(delta) or not (mild := _longest(is_mild, delta)):
            return delta
        self._log.note("rejected", f"delta {delta:.3g}, as it changes an exponent by {most * delta / mild:.2g}")
        return mild * (1 + math.log(delta / mild) / most)

    def keep_positive(self, concentrations: np.ndarray | None, x: np.ndarray, rho: np.ndarray) -> np.ndarray:
        """min(rho, depletion x) in these entries. Mass action has roots with negative concentrations."""
        if concentrations is None:
            return rho
        is_kept = concentrations & (x > DOMAIN.negligible * self._residual.scaling.sizes(x * concentrations))
        if self._residual.vectors.any(falls_far := is_kept & (rho > DOMAIN.depletion * x)):
            self._log.note("rejected", "a part of the direction, as it would make a concentration negative")
        return np.where(falls_far, DOMAIN.depletion * x, rho)


def _longest(is_allowed: Callable[[float], bool], refused: float) -> float:
    """A step within a tenth of the longest allowed one below ``refused``; zero if there is none."""
    # The stride is squared each time, to cross any range of units.
    stride = 2.0
    while not is_allowed(allowed := refused / stride):
        if allowed < _SHORTEST:
            return 0.0
        refused, stride = allowed, stride**2
    while refused > _RESOLUTION * allowed:
        middle = math.sqrt(allowed * refused)
        allowed, refused = (middle, refused) if is_allowed(middle) else (allowed, middle)
    return allowed
