"""Whether a strategy has stalled."""

import math

# A norm must fall to this share of its lowest value to count.
_NEW_LOW = 0.7
# A step that is known to advance, such as one down an energy, counts as this share of an idle one.
_ADVANCING = 0.2
# PETSc's default for snes_divergence_tolerance.
_DIVERGENCE = 1e4


class Progress:
    """Counts the steps since the residual or the correction reached a new low.

    Both are watched: rounding in a few large rows can keep the residual up, and a moving front the correction.
    """

    def __init__(self) -> None:
        self._lows = [math.inf, math.inf]
        self.idle_steps = 0.0

    def has_diverged(self, norm: float) -> bool:
        return norm > _DIVERGENCE * self._lows[0]

    def note(self, norm: float, length: float, advances: bool) -> None:
        self.idle_steps += _ADVANCING if advances else 1.0
        for index, value in enumerate((norm, length)):
            if value < _NEW_LOW * self._lows[index]:
                self._lows[index], self.idle_steps = value, 0.0
