"""The iteration of Heid and Wihler (arXiv:2101.10137), and the blend, which turns it into Newton's method.

    (A + lambda (F' - A) + floor A(r)) rho = F(u),    u <- u - delta rho.

The paper has lambda = floor = 0, and chooses delta by its Algorithm 1 or 2. In the blend, delta is the root of the
slope <F(u - delta rho), rho>, where an energy is least, and lambda rises to 1. A(r) is A at a uniform state r.
"""

from dataclasses import dataclass

from firedrake_kacanov.core import failure
from firedrake_kacanov.core.failure import Failure, Status
from firedrake_kacanov.core.iterates import Direction, Guess, Move, Point, Steps
from firedrake_kacanov.methods.problem import Problem
from firedrake_kacanov.methods.start import START, UNIFORM, extension, finite_near, match_reference, with_levels_of
from firedrake_kacanov.methods.tangent import Tangent
from firedrake_kacanov.search.exact import runs_away
from firedrake_kacanov.search.safeguards import Guard, Valley


@dataclass(frozen=True)
class BlendLimits:
    """When the blend holds a step back, and when it starts afresh."""

    #: A Newton step with a longer delta overshoots where the problem is nearly linear, so the next is not lengthened.
    long_delta: float = 1.5
    #: A long step is harmless if |F_new| / |F_old| is below this.
    good_contraction: float = 0.5
    #: A delta below this says that the operator is too soft somewhere by as large a factor.
    tiny_delta: float = 1e-3
    #: A restart needs the energy to fall for at least this fraction of the way to the extension.
    worthwhile_fraction: float = 0.3
    #: With no energy, an iterate with under this fraction of the first residual is not given up for a worse one.
    real_progress: float = 0.1


BLEND = BlendLimits()


def paper(problem: Problem, guess: Guess) -> Steps:
    """The tangent is A itself unless ``snes_kacanov_acceleration`` asks for more."""
    guard = Guard(problem.options, problem.log) if problem.options.damping == "exact" else None
    point, tangent, search = guess.point, Tangent(problem, guess), problem.search(guard)
    while True:
        if guard:
            guard.note(point.norm)
        while True:
            direction = problem.directions.at(point, tangent.weights_at(point))
            move = direction if isinstance(direction, Failure) else search.step(direction)
            if tangent.drops_sources(point, move):
                continue
            if isinstance(move, Move):
                break
            problem.log.note("rejected", move.status.value)
            if not tangent.retreat():
                return move
        tangent.learn(point, move)
        point = yield move


def blend(problem: Problem, guess: Guess) -> Steps:
    return _Blend(problem, guess).steps()


