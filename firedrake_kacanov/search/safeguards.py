"""Safeguards on a step to the slope's root, for problems with no energy, an unbounded one or a non-convex one."""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

from firedrake_kacanov.core.failure import Failure
from firedrake_kacanov.core.iterates import Direction, Move
from firedrake_kacanov.core.line import ResidualLine
from firedrake_kacanov.core.log import Log
from firedrake_kacanov.options import Options
from firedrake_kacanov.search.damping import Rule
from firedrake_kacanov.search.exact import crosses_a_ridge, runs_away
from firedrake_kacanov.search.lines import Lines


class Guard:
    """Where there is no energy, or one without a minimum, bound the residual instead."""

    def __init__(self, options: Options, log: Log) -> None:
        self._full_step, self._shortest, self._log = options.full_step, options.delta_range[0], log
        self._safeguard, self._norm, self._lowest_norm = ResidualSafeguard(), math.inf, math.inf
        #: Whether an energy has been seen to fall without bound.
        self.is_unbounded = False

    def note(self, norm: float) -> None:
        """Record the residual norm at the start of a step."""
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


@dataclass(frozen=True)
class SafeguardLimits:
    """The bound on the residual, and how hard a step tries to meet it."""

    #: The number of residuals of which the largest counts.
    memory: int = 5
    #: The first step's allowance eta_1. Then eta_k = eta_1 / k^3.
    first_allowance: float = 100.0
    #: How often a step may be halved.
    most_halvings: int = 40


SAFEGUARD = SafeguardLimits()


class ResidualSafeguard:
    """A nonmonotone bound: keep |F| below (1 + eta_k) times the largest of its last few values.

    A Kačanov direction need not lower the residual, so a strict decrease cannot be demanded. The
    allowances eta_k have a finite sum, so the residuals stay bounded.
    """

    def __init__(self) -> None:
        self._recent: deque[float] = deque(maxlen=SAFEGUARD.memory)
        self._steps = 0

    def note(self, norm: float) -> None:
        """Record the residual norm at the start of a step."""
        self._recent.append(norm)
        self._steps += 1

    def limit(self, delta: float, norm_at: Callable[[float], float], delta_min: float) -> float | None:
        """Shorten ``delta`` until the residual is within bounds; None if it never is."""
        if delta > 1 >= delta_min and not norm_at(delta) < norm_at(1.0):
            delta = 1.0
        bound = (1 + SAFEGUARD.first_allowance / self._steps**3) * max(self._recent)
        for _ in range(SAFEGUARD.most_halvings):
            if norm_at(delta) <= bound:
                return delta
            if delta <= delta_min:
                break
            delta = max(delta / 2, delta_min)
        return None


@dataclass(frozen=True)
class ValleyLimits:
    """Which steps need no check."""

    #: A step that leaves less of the residual than this is near a solution, be it a minimum or a saddle.
    good_contraction: float = 0.1
    #: A step shorter than this fraction of |u| is assumed not to cross a ridge.
    short_step: float = 0.01


VALLEY = ValleyLimits()


@dataclass(frozen=True, eq=False)
class Valley:
    """Checks a poor step for negative curvature, and a long one for a ridge."""

    lines: Lines
    is_convex: Callable[[Direction], bool]
    #: Whether to check the curvature. A law in grad(u) alone is not checked.
    may_be_concave: bool
    #: Whether to sample the line for energy barriers, as only a law that is nonlinear in u itself has them.
    may_have_ridges: bool

    def is_left(self, direction: Direction, move: Move | Failure) -> bool:
        if not (self.may_be_concave and direction.has_energy):
            return False
        if isinstance(move, Failure):
            return not self.is_convex(direction)
        is_good = move.delta == 1 and move.point.norm < VALLEY.good_contraction * direction.start.norm
        if move.is_settled or (is_good and direction.blend > 0):
            return False
        if not is_good and not self.is_convex(direction):
            return True
        if not (self.may_have_ridges and self._is_long(direction, move)):
            return False
        if (line := self.lines.along(direction.start, direction.rho)).initial_slope > 0:
            return crosses_a_ridge(line, move.delta, is_convex=True)
        # A step up to a saddle that is near halves the residual half way.
        return not self.lines.residual.scaling.norm(line.point(0.5).f - line.start.f / 2) < line.start.norm / 4

    def _is_long(self, direction: Direction, move: Move) -> bool:
        norm = self.lines.residual.scaling.metric(direction.start.x, move.point.x)
        return max(move.delta, 1.0) * norm(direction.rho) > VALLEY.short_step * norm(direction.start.x)
