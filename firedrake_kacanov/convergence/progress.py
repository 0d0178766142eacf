"""Whether a strategy has stalled."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class ProgressLimits:
    """What counts as progress, and as divergence."""

    #: A norm must fall to this share of its lowest value to count.
    new_low: float = 0.7
    #: A step that is known to advance, such as one down an energy, counts as this share of an idle one.
    advancing: float = 0.2
    #: The growth of the residual that is divergence, as by PETSc's default.
    divergence: float = 1e4


PROGRESS = ProgressLimits()


class Progress:
    """Counts the steps since the residual or the correction reached a new low.

    Both are watched: rounding in a few large rows can keep the residual up, and a moving front the correction.
    """

    def __init__(self, full_step: float = 1.0) -> None:
        """A step that the user has limited to ``full_step`` counts for no more than that."""
        self._weight = min(full_step, 1.0)
        self._lows = [math.inf, math.inf]
        self.idle_steps = 0.0

    def has_diverged(self, norm: float) -> bool:
        return norm > PROGRESS.divergence * self._lows[0]

    def note(self, norm: float, length: float, advances: bool) -> None:
        self.idle_steps += self._weight * (PROGRESS.advancing if advances else 1.0)
        for index, value in enumerate((norm, length)):
            if value < PROGRESS.new_low * self._lows[index]:
                self._lows[index], self.idle_steps = value, 0.0
