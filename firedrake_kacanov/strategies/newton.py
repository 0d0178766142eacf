"""Newton's and Picard's methods, step for step as PETSc takes them.

    T rho = F(u),    u <- u - delta rho.

Newton's has T = F' and a line search on |F| (Dennis and Schnabel, Numerical Methods for Unconstrained Optimization,
6.3). The watchdog's has delta = 1 as far as the laws hold, and is given up if it leads nowhere (Chamberlain, Powell,
Lemaréchal and Pedersen, Math. Program. Study 16, 1982). Picard's has T = A and delta = 1.
"""

from collections.abc import Callable
from dataclasses import replace

from firedrake_kacanov.convergence.settling import Settling
from firedrake_kacanov.diagnosis import failure
from firedrake_kacanov.diagnosis.failure import Failure
from firedrake_kacanov.iterates.moves import Direction, Guess, Move, Steps
from firedrake_kacanov.iterates.residual import ResidualLine
from firedrake_kacanov.linear.directions import Directions
from firedrake_kacanov.linearization.blend import Weights
from firedrake_kacanov.search.lines import Lines
from firedrake_kacanov.steps.backtracking import backtrack

#: Takes a step along a direction, given the line.
Stepper = Callable[[Direction, ResidualLine], Move | Failure]


def newton(guess: Guess, directions: Directions, weights: Weights, lines: Lines, settling: Settling,
           step: Stepper) -> Steps:
    """It is Picard's method if the ``weights`` are those of A."""
    point = guess.point
    while True:
        direction = directions.at(point, weights)
        if isinstance(direction, Failure):
            return direction
        line = lines.along(direction.start, direction.rho)
        if settling.has_settled(line, direction.length):
            move: Move | Failure = _move(lines, direction, line, 1.0, is_settled=True)
        else:
            move = step(direction, line)
        if isinstance(move, Failure):
            return move
        if not move.point.is_finite:
            return failure.STEP_NOT_FINITE
        point = yield move


def full_step(lines: Lines, direction: Direction, line: ResidualLine) -> Move:
    return _move(lines, direction, line, lines.full_step)


def safe_full_step(lines: Lines, direction: Direction, line: ResidualLine) -> Move | Failure:
    """The full step, as far as the laws hold."""
    if not (delta := lines.longest_safe(line, lines.full_step)):
        return failure.STEP_NOT_FINITE
    return replace(_move(lines, direction, line, delta), is_blocked=delta < lines.full_step)


def backtracking_step(lines: Lines, direction: Direction, line: ResidualLine) -> Move:
    """A step that lowers |F|. At a local minimum of |F| it is the full step."""
    share = backtrack(lambda share: line.point(share * lines.full_step).norm / line.start.norm) or 1.0
    return _move(lines, direction, line, share * lines.full_step)


def _move(lines: Lines, direction: Direction, line: ResidualLine, delta: float, is_settled: bool = False) -> Move:
    return Move(lines.end(line, delta), delta, blend=direction.blend, length=direction.length, is_settled=is_settled)
