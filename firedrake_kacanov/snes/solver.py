"""The ``kacanov`` SNES type."""

import dataclasses
import gc
import weakref
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import petsctools
from petsc4py import PETSc

from firedrake_kacanov.backend import calls, capi, structs, tape
from firedrake_kacanov.backend.compatibility import Feature, is_available
from firedrake_kacanov.backend.context import Contexts, renew_preconditioner
from firedrake_kacanov.backend.settings import changed, options_of
from firedrake_kacanov.backend.trial import LAST_SOLVES, TASK
from firedrake_kacanov.backend.user import UserProblem, user_problem
from firedrake_kacanov.backend.versions import set_reason
from firedrake_kacanov.core.bounds import Bounds
from firedrake_kacanov.core.failure import AT_NOISE, Failure, Reason
from firedrake_kacanov.core.iterates import Guess, Point
from firedrake_kacanov.core.log import Log
from firedrake_kacanov.core.residual import Residual
from firedrake_kacanov.core.scaling import Scaling
from firedrake_kacanov.core.schedule import Method
from firedrake_kacanov.core.vectors import Vectors, entries
from firedrake_kacanov.diagnosis.examination import Examination
from firedrake_kacanov.diagnosis.model import Model
from firedrake_kacanov.diagnosis.report import Report, findings_of, nothing_found, residual_lines
from firedrake_kacanov.forms.operator import Operator
from firedrake_kacanov.history import Record
from firedrake_kacanov.linear.blocks import Layout
from firedrake_kacanov.linear.choice import MatrixProperties
from firedrake_kacanov.linear.chooser import KeptChoice
from firedrake_kacanov.methods.prediction import Past
from firedrake_kacanov.methods.problem import Memory, Problem
from firedrake_kacanov.methods.start import classified, repaired
from firedrake_kacanov.options import Options
from firedrake_kacanov.search.checks import restricted
from firedrake_kacanov.snes import refusals
from firedrake_kacanov.snes.adjoint import solve_adjoint
from firedrake_kacanov.snes.citation import CITATION
from firedrake_kacanov.snes.interrupts import interrupts_held
from firedrake_kacanov.snes.loop import Loop
from firedrake_kacanov.snes.plan import Plan
from firedrake_kacanov.snes.vi_monitors import set_monitors_from_options

# PETSc's defaults suit Newton's method. Each is replaced only while it is still in force.
_MAX_IT = {"petsc": 50, "ours": 500}
_MAX_FUNCS = {"petsc": 10_000, "ours": 1_000_000}
_PETSC_DIVERGENCE_TOLERANCE = 1e4
# The number of full Newton steps in a row after which the next solve starts with such steps.
_LONG_RUN = 8
_SETUP_EVENT = PETSc.Log.Event("KacanovSetUp")


