"""The step rules of Heid and Wihler (arXiv:2101.10137). Each takes a line to a step size, or to None."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from petsc4py import PETSc

from firedrake_kacanov.backend.user import UserProblem
from firedrake_kacanov.core.line import Line, ResidualLine, clip
from firedrake_kacanov.core.vectors import Vectors
from firedrake_kacanov.options import Options
from firedrake_kacanov.search.exact import exact_step

Rule = Callable[[ResidualLine], float | None]


@dataclass(frozen=True)
class RuleLimits:
    """How finely the rules sample the slope."""

    #: The fraction of the first slope that ``exact`` may leave at the line's minimum.
    exact_tolerance: float = 1e-3
    #: The fraction that the default may leave, as a Newton step needs little of that minimum found.
    auto_tolerance: float = 0.1
    #: The square root of the machine's precision, near enough, for a difference of slopes.
    difference_step: float = 1e-7


RULES = RuleLimits()
_EVENT = PETSc.Log.Event("KacanovDamping")


@dataclass(frozen=True)
class Acceptance:
    """The decay test H(u) - H(u - delta rho) >= required_decay(delta), and the range of delta."""

    required_decay: Callable[[float], float]
    delta_min: float
    delta_max: float
    sigma: float

    def clip(self, delta: float) -> float:
        return clip(delta, self.delta_min, self.delta_max)

    def accepts(self, line: Line, delta: float) -> bool:
        return line.decays_by(self.required_decay(delta), delta)

    def backtrack(self, line: Line, delta: float) -> float | None:
        """Shrink delta by sigma until it is accepted; None if even delta_min is not."""
        while not self.accepts(line, delta):
            if delta <= self.delta_min:
                return None
            delta = self.clip(self.sigma * delta)
        return delta


class PredictionCorrection:
    """Algorithm 2. Compare the last step size with one sigma times longer or shorter, and keep the better.

    One instance serves one solve: it carries delta and the exponent p from step to step.
    """

    def __init__(self, delta: float) -> None:
        self.delta = delta
        self.exponent = -1

    def step(self, line: Line, acceptance: Acceptance) -> float | None:
        delta = acceptance.clip(self.delta)
        if self.exponent == 1 and delta < acceptance.delta_min / acceptance.sigma:
            self.exponent = -1
        predicted = acceptance.clip(acceptance.sigma**self.exponent * delta)

        if not acceptance.accepts(line, predicted):
            self.exponent = 1
            corrected = acceptance.backtrack(line, predicted)
            if corrected is None:
                return None
            delta = corrected
        elif predicted != delta and (
            line.decays_by(0.0, end=predicted, start=delta) or not acceptance.accepts(line, delta)
        ):
            delta = predicted
        else:
            self.exponent = -self.exponent
        self.delta = delta
        return delta


class StepRule:
    """The rule that ``snes_kacanov_damping`` names, with its state for one solve.

    ``problem`` is None outside Firedrake, and ``operator`` gives the energy norm. ``memory`` lets
    Algorithm 2 go on from an earlier step.
    """

    def __init__(self, options: Options, vectors: Vectors, problem: UserProblem | None, operator: object = None,
                 memory: PredictionCorrection | None = None) -> None:
        self._options, self._vectors, self._problem, self._operator = options, vectors, problem, operator
        self._prediction_correction = memory or PredictionCorrection(options.delta)

    def __call__(self, line: ResidualLine) -> float | None:
        options = self._options
        with _EVENT:
            acceptance = self._acceptance(line)
            shortest, longest = acceptance.delta_min, acceptance.delta_max
            if options.damping == "taylor":
                # Algorithm 1 falls back on delta_min, which only the constants make a useful step.
                return taylor_step(line, self._curvature(line), acceptance, shortest if options.alpha else 1.0)
            if options.damping == "prediction_correction":
                return self._prediction_correction.step(line, acceptance)
            tolerance = RULES.exact_tolerance if options.damping == "exact" else RULES.auto_tolerance
            delta = exact_step(line, shortest, longest, tolerance)
            return acceptance.backtrack(line, delta) if delta and options.alpha else delta

    def _acceptance(self, line: ResidualLine) -> Acceptance:
        options = self._options
        if options.alpha and options.lipschitz:
            if self._problem is None:
                raise ValueError("snes_kacanov_alpha and snes_kacanov_lipschitz need a Firedrake problem's norms; "
                                 "leave them out.")
            self._problem.set_state(line.start.x)
            image = self._problem.measures.riesz_map(line.direction, options.norm, self._operator)
            norm_squared = abs(self._vectors.dot(image, line.direction))
            required = paper_decay(options.theta, options.alpha, options.lipschitz, norm_squared)
        else:
            required = unit_free_decay(options.theta, line.initial_slope)
        shortest, longest = (min(delta, line.longest) for delta in options.delta_range)
        return Acceptance(required, shortest, longest, options.sigma)

    def _curvature(self, line: ResidualLine) -> float:
        """<F'(u) rho, rho>."""
        if self._problem and self._problem.has_symbolic_derivative:
            self._problem.set_state(line.start.x)
            return self._vectors.dot(self._problem.measures.derivative_along(line.direction), line.test)
        # UFL cannot see what a callback makes depend on u.
        delta = RULES.difference_step * max(1.0, self._vectors.norm(line.start.x) / self._vectors.norm(line.direction))
        return (line.initial_slope - line.slope(delta)) / delta


def paper_decay(theta: float, alpha: float, lipschitz: float, norm_squared: float) -> Callable[[float], float]:
    """Heid and Wihler's theta min(alpha, L_H) |delta rho|^2."""
    return lambda delta: theta * min(alpha, lipschitz) * delta * delta * norm_squared


def unit_free_decay(theta: float, initial_slope: float) -> Callable[[float], float]:
    """theta delta <F, rho>, which implies their key inequality while delta is bounded."""
    return lambda delta: theta * delta * initial_slope


def taylor_step(line: Line, curvature: float, acceptance: Acceptance, fallback: float = 1.0) -> float | None:
    """Algorithm 1. Backtrack from delta = <F, rho> / <F' rho, rho>, the minimum of the energy's quadratic model.

    Where the curvature is negative that model has no minimum, and the search starts from ``fallback``.
    """
    if curvature < 0:
        delta = fallback
    elif curvature > 0 and math.isfinite(curvature):
        delta = line.initial_slope / curvature
    else:
        delta = 1.0
    return acceptance.backtrack(line, acceptance.clip(delta))
