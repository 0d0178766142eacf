"""The paper's two step rules as line searches, for any Newton-like SNES and any J."""

import ctypes
import dataclasses
import math
from functools import partial

import numpy as np
import petsctools
from petsc4py import PETSc

from firedrake_kacanov.backend import capi
from firedrake_kacanov.backend.user import user_problem
from firedrake_kacanov.core.iterates import Point
from firedrake_kacanov.core.line import ResidualLine
from firedrake_kacanov.core.log import Log
from firedrake_kacanov.core.noise import SHORT_STEP, Noise
from firedrake_kacanov.core.residual import Residual
from firedrake_kacanov.core.scaling import Scaling
from firedrake_kacanov.core.vectors import Vectors, entries, fill
from firedrake_kacanov.history import Step
from firedrake_kacanov.options import Options
from firedrake_kacanov.search.checks import Checks, restricted
from firedrake_kacanov.search.damping import PredictionCorrection, StepRule
from firedrake_kacanov.search.search import awaits_full_step
from firedrake_kacanov.snes import refusals
from firedrake_kacanov.snes.citation import CITATION

# SNES_LINESEARCH_FAILED_REDUCT, which petsc4py does not name.
_INSUFFICIENT_REDUCTION = 5


class KacanovLineSearch:
    """Damp the SNES's direction by ``taylor`` or ``prediction_correction``::

        solver_parameters = {
            "snes_type": "newtonls",
            "snes_linesearch_type": "kacanov_taylor",
            "snes_kacanov_sigma": 0.8,
        }
    """

    _log: Log

    def __init__(self, damping: str) -> None:
        self._damping, self._options = damping, Options(damping=damping)
        self._prediction_correction: PredictionCorrection | None = None
        self._linear_iterations = 0

    def read_options(self, line_search: PETSc.SNESLineSearch) -> Options:
        prefix = line_search.getOptionsPrefix()
        # These two options are the SNES type's.
        self._options = dataclasses.replace(Options().read(prefix), damping=self._damping, strategies=None)
        return self._options

    def apply(self, line_search: PETSc.SNESLineSearch) -> None:
        """Take the step, in the line search's own vectors."""
        snes = capi.wrap("SNES", *capi.get("SNESLineSearchGetSNES", line_search, ctypes.c_void_p))
        x, f, y = (capi.wrap("Vec", handle)
                   for handle in capi.get("SNESLineSearchGetVecs", line_search, *[ctypes.c_void_p] * 5)[:3])
        start = Point(entries(x), entries(f), float(f.norm()), float(f.norm()))
        is_first = snes.getIterationNumber() == 0 or self._prediction_correction is None
        if is_first:
            self._begin(snes, line_search, start)
        evaluations, vectors = snes.getFunctionEvaluations(), Vectors(x)
        try:
            end, delta, decay = self._search(snes, vectors, start, y, is_first)
        finally:
            vectors.unlock()
        vectors.destroy()

        fill(x, end.x)
        fill(f, end.f)
        # The step test gets the undamped length, so that a short step cannot pass it.
        length = max(delta or 1.0, 1.0) * y.norm()
        capi.call("SNESLineSearchSetNorms", line_search, *map(capi.Real, (x.norm(), end.norm, length)))
        if delta is None:
            capi.call("SNESLineSearchSetReason", line_search, _INSUFFICIENT_REDUCTION)
            return
        before, self._linear_iterations = self._linear_iterations, snes.getLinearSolveIterations()
        step = Step(end.norm, delta, decay, math.nan, snes.getFunctionEvaluations() - evaluations,
                    self._linear_iterations - before, self._options.damping)
        self._log.add(step)

    def _begin(self, snes: PETSc.SNES, line_search: PETSc.SNESLineSearch, start: Point) -> None:
        refusals.check_scalars()
        refusals.check_no_bounds(snes)
        petsctools.cite(CITATION)
        self._prediction_correction = PredictionCorrection(self.read_options(line_search).delta)
        self._linear_iterations = 0
        self._log = Log(snes, self._options.monitor)
        self._log.record.initial_residual = start.norm

    def _search(self, snes: PETSc.SNES, vectors: Vectors, start: Point, y: PETSc.Vec,
                is_first: bool) -> tuple[Point, float | None, float]:
        """Where the step ends, its size if one was acceptable, and its decay."""
        problem = user_problem(snes)
        residual = Residual(snes, vectors, Scaling(vectors), not problem or problem.has_function_callbacks)
        checks = Checks(snes, residual)
        rho = checks.before(start.x, entries(y))
        fill(y, rho)
        # F or J may be written with either sign.
        line = ResidualLine(residual, start, rho, rho if vectors.dot(start.f, rho) >= 0 else -rho)

        noise = Noise(residual, partial(_jacobian_times, snes, vectors))
        is_short = vectors.norm(rho) < SHORT_STEP * vectors.norm(start.x)
        is_noise = (is_short and noise.is_suspected(start)) or not line.initial_slope
        if is_noise or (is_first and problem and awaits_full_step(problem, vectors, start, rho)):
            delta: float | None = 1.0
        else:
            options = restricted(self._options, snes.getLineSearch())
            delta = StepRule(options, vectors, problem, memory=self._prediction_correction)(line)
        decay = line.decay(delta) if delta else 0.0
        end = residual.revisit(checks.after(line, delta) if delta else start)
        if problem:
            problem.set_state(end.x)
        return end, delta, decay


def _jacobian_times(snes: PETSc.SNES, vectors: Vectors, vector: np.ndarray) -> np.ndarray:
    snes.getJacobian()[0].mult(fill(vectors.direction, vector), vectors.residual)
    return entries(vectors.residual)
