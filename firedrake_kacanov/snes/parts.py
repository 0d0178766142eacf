"""Put together the parts of one solve. Only this and ``plan.py`` know them all."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from petsc4py import PETSc

from firedrake_kacanov.adapter.diagnosis.model import Model
from firedrake_kacanov.adapter.linear.context import OperatorContext
from firedrake_kacanov.adapter.linear.layout import Layout
from firedrake_kacanov.adapter.problem.user import UserProblem
from firedrake_kacanov.adapter.snes.calls import is_outermost
from firedrake_kacanov.adapter.units import Units
from firedrake_kacanov.adapter.vectors import Vectors, entries
from firedrake_kacanov.bounds.active_set import ActiveSet
from firedrake_kacanov.bounds.given import Bounds
from firedrake_kacanov.convergence.accuracy import Accuracy
from firedrake_kacanov.convergence.best import Best
from firedrake_kacanov.convergence.runaway import Runaway
from firedrake_kacanov.convergence.settling import Settling
from firedrake_kacanov.convergence.stopping import Stopping
from firedrake_kacanov.diagnosis.inquiry import Inquiry
from firedrake_kacanov.diagnosis.log import Log
from firedrake_kacanov.diagnosis.survey import Bounded
from firedrake_kacanov.iterates.moves import Guess
from firedrake_kacanov.iterates.residual import Residual
from firedrake_kacanov.linear.chooser import Chooser
from firedrake_kacanov.linear.directions import Directions
from firedrake_kacanov.linear.economies import Economies, sets_accuracy_or_lag
from firedrake_kacanov.linear.krylov import Krylov
from firedrake_kacanov.linear.menu import Lessons
from firedrake_kacanov.linear.operator import AssembledOperator
from firedrake_kacanov.linear.probe import Probe, Structure
from firedrake_kacanov.linear.reuse import Reuse, SetUp
from firedrake_kacanov.linear.solver import LinearSolver
from firedrake_kacanov.linear.tolerances import Tolerances
from firedrake_kacanov.linearization.blend import Weights
from firedrake_kacanov.options import Options
from firedrake_kacanov.search.checks import Checks
from firedrake_kacanov.search.limits import restricted
from firedrake_kacanov.search.lines import Lines
from firedrake_kacanov.strategies.chain import needed_watchdog
from firedrake_kacanov.strategies.prediction import Correction, Predictor
from firedrake_kacanov.strategies.startup import Startup
from firedrake_kacanov.strategies.warmth import judged


@dataclass(frozen=True, eq=False)
class Memory:
    """What a solve leaves for one that starts near its solution, as the next in a time loop does."""

    #: The norm of the solution's free entries, by which a guess is known to be it.
    solution_norm: float = 0.0
    structure: Structure | None = None
    set_up: SetUp | None = None
    #: Those of the equations, in the residual's norm.
    weights: np.ndarray | None = None
    #: Those of the last few solves, if each began at the solution of the one before.
    corrections: tuple[Correction, ...] = ()
    #: Whether the watchdog ended the solve, and not at once.
    needed_watchdog: bool = False
    lessons: Lessons | None = None


class Parts:
    """The parts that the loop and the strategies share, each handed the others that it uses, and the guess."""

    def __init__(self, snes: PETSc.SNES, problem: UserProblem, context: OperatorContext, vectors: Vectors,
                 options: Options, bounds: Bounds | None, memory: Memory, lessons: Lessons | None) -> None:
        """``lessons`` are from this solver's own solves, and hold whatever the guess is."""
        self.snes, self.problem, self.context, self.bounds = snes, problem, context, bounds
        form, fields, is_default = context.operator, problem.fields, options.damping == "auto"
        # A callback can hide a dependence on u.
        is_affine = problem.is_posed_as_linear or (form.is_linear and not problem.has_callbacks)
        #: Whether one linear solve is known to be enough.
        self.is_linear = is_affine and not (bounds or options.steady_state)

        self.log = log = Log(snes, options.monitor)
        units = Units(vectors, fields, memory.weights)
        self.residual = residual = Residual(snes, vectors, units, problem.has_function_callbacks, bounds)
        self.checks = Checks(snes, residual)
        self.options = restricted(options, snes.getLineSearch())
        x = entries(snes.getSolution())
        guess = Guess(residual.at(x))
        if is_default and form.can_blend:
            guess = judged(guess.point, residual, fields, memory.solution_norm, log)
        memory = memory if guess.is_warm else Memory()
        self.needed_watchdog = memory.needed_watchdog

        self.settling, self.best = Settling(snes, residual, fields), Best()
        self.operator = operator = AssembledOperator(snes, problem, context, vectors)
        lessons = lessons or memory.lessons or Lessons(form.suggests_energy)
        self.chooser = chooser = Chooser(snes.getKSP(), Layout(problem) if self._may_choose() else None,
                                         form.is_diffusion, lessons, vectors, log)
        if guess.is_last_solution and memory.corrections and memory.set_up:
            chooser.note_time_loop()
        self.economies = economies = Economies(snes, chooser, log, wanted=is_default or is_affine,
                                               mixes_units=fields.are_coupled and not is_affine)
        self._reuse = Reuse(snes.getKSP(), operator, vectors, fields.primal, economies, memory.set_up, log)
        krylov = Krylov(snes, problem, operator, economies, chooser, vectors, converts_multigrid=economies.are_on)
        self.linear = linear = LinearSolver(snes, krylov, operator, economies, chooser, self._reuse, units, log)
        self.probe = Probe(operator, form, partial(problem.measures.diffusion_along, operator=form), vectors, fields,
                           bounds.box.applies if bounds else None, memory.structure, is_affine,
                           is_needed=not (self.is_linear or options.has_fixed_step))

        verifies = is_default and not problem.is_posed_as_linear and self.settling.is_tested
        accuracy = Accuracy(residual, operator, linear.estimate, fields, problem.field_name, x, is_affine)
        self.stopping = Stopping(snes, vectors, self.settling, accuracy if verifies else None,
                                 Runaway(residual, operator, fields), economies.stop, log)

        self.tolerances = Tolerances(snes, economies, self.stopping.target, fields.has_multipliers, is_affine)
        active_set = ActiveSet(bounds, operator, linear.solve, economies.tolerance, units) if bounds else None
        self.directions = Directions(problem, residual, operator, self.probe, linear, self.tolerances, active_set,
                                     self.checks.before, Weights(1.0, 1.0) if form.can_blend else Weights(), log)
        self.lines = Lines(residual, self.probe, self.checks, self.options.full_step,
                           form.domain if is_default else None, log)
        self.predictor = Predictor(residual, fields.free, memory.corrections, log)
        self.startup = Startup(problem, form, residual, operator, self.probe, linear, log)
        self.guess = self.startup.inside_domain(guess.point) if is_default and not guess.point.is_finite else guess
        self.inquiry = Inquiry(Model(problem, vectors), self.guess.point.x, partial(_bounded, bounds),
                               form.domain.nears_a_pole if form.domain else lambda start, end: False)

    def memory(self, solution: np.ndarray) -> Memory:
        continues = self.guess.is_last_solution and not self.problem.lifts_boundary_values
        return Memory(self.residual.vectors.norm(solution * self.problem.fields.free), self.probe.structure,
                      self._reuse.set_up, self.residual.units.weights,
                      self.predictor.extended(self.guess.point, solution) if continues else (),
                      needed_watchdog(self.log.record.steps), self.chooser.lessons)

    def _may_choose(self) -> bool:
        """Under the default alone. A linear problem, such as the adjoint's, has no later step to mend a solve."""
        snes, problem, options = self.snes, self.problem, self.options
        is_default = options.choose_linear_solver and options.damping == "auto" and self.settling.is_tested
        is_left_open = not (snes.hasNPC() or sets_accuracy_or_lag(snes) or problem.has_preconditioning_form)
        return is_default and is_left_open and is_outermost(snes) and not problem.is_posed_as_linear


def _bounded(bounds: Bounds | None) -> Bounded:
    return Bounded(np.isfinite(bounds.box.lower), np.isfinite(bounds.box.upper)) if bounds else Bounded()
