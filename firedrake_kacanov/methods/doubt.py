"""Whether a root may not be the one that the guess leads to.

A field's equation is quasi-positive if -F >= 0 wherever that field is zero. The flow du/dt = -F(u) then keeps the field
positive. So a root at which it has lost its sign is in doubt, unless the guess is near that root, or F is monotone
between the two.

Reactions that are not monotone can also have several roots of one sign. A distant root is then in doubt if the flow
pushes back somewhere on the straight way to it, or leads away from it.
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
    #: The fractions of the way to the root at which the flow's sense is tested.
    fractions: tuple[float, ...] = (0.1, 0.25, 0.4, 0.55, 0.7, 0.85)
    #: A Newton step with the root's F' disagrees too if it goes under this fraction of the way that is left.
    short_of_the_root: float = 0.33
    #: The steps of Arnoldi's method that look for a growing mode.
    arnoldi_steps: int = 4
    #: A Ritz value counts if its residual is under this fraction of it. Fields that drive one another give false ones.
    ritz_residual: float = 0.5
    #: Arnoldi's method ends once a new vector keeps under this fraction of its norm, which is the root's error.
    invariant: float = 1e-6


DOUBT = DoubtLimits()


class Doubt:
    """Tests the ends of steps from one guess. Once a lost sign has been shown to be right, it doubts no other."""

    def __init__(self, problem: Problem, guess: Guess) -> None:
        self._problem, self._guess, linearization = problem, guess, problem.form.linearization
        has_reactions = linearization and linearization.holds_values and not linearization.is_linear
        self._fields = linearization.scalars - linearization.multipliers if linearization and has_reactions else set()

    def reason_against(self, root: Point) -> str | None:
        """Why the guess may not lead to this root."""
        problem, guess = self._problem, self._guess
        if (field := self.field_at(root)) is not None:
            return f"{problem.user.field_name(field)} has lost the guess's sign"
        if not self._has_several_roots() or _is_near(problem, guess.point, root):
            return None
        if _pushes_back(problem, guess.point, root):
            return "the flow from the guess turns back on the way to this root"
        return "this root is far from the guess, and may be unstable" if _grows(problem, guess.point, root) else None

    def _has_several_roots(self) -> bool:
        """Whether the user has guessed scalar fields whose reactions could have several roots."""
        problem, form = self._problem, self._problem.form
        if self._guess.is_warm or not (form.linearization and form.uniqueness) or problem.operator.state is None:
            return False
        is_guessed = problem.residual.scaling.field_maxima(self._guess.point.x * problem.fields.free).all()
        are_scalars = len(form.linearization.scalars - form.linearization.multipliers) == len(problem.fields.slices)
        return bool(is_guessed and are_scalars and form.linearization.has_local_reactions
                    and not form.uniqueness.has_monotone_reactions)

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
    is_zero, negative = not problem.vectors.any(guess.x[field] != 0), problem.probe.structure.negative
    # The usual case, a zero guess and a positive operator, takes no assembly.
    if not (is_zero and negative and not any(negative)):
        sign *= int(equation_sign(problem, guess, field & fields.free))
    for point in guess, root:
        at_zero = point if is_zero and point is guess else problem.residual.at(point.x * ~field)
        push = -sign * at_zero.f[field & fields.free]
        along, against = problem.vectors.sum([np.maximum(push, 0).sum(), np.maximum(-push, 0).sum()])
        if not against <= DOUBT.contrary * along:
            return False
    return bool(along) or not is_zero


def _nonlinearity(problem: Problem, guess: Point, root: Point) -> float:
    """Kantorovich's ratio |F'(root)^-1 (F'(guess) - F'(root)) w| / |w|, for w uniform in each field."""
    residual = problem.residual
    w = residual.scaling.sizes(guess.x, root.x) * problem.fields.primal
    change = residual.difference_quotient(guess, w) - residual.difference_quotient(root, w)
    norm = residual.scaling.metric(guess.x, root.x)
    is_finite = problem.vectors.norm(change) < np.inf and norm(w) > 0
    return norm(problem.linear.estimate(change)) / norm(w) if is_finite else np.inf


def _is_near(problem: Problem, guess: Point, root: Point) -> bool:
    """F' can be alike at two distant states, so a Newton step from the guess must come near the root too."""
    norm, way = problem.residual.scaling.metric(guess.x, root.x), (guess.x - root.x) * problem.fields.free
    # That step's error is half of Kantorovich's ratio.
    is_reached = 2 * norm(problem.linear.estimate(guess.f) - way) <= DOUBT.near * norm(way)
    return is_reached and _nonlinearity(problem, guess, root) < DOUBT.near


def _pushes_back(problem: Problem, guess: Point, root: Point) -> bool:
    """Whether <F, guess - root> is negative between the two, where a Newton step falls short of the root too.

    The first alone also holds for a linear system whose fields drive one another.
    """
    residual, dot, way = problem.residual, problem.vectors.dot, (guess.x - root.x) * problem.fields.free
    test = problem.probe.structure.oriented(residual.scaling.paired(guess.x, way))
    dual = residual.scaling.inverse_sizes(guess.x, root.x) ** 2 * way
    for fraction in DOUBT.fractions:
        f, left = residual.along(guess, way, fraction).f, (1 - fraction) * dot(way, dual)
        if dot(f, test) < 0 and dot(problem.linear.estimate(f), dual) < DOUBT.short_of_the_root * left:
            return True
    return False


def _grows(problem: Problem, guess: Point, root: Point) -> bool:
    """Whether Arnoldi's method on F'^-1 |diag F'| finds a negative eigenvalue. It starts from the way to the root."""
    vectors, scale = problem.vectors, problem.residual.scaling.inverse_sizes(guess.x, root.x)
    mass = problem.probe.structure.oriented(np.abs(problem.operator.diagonal()))
    way = scale * (guess.x - root.x) * problem.fields.free
    basis = [way / (vectors.norm(way) or 1.0)]
    hessenberg = np.zeros((DOUBT.arnoldi_steps + 1, DOUBT.arnoldi_steps))
    for size in range(1, DOUBT.arnoldi_steps + 1):
        image = scale * problem.linear.estimate(mass * basis[-1] / scale)
        if not (length := vectors.norm(image)) < np.inf:
            return False
        rest, hessenberg[:size, size - 1] = vectors.orthogonalised(image, np.array(basis))
        hessenberg[size, size - 1] = vectors.norm(rest)
        if hessenberg[size, size - 1] <= DOUBT.invariant * length:
            break
        basis.append(rest / hessenberg[size, size - 1])
    values, coefficients = np.linalg.eig(hessenberg[:size, :size])
    residuals = hessenberg[size, size - 1] * np.abs(coefficients[-1])
    # A complex pair says nothing, as the fields' time scales decide whether it grows.
    return bool(((residuals < -DOUBT.ritz_residual * values.real) & (values.imag == 0)).any())
