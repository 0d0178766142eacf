"""Limits on a step to the slope's root, for problems in which that root need not minimise an energy."""

from firedrake_kacanov.snes.options import Options
from firedrake_kacanov.snes.residual import ResidualLine
from firedrake_kacanov.snes.rules import Rule
from firedrake_kacanov.steps.acceptance import clip
from firedrake_kacanov.steps.exact import runs_away
from firedrake_kacanov.steps.safeguard import ResidualSafeguard


class Guard:
    """Where there is no energy, or one without a minimum, bound the residual instead."""

    def __init__(self, options: Options) -> None:
        self._full_step, self._shortest = clip(1.0, *options.delta_range), options.delta_range[0]
        self._safeguard = ResidualSafeguard()
        #: Whether an energy has been seen to fall without bound.
        self.is_unbounded = False

    def note(self, norm: float) -> None:
        """Take the residual norm before a step."""
        self._safeguard.note(norm)

    def choose(self, line: ResidualLine, rule: Rule, has_energy: bool) -> float | None:
        # The slope <F(t), F(0)> belongs to no energy, so a root beyond the full step is not followed.
        delta = self._full_step if line.test is line.start.f and line.slope(1.0) > 0 else rule(line)
        if delta and runs_away(line, delta):
            self.is_unbounded |= has_energy
            delta = self._full_step
        if delta and (self.is_unbounded or not has_energy):
            return self._safeguard.limit(delta, lambda t: line.point(t).norm, self._shortest)
        return delta
