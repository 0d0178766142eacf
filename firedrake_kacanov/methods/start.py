"""Where to start. The guess is repaired once, for every method.

A guess is changed only if it is of no use: if F is not finite there, if it lies across a pole from the boundary values,
or if an exponential or a high power is far out of balance. The candidates are tried from the least change to the
greatest.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.optimize import brentq

from firedrake_kacanov.core.failure import Failure
from firedrake_kacanov.core.iterates import Guess, Point
from firedrake_kacanov.core.log import Log
from firedrake_kacanov.core.residual import Residual
from firedrake_kacanov.forms.fields import Fields
from firedrake_kacanov.linearization.blend import Weights
from firedrake_kacanov.methods.homotopy import ramped
from firedrake_kacanov.methods.problem import Memory, Problem

#: The operator with the law's coefficient at a uniform state.
UNIFORM = Weights(state=0.0)


@dataclass(frozen=True)
class StartLimits:
    """When a guess is warm, and the sizes of the changes that take one off a singularity."""

    #: A guess is warm if |F| is under this fraction of |F'(u) u|. Far above a power law's solution that is 1/(p - 1).
    warm: float = 0.03
    #: Under this fraction, it is taken for a solution.
    solved: float = 1e-6
    #: A change far below any solution in any units, whose square still has finite inverse powers.
    tiny: float = 1e-60
    #: An entry below this is such a change, and stands for zero.
    next_to_nothing: float = 1e-50
    #: The constants by which a guess may be raised.
    levels: tuple[float, ...] = tuple(10.0 ** np.arange(-12, 13))
    #: A level is as good as the best if its residual is within this factor.
    level_slack: float = 1.1
    #: Noise that has to show in I + grad(u) is this many times the least that does, so that F' has some digits.
    noise_margin: float = 100.0
    #: The jump at the boundary overstates the gradient, so these fractions of it are tried for the uniform state.
    reference_fractions: tuple[float, ...] = (1.0, 0.1, 1e-2, 1e-4)
    #: The tolerance of the extension's linear solve.
    extension_rtol: float = 1e-6
    #: A floating field's level is changed only if that lowers its residual by this factor.
    balance_gain: float = 1e3
    #: A law is steep if half of the jump to the boundary values lowers |F| by this factor, as a tenth power does.
    steepness: float = 1e3


START = StartLimits()
_DIFFERENCE_STEP, _MOST_DOUBLINGS = 1e-6, 12


def classified(point: Point, residual: Residual, fields: Fields, last: Memory, log: Log) -> Guess:
    """``point`` as a cold or a warm guess. The last solution is recognised by the norm of its free entries."""
    x, norms = point.x * fields.free, residual.scaling.field_norms
    if not point.is_finite or not (size := residual.vectors.norm(x)):
        return Guess(point)
    if size == last.solution_norm:
        log.note("guess", "warm, as it is the last solution")
        return Guess(point, is_warm=True, is_solved=point.plain_norm <= 2 * last.residual_norm, is_last_solution=True)
    terms = norms(residual.difference_quotient(point, x))
    rows, terms = norms(point.f)[fields.primal_numbers], terms[fields.primal_numbers]
    if is_warm := bool((rows <= START.warm * terms).all()):
        log.note("guess", "warm, as F is small beside its terms")
    return Guess(point, is_warm, is_solved=bool((rows <= START.solved * terms).all()))


def repaired(problem: Problem, guess: Guess) -> Guess:
    """``guess``, or the first candidate that can stand in for it."""
    if guess.point.is_finite and not guess.is_last_solution and (point := _on_the_boundarys_side(problem, guess.point)):
        problem.log.note("guess", "set to the level of the boundary values, as a pole of the law lies between the two")
        problem.origin, guess = None, Guess(point)
    if guess.point.is_finite:
        if problem.origin is not None and problem.domain.crosses_a_pole(problem.origin, guess.point.x):
            problem.log.note("guess", "inverted by the boundary values or the bounds")
            # The default takes the ramp's steps in the open. Any other method starts where they end.
            if (problem.options.steady_state or problem.options.strategies) and (end := ramped(problem, guess.point)):
                return Guess(end, is_warm=True)
            return Guess(guess.point, is_inverted=True)
        return _relaxed(problem, guess) or (guess if guess.is_last_solution else _balanced(problem, guess))
    for how, candidate in _finite_candidates(problem, guess.point):
        if candidate.point.is_finite:
            problem.log.note("guess", f"{how}, as F is not finite at it")
            return candidate
    return guess


def _relaxed(problem: Problem, guess: Guess) -> Guess | None:
    """The end of one Kačanov step, if the jump to the boundary values has driven a system's steep law far up.

    Newton's method would lower such a law by the factor e in a step, and the system's norms would be those of the jump.
    """
    linearization, point = problem.form.linearization, guess.point
    if problem.origin is None or problem.bounds or not problem.fields.are_coupled or problem.form.is_given:
        return None
    if not (linearization and linearization.freezes_a_gradient and problem.vectors.any(problem.origin != point.x)):
        return None
    if not START.steepness * problem.residual.at((problem.origin + point.x) / 2).plain_norm < point.plain_norm:
        return None
    problem.operator.assemble(point.x, Weights())
    if isinstance(step := problem.linear.solve(point.f, START.extension_rtol), Failure):
        return None
    if not START.steepness * (end := problem.residual.at(point.x - step.x)).plain_norm < point.plain_norm:
        return None
    problem.log.note("guess", "moved by one Kacanov step, as the jump to the boundary values drives a steep law far up")
    problem.origin = None
    return Guess(end)


def _balanced(problem: Problem, guess: Guess) -> Guess:
    """``guess``, with a uniform field that has no Dirichlet value at the level where its summed residual vanishes.

    Newton's method changes the argument of an exponential by about one in a step, so it cannot find such a level.
    """
    def summed(z: np.ndarray, shift: float) -> float:
        return problem.vectors.dot(residual.at(guess.point.x + np.where(z, shift, 0.0)).f, z)

    best, residual, fields = guess.point, problem.residual, problem.fields
    for part in fields.components if problem.domain.poles and problem.domain.poles.has_exponents else ():
        (z := np.zeros_like(best.x))[part] = 1
        low, high = _range(problem, guess.point.x[part])
        first = problem.vectors.dot(guess.point.f, z)
        if low != high or not first or problem.vectors.any(~fields.primal[part]):
            continue
        if shift := _distant_root(partial(summed, z), first, low):
            end = residual.at(guess.point.x + shift * z)
            gains = START.balance_gain * problem.vectors.norm(end.f * z) < problem.vectors.norm(guess.point.f * z)
            if gains and end.norm < best.norm and not problem.domain.crosses_a_pole(guess.point.x, end.x):
                best = end
    if best is guess.point:
        return guess
    problem.log.note("guess", "shifted by a constant in a field with no Dirichlet condition, to balance its equation")
    problem.origin = None
    return Guess(best)


def finite_near(problem: Problem, point: Point) -> Point:
    """``point`` or, if its residual is not finite, one next to it where no value or gradient is zero.

    A flux such as |grad u|^(-1/2) grad u is NaN at rest but has a limit there, which this finds.
    """
    return point if point.is_finite else _with_noise(problem, point, START.tiny)


def match_reference(problem: Problem, x: np.ndarray) -> None:
    """Give the operator's uniform state the size of ``x``."""
    problem.user.set_state(x * (np.abs(x) > START.next_to_nothing))
    problem.user.measures.match_reference(problem.form)


