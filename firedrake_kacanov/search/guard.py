"""Limits on a step to the slope's root, for problems in which that root need not minimise an energy."""

import math

from firedrake_kacanov.diagnosis.log import Log
from firedrake_kacanov.iterates.residual import ResidualLine
from firedrake_kacanov.options import Options
from firedrake_kacanov.search.rules import Rule
from firedrake_kacanov.steps.exact import runs_away
from firedrake_kacanov.steps.safeguard import ResidualSafeguard


class Guard:
    """Where there is no energy, or one without a minimum, bound the residual instead."""

    def __init__(self, options: Options, log: Log) -> None:
        self._full_step, self._shortest, self._log = options.full_step, options.delta_range[0], log
        self._safeguard, self._norm, self._lowest_norm = ResidualSafeguard(), math.inf, math.inf
        #: Whether an energy has been seen to fall without bound.
        self.is_unbounded = False

    def note(self, norm: float) -> None:
        """Take the residual norm before a step."""
        self._safeguard.note(norm)
        self._norm, self._lowest_norm = norm, min(self._lowest_norm, norm)

    @property
    def is_running_away(self) -> bool:
        """Whether the energy has no floor, and the residual has turned upwards too."""
        return self.is_unbounded and self._norm > self._lowest_norm

    def choose(self, line: ResidualLine, rule: Rule, has_energy: bool) -> float | None:
        """The rule's step, or a shorter one."""
        # The slope <F(t), F(0)> belongs to no energy, so a root beyond the full step is not followed.
        delta = self._full_step if line.follows_residual and line.slope(1.0) > 0 else rule(line)
        if delta and runs_away(line, delta):
            self._log.note("rejected", f"delta {delta:.3g}, as the slope is still as steep there")
            self.is_unbounded |= has_energy
            delta = self._full_step
        if delta and (self.is_unbounded or not has_energy):
            wanted, delta = delta, self._safeguard.limit(delta, lambda t: line.point(t).norm, self._shortest)
            if delta != wanted:
                self._log.note("rejected", f"delta {wanted:.3g}, as it raises |F| and there is no energy to lower")
        return delta
