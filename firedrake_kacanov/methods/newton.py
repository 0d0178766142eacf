"""Newton's and Picard's methods, step for step as PETSc takes them.

    T rho = F(u),    u <- u - delta rho.

Newton's has T = F' and a line search on |F| (Dennis and Schnabel, Numerical Methods for Unconstrained Optimization,
6.3). The watchdog has delta = 1 as far as the laws hold, and is given up if it leads nowhere (Chamberlain, Powell,
Lemaréchal and Pedersen, Math. Program. Study 16, 1982). Picard's has T = A and delta = 1.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from firedrake_kacanov.core import failure
from firedrake_kacanov.core.failure import Failure
from firedrake_kacanov.core.iterates import Direction, Guess, Move, Steps
from firedrake_kacanov.core.line import ResidualLine
from firedrake_kacanov.linear.directions import Directions
from firedrake_kacanov.linearization.blend import Weights
from firedrake_kacanov.methods.problem import Problem
from firedrake_kacanov.search.lines import Lines
from firedrake_kacanov.search.newton import FULL_STEPS, NamedSearch, backtrack, named_line_search

#: Takes a step along a direction, given the line.
_Stepper = Callable[[Direction, ResidualLine], Move | Failure]


def newton(problem: Problem, guess: Guess) -> Steps:
    """With the line search that the user has named, or else with backtracking. PETSc's would not know the bounds."""
    directions, name = problem.directions, named_line_search(problem.snes)
    iterate = partial(_iterate, problem, guess, directions.derivative)
    if name in FULL_STEPS:
        return iterate(directions, partial(_full_step, problem.lines))
    if not name or problem.bounds:
        return iterate(directions, partial(_backtracking_step, problem.lines))
    if name.startswith("kacanov_"):
        ours = problem.search(None, replace(problem.options, damping=name.removeprefix("kacanov_")))
        return iterate(directions, lambda direction, _: ours.step(direction))
    # PETSc's line search calls the user's precheck itself.
    petscs = NamedSearch(problem.snes, problem.residual, problem.operator, problem.domain.crosses_a_pole)
    return iterate(replace(directions, precheck=lambda x, rho: rho), lambda direction, _: petscs.step(direction))


def watchdog(problem: Problem, guess: Guess) -> Steps:
    """Under bounds each step is one linear solve that is cut off at the bounds, as under ``vinewtonrsls``."""
    directions = replace(problem.directions, active_set=problem.active_set(clips=True))
    return _iterate(problem, guess, directions.derivative, directions, partial(_safe_full_step, problem.lines))


def picard(problem: Problem, guess: Guess) -> Steps:
    return _iterate(problem, guess, Weights(), problem.directions, partial(_full_step, problem.lines))


def _iterate(problem: Problem, guess: Guess, weights: Weights, directions: Directions, step: _Stepper) -> Steps:
    point, lines = guess.point, problem.lines
    while isinstance(direction := directions.at(point, weights), Direction):
        line = lines.along(direction.start, direction.rho)
        if problem.step_tolerance.has_settled(line, direction.length):
            move: Move | Failure = _move(lines, direction, line, 1.0, is_settled=True)
        else:
            move = step(direction, line)
        if isinstance(move, Failure):
            move = lines.full_step_on_noise(direction) or move
        if isinstance(move, Failure):
            return move
        if not move.point.is_finite:
            return failure.STEP_NOT_FINITE
        point = yield move
    return direction


def _full_step(lines: Lines, direction: Direction, line: ResidualLine) -> Move:
    return _move(lines, direction, line, lines.full_step)


def _safe_full_step(lines: Lines, direction: Direction, line: ResidualLine) -> Move | Failure:
    if not (delta := lines.domain.limit(line, lines.full_step)):
        return failure.STEP_NOT_FINITE
    is_blocked = delta < lines.full_step and lines.domain.blocks(line, lines.full_step)
    return replace(_move(lines, direction, line, delta), is_blocked=is_blocked)


def _backtracking_step(lines: Lines, direction: Direction, line: ResidualLine) -> Move:
    """A step that lowers |F|. At a local minimum of |F| it is the full step."""
    fraction = backtrack(lambda fraction: line.point(fraction * lines.full_step).norm / line.start.norm) or 1.0
    return _move(lines, direction, line, fraction * lines.full_step)


def _move(lines: Lines, direction: Direction, line: ResidualLine, delta: float, is_settled: bool = False) -> Move:
    return Move(lines.end(line, delta), delta, blend=direction.blend, length=direction.length, is_settled=is_settled)
