"""The ``kacanov`` SNES type."""

import dataclasses
import weakref
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import petsctools
from petsc4py import PETSc

from firedrake_kacanov.adapter import capi, structs
from firedrake_kacanov.adapter.database import options_of
from firedrake_kacanov.adapter.linear.context import OperatorContext
from firedrake_kacanov.adapter.linear.installed import Installed
from firedrake_kacanov.adapter.linear.preconditioner import renew_preconditioner
from firedrake_kacanov.adapter.operator.form import Operator
from firedrake_kacanov.adapter.problem.user import UserProblem, user_problem
from firedrake_kacanov.adapter.snes import calls
from firedrake_kacanov.adapter.vectors import Vectors, entries
from firedrake_kacanov.adapter.versions import set_reason
from firedrake_kacanov.bounds.given import Bounds
from firedrake_kacanov.bounds.monitors import set_monitors_from_options
from firedrake_kacanov.diagnosis.failure import Failure
from firedrake_kacanov.diagnosis.report import Report, findings_of, nothing_found, residual_lines
from firedrake_kacanov.history import Record
from firedrake_kacanov.linear.menu import Lessons
from firedrake_kacanov.options import Options
from firedrake_kacanov.search.limits import restricted
from firedrake_kacanov.snes import refusals, view
from firedrake_kacanov.snes.citation import CITATION
from firedrake_kacanov.snes.interrupts import interrupts_held
from firedrake_kacanov.snes.loop import Loop
from firedrake_kacanov.snes.parts import Memory, Parts
from firedrake_kacanov.snes.plan import finite_guess, plan

# PETSc's defaults suit Newton's method. Each is replaced only while it is still in force.
_MAX_IT = {"petsc": 50, "ours": 500}
_MAX_FUNCS = {"petsc": 10_000, "ours": 1_000_000}
_PETSC_DIVERGENCE_TOLERANCE = 1e4
# A script that calls solve(F == 0) in a loop makes a new solver each time, but shares the operator.
_LAST_SOLVES: weakref.WeakKeyDictionary[Operator, Memory] = weakref.WeakKeyDictionary()
_SETUP_EVENT = PETSc.Log.Event("KacanovSetUp")


@dataclass(eq=False)
class _Kept:
    """What lasts from one solve to the next."""

    problem: UserProblem
    context: OperatorContext
    #: The arguments that the operator and its context were made with, and PETSc's options at that time.
    recipe: tuple[tuple[bool, ...], tuple[bool, ...]]
    petsc_options: dict[str, str]
    memory: Memory
    lessons: Lessons | None = None


