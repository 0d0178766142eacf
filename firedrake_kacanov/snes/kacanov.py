"""The ``kacanov`` SNES type."""

import math

import petsctools
from petsc4py import PETSc

from firedrake_kacanov.adapter import solver_wrappers
from firedrake_kacanov.adapter.context import OperatorContext, user_context
from firedrake_kacanov.adapter.operator import Operator
from firedrake_kacanov.adapter.sequencing import coarse_guess
from firedrake_kacanov.history import Record, Step
from firedrake_kacanov.snes import capi, failure, refusals
from firedrake_kacanov.snes.adaptive import AdaptiveStepper
from firedrake_kacanov.snes.failure import Failure, Reason
from firedrake_kacanov.snes.iterate import Point
from firedrake_kacanov.snes.options import Options
from firedrake_kacanov.snes.search import Move
from firedrake_kacanov.snes.stepper import Stepper

CITATION = "HeidWihler2021"
petsctools.add_citation(CITATION, """@article{HeidWihler2021,
  author  = {Pascal Heid and Thomas P. Wihler},
  title   = {A modified {Ka\\v{c}anov} iteration scheme with application to quasilinear diffusion models},
  journal = {arXiv:2101.10137},
  year    = {2021},
}
""")

# PETSc's defaults suit Newton's method. Each is replaced only while it is still in force.
_MAX_IT = {"petsc": 50, "ours": 500}
_MAX_FUNCS = {"petsc": 10_000, "ours": 1_000_000}
_PETSC_DIVERGENCE_TOLERANCE = 1e4
_SETUP_EVENT = PETSc.Log.Event("KacanovSetUp")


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
        self._context: OperatorContext | None = None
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
        self._context = None
        self.options.print_help(prefix, snes.comm)
        # While the energy falls, a residual that rises is no sign of divergence.
        if self.options.damping in ("auto", "exact") and not PETSc.Options(prefix).hasName("snes_divergence_tolerance"):
            if snes.getDivergenceTolerance() == _PETSC_DIVERGENCE_TOLERANCE:
                snes.setDivergenceTolerance(PETSc.UNLIMITED)

    def view(self, snes: PETSc.SNES, viewer: PETSc.Viewer) -> None:
        if viewer.getType() != PETSc.Viewer.Type.ASCII:
            return
        options = self.options
        lines = [f"damping: {options.damping}", f"acceleration: {', '.join(sorted(options.accelerations)) or 'none'}"]
        if options.damping in ("constant", "prediction_correction"):
            lines.append(f"delta={options.delta:g}")
        if not options.has_fixed_step:
            lines.append("delta_min={:g}, delta_max={:g}".format(*options.delta_range))
        if options.alpha or options.damping in ("taylor", "prediction_correction"):
            test = f"alpha={options.alpha}, lipschitz={options.lipschitz}, norm {options.norm}"
            lines.append(f"sigma={options.sigma:g}, theta={options.theta:g}")
            lines.append(f"decay test: {test if options.alpha else 'free of units'}")
        lines.append(f"operator: {options.operator}")
        if self._context:
            lines += [f"  {line}" for line in self._context.operator.describe()]
        for line in lines:
            viewer.printfASCII(f"  {line}\n")

    def solve(self, snes: PETSc.SNES, rhs: PETSc.Vec | None, x: PETSc.Vec) -> None:
        with solver_wrappers.surfacing_errors():
            if self._option_error:
                raise self._option_error
            refusals.check(snes)
            petsctools.cite(CITATION)
            context = self._context_for(snes)
            with context.attached(snes):
                try:
                    fault = self._iterate(snes, context, x)
                finally:
                    capi.unlock(x)
                    context.set_state(x)
        context.last_solution_norm = 0.0 if fault else context.free_norm(x)
        if fault:
            snes.setConvergedReason(fault.reason)
        solver_wrappers.set_diagnosis(str(fault) if fault else None)

    def _context_for(self, snes: PETSc.SNES) -> OperatorContext:
        original, options = user_context(snes), self.options
        if self._context is None or self._context.original is not original:
            with _SETUP_EVENT:
                operator = Operator.of(original, derived=options.operator == "derived",
                                       blended="newton" in options.accelerations, bounded=options.damping == "auto")
                self._context = OperatorContext(original, operator, share_matrices=solver_wrappers.is_outermost(snes))
        return self._context

    def _iterate(self, snes: PETSc.SNES, context: OperatorContext, x: PETSc.Vec) -> Failure | None:
        """Step until the SNES has a reason to stop. ``x`` always holds the last accepted iterate."""
        stepper = (AdaptiveStepper if self.options.damping == "auto" else Stepper)(snes, context, self.options)

        def publish(point: Point, step_norm: float, settled: bool, linear_iterations: int) -> Point:
            iteration = len(record.steps)
            point.x.copy(x)
            snes.setIterationNumber(iteration)
            snes.setFunctionNorm(point.norm)
            snes.logConvergenceHistory(point.norm, linear_iterations)
            point.f.copy(snes.getFunction()[0])
            context.set_state(x)
            stepper.convergence.test(iteration, point, step_norm, settled)
            point = stepper.residual.revisit(point)
            context.set_state(x)
            snes.monitor(iteration, point.norm)
            return point

        point = stepper.start(x)
        record = Record.start(snes, point.norm)
        if not point.is_finite:
            snes.setFunctionNorm(math.inf)
            return failure.RESIDUAL_NOT_FINITE
        point = publish(point, 0.0, False, 0)
        while not snes.getConvergedReason():
            evaluations, linear_iterations = snes.getFunctionEvaluations(), stepper.linear.iterations
            move = self._next_move(snes, context, stepper, point, x)
            if isinstance(move, Failure) and stepper.convergence.residual_is_small:
                stepper.residual.revisit(point)
                snes.setConvergedReason(Reason.CONVERGED_FNORM_RELATIVE)
                return None
            if isinstance(move, Failure):
                capi.step_failures.add(snes, int(move.reason == Reason.DIVERGED_LINE_SEARCH))
                return move
            step = Step(move.point.norm, move.delta, move.decay, move.blend,
                        snes.getFunctionEvaluations() - evaluations, stepper.linear.iterations - linear_iterations)
            record.add(snes, step, self.options.monitor)
            snes.getSolutionUpdate().waxpy(-1.0, move.point.x, x)
            point = publish(move.point, move.length, move.settled, step.linear_iterations)
        reason = snes.getConvergedReason()
        return failure.stopped_by_test(reason, record.residuals, self.options.damping) if reason < 0 else None

    def _next_move(self, snes: PETSc.SNES, context: OperatorContext, stepper: Stepper, point: Point,
                   x: PETSc.Vec) -> Move | Failure:
        if self.options.grid_sequence and snes.getIterationNumber() == 0:
            guess = coarse_guess(snes, context)
            if guess is not None and (move := stepper.jump_to(point, guess)):
                return move
        # The user's update function and nonlinear preconditioner may both move x.
        update = snes.getUpdate()
        if update:
            function, args, kwargs = update
            function(snes, snes.getIterationNumber(), *args, **kwargs)
        if snes.hasNPC():
            rhs = snes.getRhs()
            snes.getNPC().solve(rhs if rhs else None, x)
            reason = snes.getNPC().getConvergedReason()
            if reason < 0 and reason != Reason.DIVERGED_MAX_IT:
                point.x.copy(x)
                return failure.PRECONDITIONER_FAILED
        return stepper.step(stepper.residual.at(x.copy()) if update or snes.hasNPC() else point)