@dataclass(eq=False)
class _Kept:
    """What lasts from one solve to the next."""

    problem: UserProblem
    contexts: Contexts
    #: The arguments that the operator and its contexts were made with.
    recipe: tuple[tuple[bool, ...], tuple[bool, ...]]
    memory: Memory
    choice: KeptChoice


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
        if kept and kept.contexts.usual.has_own_forms and capi.has_operators(snes.getKSP()):
            renew_preconditioner(snes, kept.problem.context, kept.contexts.options)
        self.reset(snes)

    def view(self, snes: PETSc.SNES, viewer: PETSc.Viewer) -> None:
        if viewer.getType() == PETSc.Viewer.Type.ASCII:
            kept = self._kept()
            options = restricted(self.options, snes.getLineSearch())
            for line in _view(options, Record.of(snes), kept.contexts.usual.operator if kept else None):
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

    def _run(self, snes: PETSc.SNES, user: UserProblem, vectors: Vectors, between_steps: Callable[[], None]) -> None:
        bounds = Bounds(snes, user, vectors) if capi.variable_bounds(snes) else None
        structs.linear_failures.clear(snes)
        structs.step_failures.clear(snes)
        if user.is_posed_as_linear and tape.is_differentiating():
            return self._solve_adjoint(snes, user, vectors)
        kept = self._kept_for(snes, user, self.options, bool(bounds))
        try:
            if task := snes.getAttr(TASK):
                return self._lend(snes, kept, vectors, task, between_steps)
            problem, guess = self._posed(snes, kept, vectors, bounds)
            model = Model(user, vectors, problem.residual.imbalance)
            examination = Examination(model, guess.point.x, bounds, problem.form)
            plan, loop, record = Plan(problem, examination), Loop(problem, examination), problem.log.record
            fault = loop.run(plan.steps, plan.review, guess, between_steps)
        finally:
            kept.contexts.select(snes, has_mass=False)
        record.choices.insert(0, f"linear solver: {problem.linear.chooser.choice}")
        # A preconditioner's or smoother's caller wants the last step, and no report.
        if fault and calls.is_outermost(snes):
            record.report = _report(problem, guess, examination, loop, fault, plan.instability)
        calls.set_diagnosis(str(record.report) if record.report else None)
        if fault:
            return set_reason(snes, fault.reason)
        solution = entries(snes.getSolution())
        kept.memory = _memory(problem, plan, guess, solution, kept.choice)
        if problem.is_default:
            _last_solves(user)[problem.form.origin] = dataclasses.replace(kept.memory, set_up=None)
        if calls.is_outermost(snes) and (warning := plan.warning()):
            problem.log.note("convergence", str(warning))
            calls.warn(warning)

    def _solve_adjoint(self, snes: PETSc.SNES, user: UserProblem, vectors: Vectors) -> None:
        """Firedrake gives the adjoint's solver the forward options, of which only these two apply to it."""
        options = Options(choose_linear_solver=self.options.choose_linear_solver, monitor=self.options.monitor)
        kept = self._kept_for(snes, user, options, has_bounds=False)
        zero = entries(snes.getSolution()) * ~user.fields.free
        problem, start = _bare_problem(snes, kept, vectors, options, zero, Memory())
        fault = solve_adjoint(problem, start)
        problem.log.record.choices.append(f"linear solver: {problem.linear.chooser.choice}")
        calls.set_diagnosis(f"This was the adjoint's solve. {fault.seen}" if fault else None)
        set_reason(snes, fault.reason if fault else Reason.CONVERGED_ITS)

    def _lend(self, snes: PETSc.SNES, kept: _Kept, vectors: Vectors, task: Callable[..., None],
              between_steps: Callable[[], None]) -> None:
        """In place of a solve, give the problem to a task that follows a branch or finds its modes."""
        properties = MatrixProperties(kept.contexts.usual.operator.suggests_energy, is_definite=False)
        problem, _ = _bare_problem(snes, kept, vectors, self.options, entries(snes.getSolution()),
                                   Memory(properties=properties, occasion="a continuation"))
        task(problem, between_steps)
        set_reason(snes, Reason.CONVERGED_ITS)

    def _posed(self, snes: PETSc.SNES, kept: _Kept, vectors: Vectors, bounds: Bounds | None) -> tuple[Problem, Guess]:
        """This solve's problem, and its repaired guess."""
        user, is_default, log = kept.problem, self.options.damping == "auto", Log(snes, self.options.monitor)
        # A solve that fails or is interrupted leaves no memory.
        memory, kept.memory = kept.memory, Memory()
        residual = Residual(snes, vectors, Scaling(vectors, user.fields, memory.weights), user.has_function_callbacks,
                            bounds)
        guess = Guess(residual.balanced(residual.at(entries(snes.getSolution())), user.fields.free))
        if is_default and kept.contexts.usual.operator.can_blend:
            guess = classified(guess.point, residual, user.fields, memory, log)
        memory = memory if guess.is_warm else Memory()
        problem = Problem(snes, user, kept.contexts, residual, self.options, bounds, guess, memory, kept.choice, log)
        log.record.choices = problem.linear.policy.describe()
        # Under multigrid the assembly is most of a step. A search for growing modes needs the true F'.
        if problem.linear.may_hide_errors and not self.options.steady_state and problem.form.rough is not None:
            problem.operator.is_rough = True
            log.record.choices.append("operator's quadrature: of a lower degree than F's, while that serves")
        return problem, repaired(problem, guess) if is_default else guess

    def _kept_for(self, snes: PETSc.SNES, problem: UserProblem, options: Options, has_bounds: bool) -> _Kept:
        """What the last solve kept, unless the problem, the operator or its further terms have changed."""
        kept = self._kept()
        recipe = options.operator == "derived", "newton" in options.accelerations, options.damping == "auto"
        terms = has_bounds, options.steady_state
        if not (kept and kept.problem is problem and kept.recipe == (recipe, terms)):
            # Forms and kernels are many small objects that stay alive, so a search for garbage would only cost time.
            with _SETUP_EVENT, changed(_set_collecting, gc.isenabled(), False):
                operator = Operator.of(problem.posed, *recipe, problem.tangent)
                contexts = Contexts(problem.context, operator, calls.is_outermost(snes), *terms, options_of(snes))
                memory = _last_solves(problem).get(operator.origin, Memory())
                problem.kept[self] = kept = _Kept(problem, contexts, (recipe, terms), memory,
                                                  KeptChoice(Layout(problem)))
                self._kept = weakref.ref(kept)
                renew_preconditioner(snes, problem.context, contexts.options)
        return kept


