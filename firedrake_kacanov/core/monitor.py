"""Whether a method is making progress. Every method is judged by this one rule.

A step is progress if it takes the residual or the undamped step to a new low, or moves a front. Both norms are watched,
as rounding in a few large rows can keep the residual up. Any other step is idle, and a method has stalled once it has
taken as many idle steps in a row as its patience allows.
"""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from statistics import median
from typing import NamedTuple

import numpy as np

from firedrake_kacanov.core import failure
from firedrake_kacanov.core.failure import Failure
from firedrake_kacanov.core.iterates import Move, Point

#: The norm for steps near some states.
Metric = Callable[..., Callable[[np.ndarray], float]]


@dataclass(frozen=True)
class MonitorLimits:
    """What counts as progress, and as divergence."""

    #: A norm has a new low at this fraction of its lowest value.
    new_low: float = 0.7
    #: A step that lowers an energy, or follows a flow or a homotopy, counts as this fraction of an idle step.
    guided_step: float = 0.2
    #: A full step that leads further from the guess moves a front if neither norm grows by more than this factor.
    front_growth: float = 1.1
    #: A step is short if it is under this fraction of the full step.
    short_delta: float = 0.03
    #: A method has failed after this many steps that a pole has made short.
    blocked_steps: int = 3
    #: A method that stalls with this many times the guess's residual has diverged, as by PETSc's default.
    divergence: float = 1e4
    #: A step that lowers no energy is refused if it raises the residual by this factor.
    explosion: float = 1e12
    #: A method has drifted once |u - u0| / |F| has grown by this factor since the residual's last low.
    drift: float = 1e12
    #: The same for a method that has stalled.
    stalled_drift: float = 100.0
    #: The steps with no new low of the residual before a look for a drift or a cycle, and between two for a cycle.
    window: int = 6


MONITOR = MonitorLimits()


class Patience(NamedTuple):
    """What ends a turn."""

    #: Idle steps in a row, after which the method has stalled.
    idle: float = 8
    #: Short steps, after which it is slow.
    short: float = math.inf
    #: Steps in a row with no new low of the residual, after which it is slow.
    flat: float = math.inf
    #: Whether the turn goes on once |F| / |F(u0)| exceeds PETSc's default divergence tolerance.
    bears_divergence: bool = True


class Monitor:
    """Follows one run of a method. ``full_step`` is the longest delta that the user allows, up to one.

    ``cycles`` says whether the last iterates go back and forth across a jump of F, and ``has_run_away`` whether the
    last has diverged along a null vector.
    """

    def __init__(self, guess: Point, metric: Metric, full_step: float = 1.0,
                 cycles: Callable[[], bool] = lambda: False, has_run_away: Callable[[], bool] = lambda: False) -> None:
        self._cycles, self._has_run_away = cycles, has_run_away
        self._guess, self._metric, self._full_step = guess, metric, min(full_step, 1.0)
        self._norm: Callable[[np.ndarray], float] | None = None
        self._lows, self._last = np.full(2, np.inf), np.zeros(2)
        self._furthest = self._idle_steps = self._distance = self._useful_compliance = 0.0
        self._recent_norms: deque[float] = deque(maxlen=MONITOR.window)
        self._short_steps = self._blocked_steps = self._flat_steps = 0

    def refusal(self, start: Point, move: Move) -> Failure | None:
        """Why ``move`` must not be taken, if it must not."""
        explodes = not move.descends and move.point.norm > MONITOR.explosion * max(start.norm, self._guess.norm)
        return failure.DIVERGED if explodes else None

    def judge(self, start: Point, move: Move, patience: Patience) -> Failure | None:
        """Why the turn ends with this step, if it does."""
        if self._has_run_away():
            return failure.RAN_AWAY
        is_guided = move.descends or move.is_transient or move.stage is not None
        self._idle_steps += self._full_step * (MONITOR.guided_step if is_guided else 1.0)
        if move.delta < MONITOR.short_delta * self._full_step:
            self._short_steps += 1
            self._blocked_steps += move.is_blocked
        if self._blocked_steps >= MONITOR.blocked_steps:
            return failure.POLE
        # A search for the steady state has no other method to give way to, so it follows any front.
        if self._is_progress(start, move, not is_guided or move.is_provisional):
            self._idle_steps = 0.0
        has_stalled = self._idle_steps >= patience.idle
        if self._drift(move) > (MONITOR.stalled_drift if has_stalled else MONITOR.drift):
            return failure.DRIFTED
        if self._flat_steps and not self._flat_steps % MONITOR.window and self._cycles():
            return failure.CYCLED
        has_diverged = move.point.norm > MONITOR.divergence * self._guess.norm
        if has_stalled or (has_diverged and not patience.bears_divergence):
            return failure.DIVERGED if has_diverged else failure.STALLED
        is_slow = self._short_steps >= patience.short or self._flat_steps >= patience.flat
        return failure.SLOW if is_slow else None

    def _drift(self, move: Move) -> float:
        """The growth of |u - u0| / |F| since the last progress. An instability raises both, and not this."""
        # A homotopy's solved stages have the residual (1 - tau) F(u0).
        self._recent_norms.append(norm := 1 - move.stage.tau if move.stage else move.point.norm)
        if not self._flat_steps or (move.stage and not self._idle_steps):
            self._useful_compliance = self._distance / (norm or math.inf)
        # Steps away from a singular guess grow by many orders before F responds.
        if self._flat_steps < MONITOR.window:
            return 1.0
        return self._distance / (max(norm, median(self._recent_norms)) * self._useful_compliance or math.inf)

    def _is_progress(self, start: Point, move: Move, follows_fronts: bool) -> bool:
        # A system's fields keep the sizes that they had at the first step.
        norm = self._norm = self._norm or self._metric(start.x, move.point.x)
        to_go = 1 - move.stage.tau if move.stage else norm(move.point.x - start.x) / min(move.delta or 1.0, 1.0)
        norms, distance = np.array([move.point.norm, to_go]), norm(move.point.x - self._guess.x)
        # A time step is short wherever dt is.
        is_low = (norms < MONITOR.new_low * self._lows) & [True, not move.is_transient]
        moves_a_front = (follows_fronts and move.delta == self._full_step and distance > self._furthest
                         and (norms <= MONITOR.front_growth * self._last).all())
        self._lows, self._last = np.where(is_low, norms, self._lows), norms
        self._flat_steps = 0 if is_low[0] else self._flat_steps + 1
        self._furthest, self._distance = max(self._furthest, distance), distance
        return bool(is_low.any() or moves_a_front)
