"""The line along a direction, and the point at which a step along it ends."""

from dataclasses import dataclass

import numpy as np

from firedrake_kacanov.core.iterates import Direction, Move, Point
from firedrake_kacanov.core.line import ResidualLine
from firedrake_kacanov.core.noise import Noise
from firedrake_kacanov.core.residual import Residual
from firedrake_kacanov.linear.structure import Probe
from firedrake_kacanov.search.checks import Checks
from firedrake_kacanov.search.domain import Domain


@dataclass(frozen=True)
class SlopeLimits:
    """When a slope is too noisy to search along."""

    #: A full step that leaves under this fraction of the slope needs no search, whatever the noise.
    left: float = 0.1
    #: The least ratio of a slope to its rounding error.
    margin: float = 100.0


SLOPE = SlopeLimits()


class Lines:
    """A line ends at the poles of the ``domain``. ``full_step`` is the delta nearest to one that the user allows."""

    def __init__(self, residual: Residual, probe: Probe, noise: Noise, checks: Checks, full_step: float,
                 domain: Domain) -> None:
        self.residual, self._probe, self._checks, self.full_step = residual, probe, checks, full_step
        self._noise, self.domain = noise, domain

    def along(self, start: Point, rho: np.ndarray, stops_at_poles: bool = True) -> ResidualLine:
        """The line from ``start`` along -rho, with the slope of the energy. It is within the bounds up to 1."""
        residual, structure = self.residual, self._probe.structure
        rho = residual.box.limit(start.x, rho) if residual.box else rho
        has_energy = structure.has_energy or not self._probe.has_coupled_fields
        test = structure.energetic(rho) if has_energy else structure.oriented(residual.scaling.paired(start.x, rho))
        return ResidualLine(residual, start, rho, test,
                            lambda x: stops_at_poles and self.domain.crosses_a_pole(start.x, x))

    def along_residual(self, start: Point, rho: np.ndarray) -> ResidualLine:
        """The line from ``start`` along -rho, with the slope <F(t), F(0)>."""
        return ResidualLine(self.residual, start, rho, None, lambda x: self.domain.crosses_a_pole(start.x, x))

    def towards(self, start: Point, x: np.ndarray) -> ResidualLine:
        """The line that reaches ``x`` at 1, unless a precheck changes it. It is a new start, so may cross poles."""
        return self.along(start, self._checks.before(start.x, start.x - x), stops_at_poles=False)

    def has_noisy_slope(self, line: ResidualLine) -> bool:
        """Whether noise is a good part of the slope, as where a singular operator puts a null vector in rho."""
        if abs(line.slope(1.0)) <= SLOPE.left * line.initial_slope:
            return False
        noise = self.residual.vectors.norm(self._noise.predicted(line.start.x) * line.test)
        return abs(line.initial_slope) < SLOPE.margin * noise

    def full_step_on_noise(self, direction: Direction) -> Move | None:
        """In place of a step that could not be found, the full one, if F is down to its noise."""
        if not self._noise.reached(direction.start, direction.rho, is_stalled=True):
            return None
        line = self.along(direction.start, direction.rho)
        return self.move(direction, line, 1.0, is_settled=True, descends=False) if line.point(1.0).is_finite else None

    def end(self, line: ResidualLine, delta: float) -> Point:
        return self._checks.after(line, delta)

    def move(self, direction: Direction, line: ResidualLine, delta: float, is_settled: bool, descends: bool) -> Move:
        return Move(self.end(line, delta), delta, line.decay(delta), direction.blend,
                    max(delta, 1.0) * direction.length, is_settled, descends)
