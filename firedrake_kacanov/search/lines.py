"""The line along a direction, and the point at which a step along it ends."""

import numpy as np

from firedrake_kacanov.iterates.moves import Direction, Move
from firedrake_kacanov.iterates.residual import Point, Residual, ResidualLine
from firedrake_kacanov.linear.probe import Probe
from firedrake_kacanov.search.checks import Checks


class Lines:
    """``full_step`` is the delta nearest to one that the user allows."""

    def __init__(self, residual: Residual, probe: Probe, checks: Checks, full_step: float) -> None:
        self.residual, self._probe, self._checks, self.full_step = residual, probe, checks, full_step

    def along(self, start: Point, rho: np.ndarray) -> ResidualLine:
        """The line from ``start`` along -rho, with the slope of the energy. It is within the bounds up to 1."""
        rho = self.residual.box.limit(start.x, rho) if self.residual.box else rho
        return ResidualLine(self.residual, start, rho, self._probe.structure.oriented(rho))

    def towards(self, start: Point, x: np.ndarray) -> ResidualLine:
        """The line that reaches ``x`` at 1, unless the user's precheck changes it."""
        return self.along(start, self._checks.before(start.x, start.x - x))

    def end(self, line: ResidualLine, delta: float) -> Point:
        return self._checks.after(line, delta)

    def move(self, direction: Direction, line: ResidualLine, delta: float, is_settled: bool, descends: bool) -> Move:
        return Move(self.end(line, delta), delta, line.decay(delta), direction.blend,
                    max(delta, 1.0) * direction.length, is_settled, descends)
