"""The line along a direction, and the point at which a step along it ends."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from firedrake_kacanov.adapter.problem.domain import Domain
from firedrake_kacanov.diagnosis.log import Log
from firedrake_kacanov.iterates.moves import Direction, Move
from firedrake_kacanov.iterates.residual import Point, Residual, ResidualLine
from firedrake_kacanov.linear.probe import Probe
from firedrake_kacanov.search.checks import Checks
from firedrake_kacanov.steps.longest import longest_allowed


@dataclass(frozen=True)
class Safety:
    """How a step that no line search has chosen stays where the laws hold."""

    #: A step that would cross a pole leaves this share of the way to it.
    pole_share: float = 0.1
    #: A step may change the argument of exp by this much, and beyond it by the logarithm of what it asks for.
    exponent_change: float = 2.0


SAFETY = Safety()


class Lines:
    """``full_step`` is the delta nearest to one that the user allows. With a ``domain``, lines end at its poles."""

    def __init__(self, residual: Residual, probe: Probe, checks: Checks, full_step: float, domain: Domain | None,
                 log: Log) -> None:
        self.residual, self._probe, self._checks, self.full_step = residual, probe, checks, full_step
        self.domain, self._log = domain, log
        #: Whether any line has met a pole.
        self.has_met_a_pole = False

    def along(self, start: Point, rho: np.ndarray, stops_at_poles: bool = True) -> ResidualLine:
        """The line from ``start`` along -rho, with the slope of the energy. It is within the bounds up to 1."""
        residual, structure = self.residual, self._probe.structure
        rho = residual.box.limit(start.x, rho) if residual.box else rho
        has_energy = structure.has_energy or not self._probe.has_coupled_fields
        test = structure.energetic(rho) if has_energy else structure.oriented(residual.units.paired(start.x, rho))
        return ResidualLine(residual, start, rho, test, lambda x: stops_at_poles and self.crosses_a_pole(start.x, x))

    def along_residual(self, start: Point, rho: np.ndarray) -> ResidualLine:
        """The same line, with the slope along the first residual."""
        return ResidualLine(self.residual, start, rho, None, lambda x: self.crosses_a_pole(start.x, x))

    def towards(self, start: Point, x: np.ndarray) -> ResidualLine:
        """The line that reaches ``x`` at 1, unless a precheck changes it. It is a new start, so may cross poles."""
        return self.along(start, self._checks.before(start.x, start.x - x), stops_at_poles=False)

    def crosses_a_pole(self, start: np.ndarray, end: np.ndarray) -> bool:
        crosses = bool(self.domain and self.domain.nears_a_pole(start, end))
        self.has_met_a_pole |= crosses
        return crosses

    def allow_crossing(self) -> None:
        self._log.note("strategy", "steps may cross poles from here on, as no solution was found on this side")
        self.domain = None

    def longest_safe(self, line: ResidualLine, wanted: float) -> float:
        """``wanted``, or a step that stops short of the poles and of where F is NaN; zero if there is none."""
        domain, x, delta = self.domain, line.start.x, wanted
        end = partial(self.residual.moved, x, line.direction)
        if line.point(delta).is_finite:
            return delta
        self._log.note("rejected", f"delta {delta:.3g}, as it leaves the law's domain")
        if domain and self.crosses_a_pole(x, end(delta)):
            delta = longest_allowed(lambda delta: not domain.nears_a_pole(x, end(delta), SAFETY.pole_share), delta)
        if not line.point(delta).is_finite:
            delta = longest_allowed(lambda delta: line.point(delta).is_finite, delta) * (1 - SAFETY.pole_share)
        return delta

    def tamed(self, line: ResidualLine, wanted: float) -> float:
        """``wanted``, or a step whose largest change of an exponent is about the logarithm of what that asks for."""
        domain, most = self.domain, SAFETY.exponent_change

        def is_mild(delta: float) -> bool:
            x = line.start.x
            return not (domain and domain.moves_an_exponent(x, self.residual.moved(x, line.direction, delta), most))

        if is_mild(wanted) or not (mild := longest_allowed(is_mild, wanted)):
            return wanted
        self._log.note("rejected", f"delta {wanted:.3g}, as it changes an exponent by {most * wanted / mild:.2g}")
        return mild * (1 + math.log(wanted / mild) / most)

    def end(self, line: ResidualLine, delta: float) -> Point:
        return self._checks.after(line, delta)

    def move(self, direction: Direction, line: ResidualLine, delta: float, is_settled: bool, descends: bool) -> Move:
        return Move(self.end(line, delta), delta, line.decay(delta), direction.blend,
                    max(delta, 1.0) * direction.length, is_settled, descends)
