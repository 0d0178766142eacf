"""The paper's two step rules as line searches, for any Newton-like SNES and any J."""

import ctypes
import dataclasses
import math

import petsctools
from petsc4py import PETSc

from firedrake_kacanov.adapter.context import UserProblem, user_context
from firedrake_kacanov.history import Record, Step
from firedrake_kacanov.snes import capi, refusals
from firedrake_kacanov.snes.iterate import Point, Residual, ResidualLine, with_entries
from firedrake_kacanov.snes.kacanov import CITATION
from firedrake_kacanov.snes.options import Options
from firedrake_kacanov.snes.rules import StepRule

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

    def __init__(self, damping: str) -> None:
        self._defaults = self._options = Options(damping=damping)
        self._problem: UserProblem | None = None
        self._rule: StepRule | None = None
        self._linear_iterations = 0

    def read_options(self, line_search: PETSc.SNESLineSearch) -> Options:
        prefix = line_search.getOptionsPrefix()
        self._options = dataclasses.replace(self._defaults.read(prefix), damping=self._defaults.damping)
        return self._options

    def apply(self, line_search: PETSc.SNESLineSearch) -> None:
        snes = capi.wrap("SNES", *capi.get("SNESLineSearchGetSNES", line_search, ctypes.c_void_p))
        x, f, y, _, _ = capi.get("SNESLineSearchGetVecs", line_search, *[ctypes.c_void_p] * 5)
        x, f, y = (capi.wrap("Vec", handle) for handle in (x, f, y))
        # Firedrake assembles every trial residual into f.
        start = Point(x.copy(), f.copy(), float(f.norm()))
        evaluations = snes.getFunctionEvaluations()
        first = snes.getIterationNumber() == 0 or self._rule is None
        if first:
            self._begin(snes, line_search, start)
        assert self._rule is not None
        problem = self._problem
        residual = Residual(snes, has_callbacks=not problem or problem.has_callbacks)
        capi.precheck(snes, x, y)

        line = ResidualLine(residual, start, y, y)
        if line.initial_slope < 0:
            # F or J may be written with either sign.
            line = ResidualLine(residual, start, y, with_entries(y, -y.array_r))
        if problem:
            problem.set_state(x)
        settled = y.norm() < 1e-14 * x.norm() or not line.initial_slope
        infeasible = first and problem and problem.awaits_full_step(start.f, y)
        delta = 1.0 if settled or infeasible else self._rule.choose(line)

        end = residual.revisit(line.point(delta) if delta else start)
        end.x.copy(x)
        end.f.copy(f)
        if problem:
            problem.set_state(x)
        # The step test gets the undamped length, so that a short step cannot pass it.
        length = max(delta or 1.0, 1.0) * y.norm()
        capi.call("SNESLineSearchSetNorms", line_search, *map(capi.Real, (x.norm(), end.norm, length)))
        if delta is None:
            capi.call("SNESLineSearchSetReason", line_search, _INSUFFICIENT_REDUCTION)
            return
        capi.call("SNESLineSearchSetLambda", line_search, capi.Real(delta))
        before, self._linear_iterations = self._linear_iterations, snes.getLinearSolveIterations()
        step = Step(end.norm, delta, line.decay(delta), math.nan, snes.getFunctionEvaluations() - evaluations,
                    self._linear_iterations - before)
        Record.of(snes).add(snes, step, self._options.monitor)

    def _begin(self, snes: PETSc.SNES, line_search: PETSc.SNESLineSearch, start: Point) -> None:
        refusals.check_scalars()
        refusals.check_bounds(snes)
        petsctools.cite(CITATION)
        context = user_context(snes)
        if context and (self._problem is None or self._problem.original is not context):
            self._problem = UserProblem(context)
        problem = self._problem
        self._rule = StepRule(self.read_options(line_search), problem.measures if problem else None,
                              symbolic_curvature=bool(problem and problem.has_symbolic_derivative))
        self._linear_iterations = 0
        Record.start(snes, start.norm)