def extension(problem: Problem, point: Point) -> np.ndarray | None:
    """A smooth extension of the boundary values: the solution with a uniform coefficient and no load."""
    user = problem.user
    # Boundary values that are not yet applied show in the residual.
    x = np.where(user.fields.free, 0, point.x - point.f if user.lifts_boundary_values else point.x)
    for fraction in START.reference_fractions:
        match_reference(problem, fraction * x)
        user.set_state(x)
        action = user.measures.uniform_action(problem.form)
        if (size := problem.vectors.norm(action)) == 0:
            return x
        if np.isfinite(size):
            problem.operator.assemble(x, UNIFORM)
            correction = problem.probe.inspect(action) or problem.linear.solve(action, START.extension_rtol)
            return None if isinstance(correction, Failure) else x - correction.x
    return None


def with_levels_of(problem: Problem, guess: np.ndarray, x: np.ndarray) -> np.ndarray:
    """``x``, with the mean of ``guess`` in each component that has no Dirichlet value to give it a level."""
    x = x.copy()
    for part in problem.fields.components:
        total, count, free = problem.vectors.sum(
            [guess[part].sum(), len(x[part]), np.count_nonzero(problem.fields.primal[part]) * 1.0])
        if count == free > 0:
            x[part] = total / count
    return x


