"""The solutions of F(u, lambda) = 0 as a curve, and an arclength along it that no change of units can alter.

    |(v, mu)|^2 = mean over the fields i of (mean of v_i^2) / s_i^2 + mu^2 / s_lambda^2.

s_i follows the largest entry of field i, and s_lambda the parameter's size, up to its range. Each may at most halve
from one point to the next, so that a branch can pass through zero. Multipliers are left out.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import firedrake
import numpy as np

from firedrake_kacanov.core.failure import Failure
from firedrake_kacanov.core.iterates import Point, Stage
from firedrake_kacanov.core.scaling import nominal_sizes
from firedrake_kacanov.forms.assembly import array_of, set_array
from firedrake_kacanov.methods.arclength import Curve
from firedrake_kacanov.methods.problem import Problem


@dataclass(frozen=True)
class CorrectorLimits:
    """When a point is solved, and how accurately its linear systems are."""

    #: Newton's method is given up at a step this many times its first. A slender body's steps do not shrink steadily.
    longest_step: float = 3.0
    most_steps: int = 10
    #: Newton steps that no longer halve below this length are rounding.
    rounding: float = 1e-6
    #: The tolerance of Newton's linear solves.
    newton_rtol: float = 1e-3
    #: The tolerance of the solve for du/dlambda, at an ordinary point and on the way to a special one.
    slope_rtols: tuple[float, float] = (1e-4, 1e-8)
    #: A field is zero but for rounding if it is under this fraction of what would balance its equation's other terms.
    negligible: float = 1e-6
    #: A first point's field is rounding too if its error is over this fraction of it.
    uncertain: float = 0.1
    #: The step of the central difference for dF/dlambda, over s_lambda.
    difference_step: float = 1e-5
    #: That step is taken over |lambda| instead if F's second difference is over this fraction of its first.
    curved: float = 1e-3


CORRECTOR = CorrectorLimits()


class Sizes(NamedTuple):
    """s_i and s_lambda."""

    fields: np.ndarray
    parameter: float


class Metric:
    """The inner product for changes along a branch. A field with no size yet is left out."""

    def __init__(self, problem: Problem, sizes: Sizes, cancellation: float = 1.0) -> None:
        fields, self._vectors, self.sizes = problem.fields, problem.vectors, sizes
        #: The least ratio of a field's own terms to all in its equation. A linear solve must be so much more accurate.
        self.cancellation = cancellation
        counts = problem.vectors.sum(fields.counts) * len(fields.primal_numbers)
        inverses = np.divide(1, sizes.fields, out=np.zeros_like(sizes.fields), where=sizes.fields > 0)
        self._scale = inverses.repeat(fields.counts) * ~fields.multiplier
        self._weights = self._scale**2 / counts.repeat(fields.counts)

    def dual(self, change: Stage) -> Stage:
        return Stage(self._weights * change.x, change.tau / self.sizes.parameter**2)

    def dot(self, a: Stage, b: Stage) -> float:
        dual = self.dual(a)
        return self._vectors.dot(dual.x, b.x) + dual.tau * b.tau

    def norm(self, change: Stage) -> float:
        return math.sqrt(self.dot(change, change))

    def unit(self, change: Stage) -> Stage:
        return change.times(1 / self.norm(change))

    def normal_part(self, change: Stage, tangent: Stage) -> Stage:
        return change.plus(tangent, -self.dot(change, tangent) / self.dot(tangent, tangent))

    def angle(self, a: Stage, b: Stage) -> float:
        """In degrees."""
        return math.degrees(math.acos(min(max(self.dot(self.unit(a), self.unit(b)), -1), 1)))

    def largest(self, change: Stage) -> float:
        """The maximum norm, which also sees a change in a few cells."""
        return max(self._vectors.largest(self._scale * change.x)[0], abs(change.tau) / self.sizes.parameter)


class CurvePoint(NamedTuple):
    """A solution (u, lambda), and the tangent along which the branch goes on from it, at any length."""

    state: Stage
    tangent: Stage


class ParameterCurve(Curve):
    """``span`` is the parameter's range, and ``rtol`` the error that a point may have."""

    def __init__(self, problem: Problem, parameter: Any, span: float, rtol: float) -> None:
        super().__init__(problem)
        self._parameter, self.span, self.rtol = parameter, span, rtol
        self._user, self._operator, self._scaling = problem.user, problem.operator, problem.residual.scaling
        self._newton_rtol, self._slope_rtol = CORRECTOR.newton_rtol, CORRECTOR.slope_rtols[1]
        self._parameter_size = span
        self._response: np.ndarray | None = None
        self._last_slope: np.ndarray | None = None

    def impose(self, state: Stage) -> np.ndarray:
        """Give the parameter and the user's Function these values, with the boundary values that then apply."""
        user = self._user
        self._parameter.assign(state.tau)
        user.set_state(state.x)
        user.impose_boundary_values(user.u)
        if user.posed.u is not user.u:
            user.posed.u.assign(user.u)
        return array_of(user.u)

    def entries(self, mode: firedrake.Function) -> np.ndarray:
        return array_of(firedrake.Function(self._user.u.function_space()).assign(mode)) * self.problem.fields.free

    def at(self, x: np.ndarray, t: float) -> Point:
        return self.problem.residual.at(self.impose(Stage(x, t)))

    def newton(self, point: Point, t: float) -> np.ndarray | Failure:
        self.assemble(Stage(point.x, t))
        rho = np.zeros_like(point.x)
        if point.plain_norm:
            if isinstance(result := self.problem.linear.solve(point.f, self._newton_rtol), Failure):
                return result
            rho = result.x
        self._scaling.measure(point.x, point.f, rho, self._operator.multiply)
        return rho

    def assemble(self, state: Stage) -> None:
        self._operator.assemble(self.impose(state), self.problem.directions.derivative)
        self._last_slope = None

    def slope(self, point: Point, t: float) -> np.ndarray | Failure:
        """The solve starts from the last one's result, as du/dlambda changes little between Newton's steps."""
        ramp, load = self._parameter_derivative(point, t)
        response = np.zeros_like(load) if self._response is None else self._response
        left, size = load - self._operator.multiply(response), self._scaling.norm(load)
        if not (error := self._scaling.norm(left)) < size:
            response, left, error = np.zeros_like(load), load, size
        if not error <= self._slope_rtol * size:
            if isinstance(change := self.problem.linear.solve(left, self._slope_rtol * size / error), Failure):
                return change
            response = response + change.x
        self._response, self._last_slope = response, ramp - response
        return self._last_slope

    def corrected(self, solved: Stage, start: Stage, heading: Stage, metric: Metric, holds_parameter: bool = False,
                  is_precise: bool = False, reach: float = 0.0) -> CurvePoint | None:
        """The branch's point on the hyperplane through ``start`` normal to ``heading``; None if none is near.

        A step of up to ``reach`` is taken even if it is far longer than the first.
        """
        ordinary, precise = CORRECTOR.slope_rtols
        self._slope_rtol = min(ordinary * metric.cancellation, precise if is_precise else 1.0)
        self._newton_rtol, self._parameter_size = CORRECTOR.newton_rtol * metric.cancellation, metric.sizes.parameter
        self._scaling.is_measured, found = False, None
        iterates = self.corrections(solved, start, None if holds_parameter else metric.dual(heading), math.inf,
                                    lambda *_: metric.largest)
        for count, (state, length, contraction) in enumerate(iterates, start=1):
            if count == 1:
                longest = max(CORRECTOR.longest_step * length, CORRECTOR.rounding, reach)
            # The next Newton step would be about the last times its contraction, or its linear solve's error.
            error = length * (min(max(3 * contraction, CORRECTOR.newton_rtol), 1.0) if count > 1 else 1.0)
            found = state if length <= CORRECTOR.rounding or error <= self.rtol else None
            if error <= self.rtol or (found and contraction > 0.5) or length > longest or count == CORRECTOR.most_steps:
                break
        if not found:
            return None
        tangent = self.tangent(found)
        return tangent and CurvePoint(found, tangent.times(math.copysign(1.0, metric.dot(tangent, heading))))

    def tangent(self, state: Stage) -> Stage | None:
        """(du/dlambda, 1), with the operator that was last assembled."""
        slope = self.slope(self.at(*state), state.tau) if self._last_slope is None else self._last_slope
        if isinstance(slope, Failure):
            self.fault = slope
            return None
        return Stage(slope, 1.0)

    def grown(self, sizes: Sizes, state: Stage) -> Sizes:
        """``sizes``, raised to those of ``state``."""
        largest = self.problem.vectors.largest(state.x, self.problem.fields.slices)
        return Sizes(np.maximum(sizes.fields, largest), max(sizes.parameter, min(abs(state.tau), self.span)))

    def following(self, sizes: Sizes, state: Stage) -> Sizes:
        """The sizes at the next point, ``state``. A field that has vanished keeps the size that it had."""
        fields, parameter = self.grown(Sizes(np.zeros_like(sizes.fields), sizes.parameter / 2), state)
        has_vanished = fields < CORRECTOR.negligible * sizes.fields
        return Sizes(np.where(has_vanished, sizes.fields, np.maximum(fields, sizes.fields / 2)), parameter)

    def first_sizes(self, sizes: Sizes, error: np.ndarray, tangent: Stage) -> Sizes:
        """A field that is no larger than its ``error`` is rounding, and one that the tangent dwarfs has no size yet."""
        errors, slopes = (self.problem.vectors.largest(x, self.problem.fields.slices) for x in (error, tangent.x))
        fields = np.where(errors > CORRECTOR.uncertain * sizes.fields, errors / CORRECTOR.negligible, sizes.fields)
        return sizes._replace(fields=np.where(fields < CORRECTOR.negligible * self.span * slopes, 0.0, fields))

    def metric(self, sizes: Sizes) -> Metric:
        """A field that is zero but for rounding gets a size from its equation, with the last operator."""
        if not self._scaling.is_system or self._operator.state is None:
            return Metric(self.problem, sizes)
        blocks = self._scaling.block_sizes(self._operator.multiply)
        fields, shares = nominal_sizes(blocks, sizes.fields, CORRECTOR.negligible)
        return Metric(self.problem, Sizes(fields, sizes.parameter), float(shares.min()))

    def _parameter_derivative(self, point: Point, t: float) -> tuple[np.ndarray, np.ndarray]:
        """The derivatives by lambda of the boundary values and of F. At the edge of F's domain they are one-sided."""
        longest = max(CORRECTOR.difference_step * self._parameter_size, CORRECTOR.difference_step**2 * abs(t))
        for step in longest, CORRECTOR.difference_step * abs(t):
            ends = [(value, self.at(point.x, value)) for value in (t - step, t + step)]
            (first, low), (last, high) = ((value, end) if end.is_finite else (t, point) for value, end in ends)
            bend, change = map(self._scaling.norm, (high.f - 2 * point.f + low.f, high.f - low.f))
            if bend <= CORRECTOR.curved * change or not 0 < CORRECTOR.difference_step * abs(t) < step / 10:
                break
        # A matrix-free operator reads the parameter.
        self.impose(Stage(point.x, t))
        width = last - first or math.nan
        return (high.x - low.x) / width, (high.f - low.f) / width


def mode_functions(problem: Problem, vectors: list[np.ndarray], are_parts: bool) -> list[firedrake.Function]:
    """Modes in the user's space, each with the largest entry one. The parts of complex modes share one factor."""
    extremes = [problem.vectors.extreme(vector * problem.fields.primal) or 1.0 for vector in vectors]
    user, functions = problem.user, []
    for vector, size in zip(vectors, extremes, strict=True):
        function = firedrake.Function(user.u.function_space())
        set_array(function, vector * problem.fields.free / (max(extremes, key=abs) if are_parts else size))
        functions.append(firedrake.Function(user.posed.u.function_space(), name="mode").assign(function))
    return functions
