"""Whether a step stays in the valley of a non-convex energy in which it began."""

from collections.abc import Callable
from dataclasses import dataclass

from firedrake_kacanov.diagnosis.failure import Failure
from firedrake_kacanov.iterates.moves import Direction, Move
from firedrake_kacanov.search.lines import Lines
from firedrake_kacanov.steps.exact import crosses_a_ridge


@dataclass(frozen=True)
class ValleyLimits:
    """Which steps need no check."""

    #: A step that leaves less of the residual than this is near a solution, be it a minimum or a saddle.
    good_contraction: float = 0.1
    #: A step shorter than this share of |u| is assumed not to cross a ridge.
    short_step: float = 0.01


VALLEY = ValleyLimits()


@dataclass(frozen=True, eq=False)
class Valley:
    """Checks a poor step for negative curvature, and a long one for a ridge."""

    lines: Lines
    is_convex: Callable[[Direction], bool]
    #: A law in grad(u) alone is not checked.
    may_be_concave: bool
    #: Only a law that is nonlinear in u itself is searched for them.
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
        return not self.lines.residual.units.norm(line.point(0.5).f - line.start.f / 2) < line.start.norm / 4

    def _is_long(self, direction: Direction, move: Move) -> bool:
        norm = self.lines.residual.units.metric(direction.start.x, move.point.x)
        return max(move.delta, 1.0) * norm(direction.rho) > VALLEY.short_step * norm(direction.start.x)
