"""Whether a root may not be the one that the guess leads to.

A field's equation is quasi-positive if -F >= 0 wherever that field is zero. The flow du/dt = -F(u) then keeps the field
positive. So a root at which it has lost its sign is in doubt, unless the guess is near that root, or F is monotone
between the two.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from firedrake_kacanov.core.iterates import Guess, Point
from firedrake_kacanov.methods.problem import Problem
from firedrake_kacanov.methods.signs import equation_sign


@dataclass(frozen=True)
class DoubtLimits:
    """When a field has lost its sign, and when a root is near."""

    #: A discrete solution may undershoot by this fraction of its size.
    undershoot: float = 0.1
    #: A field has vanished if it is under this fraction of its guess.
    vanished: float = 1e-6
    #: A step with a delta under this came from a singular operator, and rounding chose its sense.
    singular_delta: float = 1e-10
    #: The rows that push against the sign may sum to this fraction of the others, as a basis function can be negative.
    contrary: float = 0.5
    #: The root is near if F' differs by under this fraction between it and the guess.
    near: float = 0.5
    #: The same for a cold guess that has given the field a sign, which the user is then taken to mean.
    very_near: float = 0.03


DOUBT = DoubtLimits()


class Doubt:
    """Tests the ends of steps from one guess. Once a lost sign has been shown to be right, it doubts no other."""

    def __init__(self, problem: Problem, guess: Guess) -> None:
        self._problem, self._guess, linearization = problem, guess, problem.form.linearization
        has_reactions = linearization and linearization.holds_values and not linearization.is_linear
        self._fields = linearization.scalars - linearization.multipliers if linearization and has_reactions else set()

    def field_at(self, end: Point) -> int | None:
        """The first scalar field that has lost a sign which its equation keeps."""
        problem, start, uniqueness = self._problem, self._guess.point, self._problem.form.uniqueness
        if not (self._fields and uniqueness) or problem.operator.state is None:
            return None
        nonlinearity = cache(partial(_nonlinearity, problem, start, end))
        for number, sign in _lost_signs(problem, start, end, self._fields):
            is_meant = not self._guess.is_warm and problem.vectors.any(start.x[problem.fields.mask(number)] != 0)
            near = DOUBT.very_near if is_meant else DOUBT.near
            # A warm guess is likely to be near, and that test takes no new kernel.
            if not (self._guess.is_warm and nonlinearity() < near) and _keeps_sign(problem, start, end, number, sign):
                goal = np.where(problem.fields.primal, end.x, start.x)
                if not (nonlinearity() < near or uniqueness.holds_around(start.x, goal)):
                    return number
            self._fields = self._fields - {number}
        return None


def _lost_signs(problem: Problem, guess: Point, root: Point, numbers: set[int]) -> Iterator[tuple[int, int]]:
    """A field that begins at zero may be meant to have both signs.

    So it loses one only if it has none of it, or if a step has passed through a singular operator.
    """
    was_singular = any(0 < step.delta < DOUBT.singular_delta for step in problem.log.record.steps)
    values = np.maximum(np.stack([guess.x, -guess.x, root.x, -root.x], axis=1), 0)
    parts = [(part, column) for part in problem.fields.slices for column in range(4)]
    extremes = problem.vectors.largest(values, parts)
    for number in sorted(numbers):
        before, after = extremes.reshape(-1, 2, 2)[number]
        has_side, has_vanished = after > DOUBT.undershoot * after.max(), after.max() < DOUBT.vanished * before.max()
        for sign, own, other in (1, 0, 1), (-1, 1, 0):
            has_crossed = has_side[other] and (before[own] or was_singular or not has_side[own])
            if not before[other] and (has_vanished or has_crossed):
                yield number, sign


def _keeps_sign(problem: Problem, guess: Point, root: Point, number: int, sign: int) -> bool:
    """Whether the field's equation is quasi-positive, with the other fields as in the guess and as in the root."""
    fields = problem.fields
    (field := np.zeros_like(fields.free))[fields.slices[number]] = True
    sign *= int(equation_sign(problem, guess, field & fields.free))
    for point in guess, root:
        push = -sign * problem.residual.at(point.x * ~field).f[field & fields.free]
        along, against = problem.vectors.sum([np.maximum(push, 0).sum(), np.maximum(-push, 0).sum()])
        if not against <= DOUBT.contrary * along:
            return False
    return bool(along) or problem.vectors.any(guess.x[field] != 0)


def _nonlinearity(problem: Problem, guess: Point, root: Point) -> float:
    """Kantorovich's ratio |F'(root)^-1 (F'(guess) - F'(root)) w| / |w|, for w uniform in each field."""
    residual = problem.residual
    w = residual.scaling.sizes(guess.x, root.x) * problem.fields.primal
    change = residual.difference_quotient(guess, w) - residual.difference_quotient(root, w)
    norm = residual.scaling.metric(guess.x, root.x)
    is_finite = problem.vectors.norm(change) < np.inf and norm(w) > 0
    return norm(problem.linear.estimate(change)) / norm(w) if is_finite else np.inf
