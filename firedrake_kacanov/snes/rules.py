"""Feed the step rules the floats that they need from a line of residuals."""

import math

from petsc4py import PETSc

from firedrake_kacanov.adapter.measures import Measures
from firedrake_kacanov.snes import failure
from firedrake_kacanov.snes.iterate import ResidualLine
from firedrake_kacanov.snes.options import Options
from firedrake_kacanov.steps.acceptance import Acceptance, paper_decay, unit_free_decay
from firedrake_kacanov.steps.exact import exact_step
from firedrake_kacanov.steps.prediction_correction import PredictionCorrection
from firedrake_kacanov.steps.taylor import taylor_step

_EXACT_TOLERANCE = 1e-3
_AUTO_TOLERANCE = 0.1
_EVENT = PETSc.Log.Event("KacanovDamping")


class StepRule:
    """The chosen damping, with its state for one solve.

    ``operator`` gives the energy norm; ``measures`` is None outside Firedrake.
    """

    def __init__(self, options: Options, measures: Measures | None,
                 operator: object = None, symbolic_curvature: bool = True) -> None:
        self._options, self._measures, self._operator = options, measures, operator
        self._symbolic_curvature = symbolic_curvature
        self._prediction_correction = PredictionCorrection(options.delta)

    def choose(self, line: ResidualLine) -> float | None:
        """The step size, or None if none is acceptable. The user's Function must hold the line's start."""
        options = self._options
        shortest, longest = options.delta_range
        with _EVENT:
            acceptance = self._acceptance(line)
            if options.damping == "taylor":
                # Algorithm 1 falls back on delta_min, which only the constants make a useful step.
                return taylor_step(line, self._curvature(line), acceptance, shortest if options.alpha else 1.0)
            if options.damping == "prediction_correction":
                return self._prediction_correction.step(line, acceptance)
            tolerance = _EXACT_TOLERANCE if options.damping == "exact" else _AUTO_TOLERANCE
            delta = exact_step(line, shortest, longest, tolerance)
            return acceptance.backtrack(line, delta) if delta and options.alpha else delta

    def failure(self, line: ResidualLine) -> failure.Failure:
        shortest = self._options.delta_range[0]
        return failure.no_acceptable_step(shortest, math.isnan(line.slope(shortest)), bool(self._options.alpha))

    def _acceptance(self, line: ResidualLine) -> Acceptance:
        options = self._options
        if options.alpha and options.lipschitz:
            if self._measures is None:
                raise ValueError("snes_kacanov_alpha and snes_kacanov_lipschitz need a Firedrake problem's norms; "
                                 "leave them out.")
            norm_squared = self._measures.norm_squared(line.direction, options.norm, self._operator)
            required = paper_decay(options.theta, options.alpha, options.lipschitz, norm_squared)
        else:
            required = unit_free_decay(options.theta, line.initial_slope)
        return Acceptance(required, *options.delta_range, options.sigma)

    def _curvature(self, line: ResidualLine) -> float:
        if self._measures and self._symbolic_curvature:
            return self._measures.curvature(line.direction, line.test)
        # UFL cannot see what a callback makes depend on u.
        delta = 1e-7 * max(1.0, line.start.x.norm() / line.direction.norm())
        return (line.initial_slope - line.slope(delta)) / delta
