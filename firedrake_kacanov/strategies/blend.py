"""The default: Kačanov steps that start from anywhere and turn into Newton's.

    (A + lambda (F' - A) + floor A(r)) rho = F(u),    u <- u - delta rho.

lambda = 0 is the iteration of Heid and Wihler (arXiv:2101.10137) and lambda = 1 is Newton's. delta is the root of the
slope <F(u - delta rho), rho>, where an energy is least. A(r) is the operator at a uniform state r.
"""

from collections.abc import Callable
from dataclasses import dataclass

from firedrake_kacanov.diagnosis import failure
from firedrake_kacanov.diagnosis.failure import Failure, Reason
from firedrake_kacanov.diagnosis.log import Log
from firedrake_kacanov.iterates.moves import Direction, Guess, Move, Steps, Strategy
from firedrake_kacanov.iterates.residual import Point
from firedrake_kacanov.linear.directions import Directions
from firedrake_kacanov.search.guard import Guard
from firedrake_kacanov.search.search import Search
from firedrake_kacanov.search.valley import Valley
from firedrake_kacanov.strategies.rescue import Rescue
from firedrake_kacanov.strategies.tangent import Tangent


@dataclass(frozen=True)
class Zigzag:
    """A long Newton step overshoots wherever the problem is nearly linear, so the next is not lengthened too."""

    #: The delta above which a step is long.
    long_delta: float = 1.5
    #: Such a step is harmless if it leaves less of the residual than this.
    good_contraction: float = 0.5

    def begins(self, start: Point, move: Move) -> bool:
        return move.blend == 1 and move.delta > self.long_delta and move.point.norm > self.good_contraction * start.norm


ZIGZAG = Zigzag()


@dataclass(frozen=True, eq=False)
class SafeStep:
    """A step with the tangent. If that fails: with an accurate linear solve, and then with A alone."""

    directions: Directions
    tangent: Tangent
    search: Search
    valley: Valley
    stop_economies: Callable[[str], None]
    log: Log

    def __call__(self, point: Point, stops_at_full_step: bool) -> Move | Failure:
        while True:
            direction = self.directions.at(point, self.tangent.weights_at(point))
            move = direction if isinstance(direction, Failure) else self._along(direction, stops_at_full_step)
            if isinstance(move, Move):
                return move
            self.log.note("rejected", move.summary)
            may_be_inexact = move.reason == Reason.DIVERGED_LINE_SEARCH and move is not failure.NOT_CONVEX
            if may_be_inexact:
                self.stop_economies("a direction gave no step")
            is_loose = may_be_inexact and isinstance(direction, Direction) and direction.is_loose
            if not (is_loose or self.tangent.retreat()):
                return move

    def _along(self, direction: Direction, stops_at_full_step: bool) -> Move | Failure:
        move = self.search.step(direction, stops_at_full_step)
        return failure.NOT_CONVEX if self.valley.is_left(direction, move) else move


def blend(guess: Guess, step: SafeStep, tangent: Tangent, guard: Guard, rescue: Rescue | None,
          follow_valley: Strategy, log: Log) -> Steps:
    """There is a ``rescue`` if the operator has a uniform state. ``follow_valley`` takes over a non-convex energy."""
    point, zigzags = guess.point, False
    guard.note(point.norm)
    while not guard.is_running_away:
        is_first = point is guess.point
        if is_first and guess.is_singular and rescue:
            move = rescue.fresh_start(point, "the law is singular at the guess")
        else:
            move = step(point, zigzags)
            if move is failure.NOT_CONVEX:
                log.note("strategy", "pseudo-transient steps from here on, as the energy is not convex")
                return (yield from follow_valley(Guess(point)))
            if isinstance(move, Move):
                tangent.learn(point, move, moves_floor=not is_first)
                zigzags = ZIGZAG.begins(point, move)
            if rescue:
                move = rescue.better_than(move, point, is_cold=is_first and not guess.is_warm)
        if isinstance(move, Failure):
            return move
        point = yield move
        guard.note(point.norm)
    return failure.ENERGY_UNBOUNDED
