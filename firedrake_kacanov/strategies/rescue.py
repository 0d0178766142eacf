"""Steps that ignore the coefficient at the iterate, for where it is zero, infinite or far off."""

from dataclasses import dataclass

from firedrake_kacanov.diagnosis.failure import Failure
from firedrake_kacanov.diagnosis.log import Log
from firedrake_kacanov.iterates.moves import Move
from firedrake_kacanov.iterates.residual import Point
from firedrake_kacanov.linear.directions import Directions
from firedrake_kacanov.search.lines import Lines
from firedrake_kacanov.search.search import Search
from firedrake_kacanov.strategies.startup import STARTUP, UNIFORM, Startup
from firedrake_kacanov.strategies.tangent import Tangent


@dataclass(frozen=True)
class RescueLimits:
    """When a restart is tried, and when it is taken."""

    #: How many may be tried in one run of the blend.
    restarts: int = 1
    #: A step this short says that the operator is too soft somewhere by as large a factor.
    tiny_delta: float = 1e-3
    #: The least share of the way to the extension for which the energy must go on falling.
    worthwhile_share: float = 0.3
    #: With no energy to compare, an iterate with under this share of the first residual is not given up for a worse.
    real_progress: float = 0.1


RESCUE = RescueLimits()


class Rescue:
    """Restarts from the smooth extension of the boundary data, once, or else steps with the uniform operator."""

    def __init__(self, startup: Startup, directions: Directions, lines: Lines, search: Search, tangent: Tangent,
                 first_norm: float, log: Log) -> None:
        self._startup, self._directions, self._lines, self._search = startup, directions, lines, search
        self._tangent, self._first_norm, self._log = tangent, first_norm, log
        self._restarts_left = RESCUE.restarts

    def better_than(self, move: Move | Failure, start: Point, is_cold: bool) -> Move | Failure:
        """``move``, or a rescue if it has failed or is tiny."""
        if isinstance(move, Failure):
            why = "no operator at this iterate gave a step"
        elif move.delta < RESCUE.tiny_delta and self._lines.residual.vectors.any(start.x != 0):
            why = f"delta was only {move.delta:.1e}"
            if not is_cold:
                return move if move.descends else self._restart(start, why) or move
        else:
            return move
        return rescue if isinstance(rescue := self.fresh_start(start, why), Move) else move

    def fresh_start(self, start: Point, why: str) -> Move | Failure:
        return self._restart(start, why) or self._uniform_step(start, why)

    def _restart(self, start: Point, why: str) -> Move | None:
        if not self._restarts_left:
            return None
        self._restarts_left -= 1
        if move := self._towards_extension(start):
            self._log.note("guess", f"restarted from a smooth extension of the boundary values, as {why}")
            self._tangent.begin_afresh(start, move, keeps_floor=False)
            self._search.forget_directions()
        return move

    def _towards_extension(self, start: Point) -> Move | None:
        """None unless the extension is much better than ``start``."""
        if (extension := self._startup.extension(start)) is None:
            return None
        line, problem = self._lines.towards(start, extension), self._directions.problem
        if (length := self._lines.residual.vectors.norm(line.direction)) < STARTUP.next_to_nothing:
            return None
        has_energy = self._directions.probe.structure.has_energy
        if has_energy and not problem.fields.has_multipliers and not problem.lifts_boundary_values:
            delta = self._search.rule(line) if line.initial_slope > 0 else None
            if not delta or delta <= RESCUE.worthwhile_share:
                return None
            return Move(self._lines.end(line, delta), delta, line.decay(delta), length=max(delta, 1) * length,
                        descends=True)
        end = self._startup.finite_near(self._lines.end(line, 1.0))
        is_worthwhile = end.norm < start.norm or start.norm > RESCUE.real_progress * self._first_norm
        return Move(end, length=length, descends=has_energy) if end.is_finite and is_worthwhile else None

    def _uniform_step(self, start: Point, why: str) -> Move | Failure:
        """A step with the coefficient that the law has at a uniform state of the iterate's size."""
        self._log.note("operator", f"that of a uniform state, as {why}")
        self._startup.match_reference(start.x)
        direction = self._directions.at(start, UNIFORM)
        move = direction if isinstance(direction, Failure) else self._search.step(direction)
        if isinstance(move, Move):
            self._tangent.begin_afresh(start, move, keeps_floor=True)
        return move