class KacanovSNES:
    """Heid and Wihler's modified Kačanov iteration for F(u) = A(u)u - b(u) = 0::

        A(u) rho = F(u),    u <- u - delta rho

    A(u) is derived from F, and delta is chosen so that the energy falls. After
    ``import firedrake_kacanov`` this is ``"snes_type": "kacanov"``; with no import::

        solver_parameters = {
            "snes_type": "python",
            "snes_python_type": "firedrake_kacanov.KacanovSNES",
            "snes_kacanov_damping": "taylor",
            "ksp_type": "cg",
            "pc_type": "gamg",
        }
    """

    def __init__(self) -> None:
        self.options = Options()
        self._vectors: Vectors | None = None
        # Weak, for the reason given at UserProblem.kept.
        self._kept: Callable[[], _Kept | None] = lambda: None
        self._option_error: ValueError | None = None

    def create(self, snes: PETSc.SNES) -> None:
        given = PETSc.Options(snes.getOptionsPrefix())
        if snes.getTolerances()[3] == _MAX_IT["petsc"] and not given.hasName("snes_max_it"):
            snes.setTolerances(max_it=_MAX_IT["ours"])
        if snes.getMaxFunctionEvaluations() == _MAX_FUNCS["petsc"] and not given.hasName("snes_max_funcs"):
            snes.setMaxFunctionEvaluations(_MAX_FUNCS["ours"])

    def setFromOptions(self, snes: PETSc.SNES) -> None:
        prefix = snes.getOptionsPrefix()
        try:
            with calls.surfacing_errors():
                self.options = self.options.read(prefix)
        except ValueError as error:
            if calls.can_surface_errors():
                raise
            # This very call imported the package; the solve can raise it with its message intact.
            self._option_error = error
        self.options.print_help(prefix, snes.comm)
        set_monitors_from_options(snes)
        # While the energy falls, a residual that rises is no sign of divergence.
        if self.options.damping in ("auto", "exact") and not PETSc.Options(prefix).hasName("snes_divergence_tolerance"):
            if snes.getDivergenceTolerance() == _PETSC_DIVERGENCE_TOLERANCE:
                snes.setDivergenceTolerance(PETSc.UNLIMITED)

    def setUp(self, snes: PETSc.SNES) -> None:
        if self._vectors is None:
            self._vectors = Vectors(snes.getFunction()[0])

    def reset(self, snes: PETSc.SNES) -> None:
        if self._vectors:
            self._vectors.destroy()
        if kept := self._kept():
            del kept.problem.kept[self]
        self._vectors, self._kept = None, lambda: None

    def destroy(self, snes: PETSc.SNES) -> None:
        """A SNES that is only changing type still has its operators, and must not go on with ours."""
        kept = self._kept()
        if kept:
            Installed.of(snes.getKSP()).withdraw(snes.getKSP())
        if kept and kept.context.has_own_forms and capi.has_operators(snes.getKSP()):
            renew_preconditioner(snes, kept.problem.context, kept.petsc_options)
        self.reset(snes)

    def view(self, snes: PETSc.SNES, viewer: PETSc.Viewer) -> None:
        if viewer.getType() == PETSc.Viewer.Type.ASCII:
            kept = self._kept()
            options = restricted(self.options, snes.getLineSearch())
            for line in view.describe(options, Record.of(snes), kept.context.operator if kept else None):
                viewer.printfASCII(f"  {line}\n")

    def solve(self, snes: PETSc.SNES, rhs: PETSc.Vec | None, x: PETSc.Vec) -> None:
        with calls.surfacing_errors(), interrupts_held() as deliver_interrupt:
            if self._option_error:
                raise self._option_error
            refusals.check(snes)
            petsctools.cite(CITATION)
            # PETSc does not set up a Python context that replaces another.
            self.setUp(snes)
            vectors, problem = self._vectors, user_problem(snes)
            assert vectors and problem
            try:
                with problem.assembling_residuals():
                    self._run(snes, problem, vectors, deliver_interrupt)
            except BaseException:
                # The other ranks may still be in the solve, so nothing here communicates.
                vectors.unlock()
                capi.unlock(x)
                if problem.can_set_state_alone:
                    problem.set_state(x.array_r)
                raise
            problem.set_state(x.array_r)

    def _run(self, snes: PETSc.SNES, problem: UserProblem, vectors: Vectors, between_steps: Callable[[], None]) -> None:
        bounds = Bounds(snes, problem, vectors) if capi.variable_bounds(snes) else None
        kept = self._kept_for(snes, problem, bool(bounds))
        structs.linear_failures.clear(snes)
        structs.step_failures.clear(snes)
        # A solve that fails or is interrupted leaves nothing.
        memory, kept.memory = kept.memory, Memory()
        parts = Parts(snes, problem, kept.context, vectors, self.options, bounds, memory, kept.lessons)
        parts.log.record.choices = parts.economies.describe()
        loop = Loop(snes, problem, parts.residual, bounds, parts.stopping, parts.best, parts.inquiry,
                    parts.directions, self.options.damping, parts.log)
        fault = loop.run(partial(plan, parts), finite_guess(parts), between_steps)
        parts.operator.remove_shift()
        kept.lessons = parts.chooser.lessons
        parts.log.record.choices.insert(0, f"linear solver: {parts.chooser.choice}")
        # A preconditioner's or smoother's caller wants the last step, and no report.
        report = _report(parts, loop, fault) if fault and calls.is_outermost(snes) else None
        if fault:
            set_reason(snes, fault.reason)
        else:
            kept.memory = parts.memory(snes.getSolution().array_r)
            _LAST_SOLVES[kept.context.operator] = dataclasses.replace(kept.memory, set_up=None)
        parts.log.record.report = report
        calls.set_diagnosis(str(report) if report else None)

    def _kept_for(self, snes: PETSc.SNES, problem: UserProblem, has_bounds: bool) -> _Kept:
        """What the last solve kept, unless the problem, the operator or its further terms have changed."""
        options, kept = self.options, self._kept()
        recipe = options.operator == "derived", "newton" in options.accelerations, options.damping == "auto"
        terms = has_bounds, options.steady_state
        if not (kept and kept.problem is problem and kept.recipe == (recipe, terms)):
            with _SETUP_EVENT:
                context = OperatorContext(problem.context, Operator.of(problem.context, *recipe),
                                          calls.is_outermost(snes), *terms)
                memory = _LAST_SOLVES.get(context.operator, Memory())
                problem.kept[self] = kept = _Kept(problem, context, (recipe, terms), options_of(snes), memory)
                self._kept = weakref.ref(kept)
                Installed.of(snes.getKSP()).withdraw(snes.getKSP())
                renew_preconditioner(snes, problem.context, kept.petsc_options)
        return kept


def _report(parts: Parts, loop: Loop, fault: Failure) -> Report:
    """The default leaves the iterate with the least residual, or the guess if the others may have run away."""
    snes, problem, residual = parts.snes, parts.problem, parts.residual
    findings = findings_of(fault, parts.inquiry, residual.outside)
    if parts.options.damping == "auto" and parts.best.point:
        has_free_mode = any(finding.kind == "free mode" for finding in findings)
        loop.leave(parts.guess.point if has_free_mode else parts.best.point)
    f = residual.point(entries(snes.getSolution()), entries(snes.getFunction()[0])).f
    unsettled = ["No stable steady state has been reached."] * parts.options.steady_state
    return Report([fault.seen, *unsettled, *residual_lines(problem, residual.units, f)], findings,
                  nothing_found(parts.inquiry, problem), parts.log.record.tried, fault.remedy)
