"""The step rules, each a function from a line of residuals to a step size or None."""

from collections.abc import Callable
from dataclasses import dataclass

from petsc4py import PETSc

from firedrake_kacanov.adapter.problem.user import UserProblem
from firedrake_kacanov.adapter.vectors import Vectors
from firedrake_kacanov.iterates.residual import ResidualLine
from firedrake_kacanov.options import Options
from firedrake_kacanov.steps.acceptance import Acceptance, paper_decay, unit_free_decay
from firedrake_kacanov.steps.exact import exact_step
from firedrake_kacanov.steps.prediction_correction import PredictionCorrection
from firedrake_kacanov.steps.taylor import taylor_step

Rule = Callable[[ResidualLine], float | None]


@dataclass(frozen=True)
class RuleLimits:
    """How finely the rules sample the slope."""

    #: The share of the first slope that ``exact`` may leave at the line's minimum.
    exact_tolerance: float = 1e-3
    #: The same for the default, as a Newton step needs little of that minimum found.
    auto_tolerance: float = 0.1
    #: The square root of the machine's precision, near enough, for a difference of slopes.
    difference_step: float = 1e-7


RULES = RuleLimits()
_EVENT = PETSc.Log.Event("KacanovDamping")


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
