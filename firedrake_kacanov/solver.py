"""The ``kacanov`` SNES type."""

import dataclasses
import math
import weakref
from collections.abc import Callable
from dataclasses import dataclass

import petsctools
from petsc4py import PETSc

from firedrake_kacanov import strategies
from firedrake_kacanov.adapter import capi, solver_wrappers
from firedrake_kacanov.adapter.context import OperatorContext
from firedrake_kacanov.adapter.operator import Operator
from firedrake_kacanov.adapter.preconditioner import options_of, renew_preconditioner
from firedrake_kacanov.adapter.problem import UserProblem, user_problem
from firedrake_kacanov.adapter.versions import set_reason
from firedrake_kacanov.history import Record
from firedrake_kacanov.snes import refusals
from firedrake_kacanov.snes.bounds import bounds_of
from firedrake_kacanov.snes.citation import CITATION
from firedrake_kacanov.snes.failure import Failure
from firedrake_kacanov.snes.loop import Loop
from firedrake_kacanov.snes.options import Options
from firedrake_kacanov.snes.residual import Point
from firedrake_kacanov.snes.system import Memory, System
from firedrake_kacanov.snes.vectors import Vectors, entries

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
    #: The arguments that the operator was made with, and PETSc's options at that time.
    recipe: tuple[bool, bool, bool]
    petsc_options: dict[str, str]
    memory: Memory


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
            with solver_wrappers.surfacing_errors():
                self.options = self.options.read(prefix)
        except ValueError as error:
            if solver_wrappers.can_surface_errors():
                raise
            # This very call imported the package; the solve can raise it with its message intact.
            self._option_error = error
        self.options.print_help(prefix, snes.comm)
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
        if kept and kept.context.has_own_forms and capi.has_operators(snes.getKSP()):
            renew_preconditioner(snes, kept.problem.context, kept.petsc_options)
        self.reset(snes)

    def view(self, snes: PETSc.SNES, viewer: PETSc.Viewer) -> None:
        if viewer.getType() != PETSc.Viewer.Type.ASCII:
            return
        options = self.options
        lines = [f"damping: {options.damping}", f"acceleration: {', '.join(sorted(options.accelerations)) or 'none'}"]
        if options.damping == "auto":
            lines.append(f"strategies: {', '.join(options.strategies)}")
            lines += [f"  ran {turn}" for turn in (Record.of(snes).tried if Record.of(snes) else [])]
        if options.damping in ("constant", "prediction_correction"):
            lines.append(f"delta={options.delta:g}")
        if not options.has_fixed_step:
            lines.append("delta_min={:g}, delta_max={:g}".format(*options.delta_range))
        if options.alpha or options.damping in ("taylor", "prediction_correction"):
            test = f"alpha={options.alpha}, lipschitz={options.lipschitz}, norm {options.norm}"
            lines.append(f"sigma={options.sigma:g}, theta={options.theta:g}")
            lines.append(f"decay test: {test if options.alpha else 'free of units'}")
        lines.append(f"operator: {options.operator}")
        if kept := self._kept():
            lines += [f"  {line}" for line in kept.context.operator.describe()]
        for line in lines:
            viewer.printfASCII(f"  {line}\n")

    def solve(self, snes: PETSc.SNES, rhs: PETSc.Vec | None, x: PETSc.Vec) -> None:
        with solver_wrappers.surfacing_errors():
            if self._option_error:
                raise self._option_error
            refusals.check(snes)
            petsctools.cite(CITATION)
            # PETSc does not set up a Python context that replaces another.
            self.setUp(snes)
            assert self._vectors
            problem = user_problem(snes)
            assert problem
            bounds = bounds_of(snes, problem, self._vectors)
            kept = self._kept_for(snes, problem, bool(bounds))
            capi.linear_failures.clear(snes)
            capi.step_failures.clear(snes)
            system = System(snes, kept.problem, kept.context, self._vectors, self.options, bounds)
            # A solve that fails or is interrupted leaves nothing.
            memory, kept.memory = kept.memory, Memory()
            try:
                with kept.problem.assembling_residuals():
                    guess = strategies.first_guess(system, entries(x), memory.solution_norm)
                    if guess.is_warm:
                        system.resume(memory)
                    fault = (loop := Loop(system)).run(strategies.chosen_for(system), guess)
                    # A preconditioner's or smoother's caller wants the last step, and no report.
                    is_reported = fault and solver_wrappers.is_outermost(snes)
                    if is_reported and self.options.damping == "auto":
                        loop.keep_best()
            finally:
                self._vectors.unlock()
                capi.unlock(x)
                kept.problem.set_state(x.array_r)
        if fault:
            set_reason(snes, fault.reason)
        else:
            kept.memory = system.memory(guess, x.array_r)
            _LAST_SOLVES[kept.context.operator] = dataclasses.replace(kept.memory, reuse=None)
        solver_wrappers.set_diagnosis(_report(system, fault) if fault and is_reported else None)

    def _kept_for(self, snes: PETSc.SNES, problem: UserProblem, has_bounds: bool) -> _Kept:
        options, kept = self.options, self._kept()
        recipe = options.operator == "derived", "newton" in options.accelerations, options.damping == "auto"
        if not (kept and kept.problem is problem and kept.recipe == recipe and kept.context.has_bounds == has_bounds):
            with _SETUP_EVENT:
                context = OperatorContext(problem.context, Operator.of(problem.context, *recipe),
                                          share_matrices=solver_wrappers.is_outermost(snes), has_bounds=has_bounds)
                memory = _LAST_SOLVES.get(context.operator, Memory())
                problem.kept[self] = kept = _Kept(problem, context, recipe, options_of(snes), memory)
                self._kept = weakref.ref(kept)
                renew_preconditioner(snes, problem.context, kept.petsc_options)
        return kept


def _report(system: System, fault: Failure) -> str:
    snes, norm = system.snes, system.snes.getFunctionNorm()
    point = system.residual.projected(Point(entries(snes.getSolution()), entries(snes.getFunction()[0]), norm))
    place = system.problem.describe_largest(point.f)
    residual = f"At u the residual is {norm:.3e}, and largest" if math.isfinite(norm) else "It is not finite"
    return fault.report(Record.of(snes).tried, f"{residual} {place}.")