def _on_the_boundarys_side(problem: Problem, point: Point) -> Point | None:
    """``point`` with each component that a pole parts from its boundary values set to their mean; None if none is.

    A pole that lies between the two in the boundary cells shows that. So does one anywhere, if the guess is zero.
    """
    poles, free, vectors = problem.domain.poles, problem.fields.free, problem.vectors
    if not (poles and poles.in_values):
        return None
    origin, x = point.x if problem.origin is None else problem.origin, point.x
    values = problem.user.boundary_values()
    for part in problem.fields.components:
        (inside := np.zeros_like(free))[part] = True
        total, count = vectors.sum([values[inside & ~free].sum(), float((inside & ~free).sum())])
        if not count:
            continue
        level = np.where(inside, total / count, origin)
        is_unset = not vectors.any(origin[inside & free] != 0)
        if poles.crosses_in_values(origin, level) and (
                is_unset or poles.crosses_in_values(origin, np.where(inside & ~free, values, origin))):
            x = np.where(inside & free, level, x)
    return None if x is point.x else problem.residual.at(x)


def _finite_candidates(problem: Problem, point: Point) -> Iterator[tuple[str, Guess]]:
    def raised(level: float) -> Point:
        return problem.residual.at(point.x + level * _upward(problem, point))

    def best_level() -> Point:
        """The level furthest from the singularity, among those whose residual is about the least."""
        norms = np.nan_to_num([raised(level).norm for level in START.levels], nan=np.inf, posinf=np.inf)
        return raised(START.levels[np.flatnonzero(norms <= START.level_slack * norms.min())[-1]])

    # A law that is singular in u itself, as 1/u is, has no limit at the guess, while one in the gradient does.
    if (nearest := raised(START.tiny)).is_finite:
        yield "raised by a constant", Guess(best_level(), is_singular=True)
        yield "raised by a negligible constant", Guess(nearest, is_singular=True)
    yield "moved by negligible noise", Guess(finite_near(problem, point), is_singular=True)
    if problem.form.has_floor and (x := extension(problem, point)) is not None:
        inside = finite_near(problem, problem.residual.at(x))
        yield "replaced by a smooth extension of the boundary values", Guess(inside)
    yield "raised by a constant", Guess(best_level())
    if least := next((size for size in START.levels if _with_noise(problem, point, size).is_finite), None):
        yield "moved by noise", Guess(_with_noise(problem, point, START.noise_margin * least))
    if end := ramped(problem, point):
        yield "found by ramping the boundary values and the bounds", Guess(end, is_warm=True)


def _with_noise(problem: Problem, point: Point, size: float) -> Point:
    sizes = np.maximum(1e-13 * np.abs(point.x), size)
    return problem.residual.at(point.x + np.abs(problem.vectors.noise()) * _upward(problem, point) * sizes)


def _upward(problem: Problem, point: Point) -> np.ndarray:
    """One for each free entry that is no multiplier, or minus one if it is on its upper bound."""
    box = problem.residual.box
    return problem.fields.primal * (box.inward(point.x) if box else 1.0)


def _range(problem: Problem, values: np.ndarray) -> tuple[float, float]:
    return problem.vectors.least(values.min(initial=np.inf)), -problem.vectors.least(-values.max(initial=-np.inf))


def _distant_root(function: Callable[[float], float], first: float, level: float) -> float | None:
    """The root of a function of the change of ``level``, if it is ``first`` at zero and falls exponentially."""
    difference = _DIFFERENCE_STEP * (abs(level) or 1.0)
    if not (slope := (function(difference) - first) / difference):
        return None
    # An exponential falls by the gain in this many of Newton's steps.
    near, step = 0.0, -math.log(START.balance_gain) * first / slope
    for _ in range(_MOST_DOUBLINGS):
        if not math.isfinite(value := function(near + step)):
            step /= 4
        elif 0 < value / first < 1:
            near, step = near + step, 2 * step
        elif near and value / first <= 0:
            return brentq(lambda t: np.arcsinh(function(t)), near, near + step, xtol=1e-6 * abs(step), disp=False)
        else:
            break
    return None