def _bare_problem(snes: PETSc.SNES, kept: _Kept, vectors: Vectors, options: Options, x: np.ndarray,
                  memory: Memory) -> tuple[Problem, Point]:
    """A problem with no bounds and no repair of its guess, and that guess."""
    user = kept.problem
    residual = Residual(snes, vectors, Scaling(vectors, user.fields), user.has_function_callbacks)
    start = residual.at(x)
    log = Log(snes, options.monitor)
    return Problem(snes, user, kept.contexts, residual, options, None, Guess(start), memory, kept.choice, log), start


def _last_solves(user: UserProblem) -> weakref.WeakKeyDictionary[object, Memory]:
    """Kept with the unknown, by the operator's origin, as each ``solve(F == 0)`` makes a new solver."""
    return vars(user.posed.u).setdefault(LAST_SOLVES, weakref.WeakKeyDictionary())


def _set_collecting(is_on: bool) -> None:
    (gc.enable if is_on else gc.disable)()


def _memory(problem: Problem, plan: Plan, guess: Guess, solution: np.ndarray, choice: KeptChoice) -> Memory:
    continues = guess.is_last_solution and not problem.user.lifts_boundary_values
    steps = problem.snes.getIterationNumber()
    past = plan.predictor.extended(guess.point, solution, steps) if continues else Past()
    last = [step.strategy for step in problem.log.record.steps[-_LONG_RUN:]]
    return Memory(problem.vectors.norm(solution * problem.fields.free), problem.snes.getFunctionNorm(),
                  problem.probe.structure, problem.linear.reuse.set_up, problem.residual.scaling.weights, past,
                  last == [Method.WATCHDOG.value] * _LONG_RUN, choice.properties, problem.memory.steps + steps)


def _report(problem: Problem, guess: Guess, examination: Examination, loop: Loop, fault: Failure,
            instability: Failure | None) -> Report:
    """The default leaves the iterate with the least residual, or the guess if the others may have run away."""
    snes, residual = problem.snes, problem.residual
    findings = findings_of(fault, examination, residual.outside) if problem.options.report else []
    if problem.is_default and examination.best:
        loop.leave(guess.point if any(finding.kind == "free mode" for finding in findings) else examination.best)
    if not problem.options.report:
        return Report([fault.seen], [], "", problem.log.record.tried, "")
    point = residual.point(entries(snes.getSolution()), entries(snes.getFunction()[0]))
    unsettled = ["No stable steady state has been reached."] * problem.options.steady_state
    if instability and instability is not fault:
        unsettled.append(instability.seen)
    return Report([fault.seen, *unsettled, *residual_lines(problem.user, residual.scaling, point.f)], findings,
                  nothing_found(examination, problem.user), problem.log.record.tried,
                  AT_NOISE if problem.stopping.is_at_noise else fault.remedy)


def _view(options: Options, record: Record | None, operator: Operator | None) -> Iterator[str]:
    """The options in force and, after a solve, what ran, what was chosen for the user, and what was frozen."""
    yield f"damping: {options.damping}"
    yield f"acceleration: {', '.join(sorted(options.accelerations)) or 'none'}"
    if options.damping == "auto":
        chosen = "steady_state" if options.steady_state else "chosen from the form"
        yield f"strategies: {', '.join(options.strategies or [chosen])}"
        yield from (f"  ran {turn}" for turn in (record.tried if record else []))
    if options.damping in ("constant", "prediction_correction"):
        yield f"delta={options.delta:g}"
    if not options.has_fixed_step:
        yield "delta_min={:g}, delta_max={:g}".format(*options.delta_range)
    if options.alpha or options.damping in ("taylor", "prediction_correction"):
        test = f"alpha={options.alpha}, lipschitz={options.lipschitz}, norm {options.norm}"
        yield f"sigma={options.sigma:g}, theta={options.theta:g}"
        yield f"decay test: {test if options.alpha else 'free of units'}"
    yield from record.choices if record else []
    yield from (f"turned off, as this Firedrake lacks names that it needs: {feature.value}" for feature in Feature
                if not is_available(feature))
    yield f"operator: {options.operator}"
    yield from (f"  {line}" for line in (operator.describe() if operator else []))
