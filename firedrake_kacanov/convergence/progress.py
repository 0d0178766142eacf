"""Whether a strategy is getting anywhere."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from firedrake_kacanov.adapter.units import Units
from firedrake_kacanov.iterates.moves import Move
from firedrake_kacanov.iterates.residual import Point


@dataclass(frozen=True)
class ProgressLimits:
    """What counts as progress, and as divergence."""

    #: A norm must fall to this share of its lowest value to count.
    new_low: float = 0.7
    #: A step that is known to advance, such as one down an energy, counts as this share of an idle one.
    advancing: float = 0.2
    #: Where a front moves, full steps stay within this factor of the shortest, and lead ever further from the guess.
    hovering: float = 3.0
    #: A step of less than this share of the full one is short.
    short_delta: float = 0.03
    #: After this many short steps a strategy is slow, or has stalled if a pole has made them short.
    short_steps: int = 3
    #: The growth of the residual that is divergence, as by PETSc's default.
    divergence: float = 1e4


PROGRESS = ProgressLimits()


class Progress:
    """Counts the steps since the residual or the correction reached a new low, and the short ones.

    Both are watched: rounding in a few large rows can keep the residual up, and a moving front the correction.
    """

    def __init__(self, units: Units, full_step: float, patience: float, origin: Point | None = None,
                 minds_poles: bool = True) -> None:
        """A step that the user has limited to ``full_step`` counts for no more than that.

        Given the ``origin`` of the steps, a front that moves away from it counts as progress too. Unless it
        ``minds_poles``, a strategy may go on though they keep its steps short.
        """
        self._units, self._full_step, self._patience, self._origin = units, min(full_step, 1.0), patience, origin
        self._minds_poles = minds_poles
        self._metric: Callable[[np.ndarray], float] | None = None
        self._lows, self._furthest = [math.inf, math.inf], 0.0
        self._idle_steps, self._short_steps, self._blocked_steps = 0.0, 0, 0

    @property
    def has_stalled(self) -> bool:
        return self._idle_steps >= self._patience or self.is_blocked

    @property
    def is_blocked(self) -> bool:
        return self._blocked_steps >= PROGRESS.short_steps

    @property
    def is_slow(self) -> bool:
        return self._short_steps >= PROGRESS.short_steps

    def has_diverged(self, norm: float) -> bool:
        return norm > PROGRESS.divergence * self._lows[0]

    def note(self, start: Point, move: Move) -> None:
        # A system's fields keep the sizes that they had at the first step.
        metric = self._metric = self._metric or self._units.metric(start.x, move.point.x)
        length = move.remaining or move.length
        if self._units.is_system and not move.remaining:
            length = metric(move.point.x - start.x) / min(move.delta or 1.0, 1.0)
        advances = move.descends or move.remaining is not None
        self._idle_steps += self._full_step * (PROGRESS.advancing if advances else 1.0)
        # Where an energy falls into a pole, the corrections shrink as the residual grows.
        is_falling_in = length < self._lows[1] and move.point.norm > start.norm and self.has_diverged(start.norm)
        self._blocked_steps += is_falling_in
        for index, value in enumerate((move.point.norm, length)):
            if value < PROGRESS.new_low * self._lows[index]:
                self._lows[index], self._idle_steps = value, 0.0
        if self._origin and (distance := metric(move.point.x - self._origin.x)) > self._furthest:
            self._furthest = distance
            self._idle_steps *= length > PROGRESS.hovering * self._lows[1]
        if move.delta < PROGRESS.short_delta * self._full_step:
            self._short_steps += 1
            self._blocked_steps += move.is_blocked and self._minds_poles