class _Blend:
    """One run of the blend."""

    def __init__(self, problem: Problem, guess: Guess) -> None:
        self._problem, self._guess, self._log = problem, guess, problem.log
        self._guard, self._tangent = Guard(problem.options, problem.log), Tangent(problem, guess)
        self._search, self._has_restarted = problem.search(self._guard), False
        form = problem.form.linearization
        self._valley = Valley(problem.lines, problem.directions.is_convex,
                              bool(form and form.holds_values) and not problem.is_linear,
                              bool(form and form.is_nonlinear_in_values) and not problem.fields.has_multipliers)

    def steps(self) -> Steps:
        guess, has_floor, point, was_long = self._guess, self._problem.form.has_floor, self._guess.point, False
        self._guard.note(point.norm)
        while not self._guard.is_running_away:
            is_first = point is guess.point
            if is_first and guess.is_singular and has_floor:
                move = self._afresh(point, "the law is singular at the guess")
            else:
                move = self._step(point, was_long)
                if isinstance(move, Move):
                    self._tangent.learn(point, move, moves_floor=not is_first)
                    was_long = (move.blend == 1 and move.delta > BLEND.long_delta
                                and move.point.norm > BLEND.good_contraction * point.norm)
                elif move.status is Status.LEFT_VALLEY:
                    return move
                if has_floor:
                    move = self._rescued(move, point, is_cold=is_first and not guess.is_warm)
            if isinstance(move, Failure):
                return move
            point = yield move
            self._guard.note(point.norm)
        return failure.ENERGY_UNBOUNDED

    def _step(self, point: Point, stops_at_full_step: bool) -> Move | Failure:
        """A step with the tangent. If that fails: with an accurate linear solve, and then with A alone."""
        while True:
            direction = self._problem.directions.at(point, self._tangent.weights_at(point))
            move = direction if isinstance(direction, Failure) else self._search.step(direction, stops_at_full_step)
            if self._tangent.drops_sources(point, move):
                continue
            if isinstance(direction, Direction) and self._valley.is_left(direction, move):
                move = failure.LEFT_VALLEY
            if isinstance(move, Move):
                return move
            self._log.note("rejected", move.status.value)
            may_be_inexact = isinstance(direction, Direction) and move.status is not Status.LEFT_VALLEY
            if may_be_inexact:
                self._problem.linear.policy.solve_accurately("a direction gave no step")
            if not ((may_be_inexact and isinstance(direction, Direction) and direction.is_loose)
                    or self._tangent.retreat()):
                return move

    def _rescued(self, move: Move | Failure, start: Point, is_cold: bool) -> Move | Failure:
        """``move`` or, if it has failed or is tiny, a step that ignores the coefficient at the iterate."""
        if isinstance(move, Failure):
            why = "no operator at this iterate gave a step"
        elif move.delta < BLEND.tiny_delta and self._problem.vectors.any(start.x != 0):
            why = f"delta was only {move.delta:.1e}"
            if not is_cold:
                return move if move.descends else self._restart(start, why) or move
        else:
            return move
        return rescue if isinstance(rescue := self._afresh(start, why), Move) else move

    def _afresh(self, start: Point, why: str) -> Move | Failure:
        """A restart, or else a step with the coefficient that the law has at a uniform state of the iterate's size."""
        if restart := self._restart(start, why):
            return restart
        self._log.note("operator", f"that of a uniform state, as {why}")
        match_reference(self._problem, start.x)
        direction = self._problem.directions.at(start, UNIFORM)
        move = direction if isinstance(direction, Failure) else self._search.step(direction)
        if isinstance(move, Move):
            self._tangent.begin_afresh(start, move, keeps_floor=True)
        return move

    def _restart(self, start: Point, why: str) -> Move | None:
        """Once in a run, a step towards the smooth extension of the boundary values."""
        move, self._has_restarted = None if self._has_restarted else self._towards_extension(start), True
        if move:
            self._log.note("guess", f"restarted from a smooth extension of the boundary values, as {why}")
            self._tangent.begin_afresh(start, move, keeps_floor=False)
            self._search.forget_directions()
        return move

    def _towards_extension(self, start: Point) -> Move | None:
        """None unless the extension is much better than ``start``."""
        problem, lines = self._problem, self._problem.lines
        if (x := extension(problem, start)) is None:
            return None
        x = with_levels_of(problem, start.x, x)
        line, has_energy = lines.towards(start, x), problem.probe.structure.has_energy
        if (length := problem.vectors.norm(line.direction)) < START.next_to_nothing:
            return None
        if has_energy and not problem.fields.has_multipliers and not problem.user.lifts_boundary_values:
            delta = self._search.rule(line) if line.initial_slope > 0 else None
            if not delta or delta <= BLEND.worthwhile_fraction or runs_away(line, delta):
                return None
            return Move(lines.end(line, delta), delta, line.decay(delta), length=max(delta, 1) * length, descends=True)
        end = finite_near(problem, lines.end(line, 1.0))
        is_worthwhile = end.norm < start.norm or start.norm > BLEND.real_progress * self._guess.point.norm
        return Move(end, length=length, descends=has_energy) if end.is_finite and is_worthwhile else None
