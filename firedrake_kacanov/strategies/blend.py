"""The default: Kačanov steps that start from anywhere and turn into Newton's."""

from dataclasses import replace

from firedrake_kacanov.snes import failure
from firedrake_kacanov.snes.failure import Failure, Reason
from firedrake_kacanov.snes.guard import Guard
from firedrake_kacanov.snes.moves import Direction, Guess, Move
from firedrake_kacanov.snes.residual import Point, ResidualLine
from firedrake_kacanov.snes.rules import StepRule
from firedrake_kacanov.snes.search import Search
from firedrake_kacanov.snes.system import System
from firedrake_kacanov.steps.exact import crosses_a_ridge
from firedrake_kacanov.steps.floor import Floor
from firedrake_kacanov.strategies import startup
from firedrake_kacanov.strategies.pseudo_transient import PseudoTransient
from firedrake_kacanov.strategies.tangent import Tangent

# A step this short says that the operator is too soft somewhere by as large a factor.
_TINY_DELTA = 1e-3
# A Newton step this long overshoots wherever the problem is nearly linear, and the next must undo that.
_LONG_DELTA = 1.5
# A step that leaves less of the residual than this is near a solution, be it a minimum or a saddle.
_GOOD_CONTRACTION = 0.1
# A step shorter than this share of |u| is assumed not to cross a ridge of the energy.
_SHORT_STEP = 0.01


class Blend:
    """Steps with A + lambda (F' - A) to the line's minimum.

    Where that fails the operator is made safer: first A alone, and then uniform. Where the energy is not
    convex, a trust region takes over.
    """

    def __init__(self, system: System, guess: Guess) -> None:
        self._system, self._guess = system, guess
        self._tangent, self._floor = Tangent(system, guess), Floor()
        self._rule = StepRule(system.options, system.vectors, system.problem, system.operator.frozen)
        self._guard = Guard(system.options)
        self._search = Search(system, self._guard)
        self._is_first, self._may_restart, self._lowest_norm = True, True, guess.point.norm
        self._zigzags = False
        self._trust_region: PseudoTransient | None = None

    def step(self, point: Point) -> Move | Failure:
        is_first, self._is_first = self._is_first, False
        self._guard.note(point.norm)
        if self._trust_region:
            return self._trust_region.step(point)
        if self._guard.is_unbounded and point.norm > self._lowest_norm:
            return failure.ENERGY_UNBOUNDED
        self._lowest_norm = min(self._lowest_norm, point.norm)
        if is_first and self._guess.is_singular and self._system.operator.can_bound:
            return self._restart(point) or self._uniform_step(point)

        is_cold = is_first and not self._guess.is_warm
        move = self._blended_step(point)
        while isinstance(move, Failure) and self._make_safer(move):
            move = self._blended_step(point)
        if move is failure.NOT_CONVEX:
            self._trust_region = PseudoTransient(self._system, self._guess)
            return self._trust_region.step(point)
        if isinstance(move, Move):
            self._tangent.learn(point, move)
            self._zigzags = move.blend == 1 and move.delta > _LONG_DELTA and move.point.norm > point.norm / 2
            if not is_first:
                self._floor.update(move.delta)
        return self._rescue(point, move, is_cold) if self._system.operator.can_bound else move

    def _blended_step(self, point: Point) -> Move | Failure:
        if self._floor.weight:
            startup.match_reference(self._system, point.x)
        direction = self._system.direction(point, replace(self._tangent.weights, floor=self._floor.weight))
        if isinstance(direction, Failure):
            return direction
        move = self._search.step(direction, self._delta)
        return failure.NOT_CONVEX if self._leaves_its_valley(direction, move) else move

    def _delta(self, line: ResidualLine) -> float | None:
        """The line's minimum, unless that would be a second long step in a row, which would start a zigzag."""
        shortest, longest = self._system.options.delta_range
        may_stop = self._zigzags and shortest <= 1 <= longest and not self._system.options.alpha
        return 1.0 if may_stop and line.slope(1.0) > 0 else self._rule(line)

    def _leaves_its_valley(self, direction: Direction, move: Move | Failure) -> bool:
        """Whether a poor step had negative curvature, or crossed a ridge. A law in grad(u) alone is not checked."""
        system, known = self._system, self._system.operator.linearization
        if not (known and known.holds_values and direction.structure.has_energy) or system.is_linear:
            return False
        if isinstance(move, Failure):
            return not system.is_convex(direction)
        is_good = move.delta == 1 and move.point.norm < _GOOD_CONTRACTION * direction.start.norm
        if move.is_settled or (is_good and direction.blend > 0):
            return False
        if not is_good and not system.is_convex(direction):
            return True
        is_long = move.length > _SHORT_STEP * system.vectors.norm(direction.start.x)
        if not (known.is_nonlinear_in_values and is_long) or system.fields.has_multipliers:
            return False
        if (line := system.line(direction.start, direction.rho)).initial_slope > 0:
            return crosses_a_ridge(line, move.delta, is_convex=True)
        # A step up to a saddle that is near halves the residual half way.
        return not system.vectors.norm(line.point(0.5).f - line.start.f / 2) < line.start.norm / 4

    def _make_safer(self, fault: Failure) -> bool:
        """Solve more accurately, or else fall back on A; False if neither is left."""
        may_be_inexact = fault.reason == Reason.DIVERGED_LINE_SEARCH and fault is not failure.NOT_CONVEX
        return (may_be_inexact and self._system.linear.stop_economising()) or self._tangent.retreat()

    def _rescue(self, point: Point, move: Move | Failure, is_cold: bool) -> Move | Failure:
        """``move``, or a better one that ignores the coefficient at ``point``."""
        is_tiny = isinstance(move, Move) and move.delta < _TINY_DELTA and self._system.vectors.any(point.x != 0)
        if isinstance(move, Failure) or (is_tiny and is_cold):
            rescue = self._restart(point) or self._uniform_step(point)
            return rescue if isinstance(rescue, Move) else move
        return (is_tiny and not move.descends and self._restart(point)) or move

    def _restart(self, point: Point) -> Move | None:
        """Once in a solve, go to the extension of the boundary data and begin afresh."""
        may_restart, self._may_restart = self._may_restart, False
        move = startup.restart(self._system, point, self._rule, self._guess.point.norm) if may_restart else None
        if move:
            self._tangent, self._floor = Tangent(self._system, Guess(move.point)), Floor()
            self._tangent.learn(point, move, fits_secant=False)
            self._search.forget_directions()
        return move

    def _uniform_step(self, point: Point) -> Move | Failure:
        """A step with the coefficient that the law has at a uniform state of the iterate's size."""
        startup.match_reference(self._system, point.x)
        direction = self._system.direction(point, startup.UNIFORM)
        move = direction if isinstance(direction, Failure) else self._search.step(direction, self._rule)
        if isinstance(move, Move):
            self._tangent = Tangent(self._system, Guess(point))
            self._tangent.learn(point, move, fits_secant=False)
        return move
