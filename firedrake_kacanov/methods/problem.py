"""One solve's problem, as a method sees it."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from petsc4py import PETSc

from firedrake_kacanov.backend import calls
from firedrake_kacanov.backend.context import Contexts
from firedrake_kacanov.backend.user import UserProblem
from firedrake_kacanov.convergence.step_tolerance import StepTolerance
from firedrake_kacanov.convergence.stopping import Stopping
from firedrake_kacanov.core.bounds import Bounds
from firedrake_kacanov.core.iterates import Guess
from firedrake_kacanov.core.log import Log
from firedrake_kacanov.core.noise import Noise
from firedrake_kacanov.core.residual import Residual
from firedrake_kacanov.core.vectors import entries
from firedrake_kacanov.forms.operator import Operator
from firedrake_kacanov.linear.active_set import ActiveSet
from firedrake_kacanov.linear.choice import MatrixProperties
from firedrake_kacanov.linear.chooser import Chooser, KeptChoice
from firedrake_kacanov.linear.directions import Directions
from firedrake_kacanov.linear.krylov import UsersKSP
from firedrake_kacanov.linear.operator import AssembledOperator
from firedrake_kacanov.linear.policy import ForcingTerms, SolvePolicy, sets_accuracy_or_lag
from firedrake_kacanov.linear.reuse import Reuse, SetUp
from firedrake_kacanov.linear.solver import LinearSolver, noise_fraction
from firedrake_kacanov.linear.structure import Probe, Product, Structure
from firedrake_kacanov.linearization.blend import Weights
from firedrake_kacanov.methods.prediction import Past
from firedrake_kacanov.options import Options
from firedrake_kacanov.search.checks import Checks, restricted
from firedrake_kacanov.search.damping import StepRule
from firedrake_kacanov.search.domain import Domain
from firedrake_kacanov.search.lines import Lines
from firedrake_kacanov.search.safeguards import Guard
from firedrake_kacanov.search.search import FixedSteps, Search


@dataclass(frozen=True, eq=False)
class Memory:
    """What a solve leaves for one that starts near its solution, as the next in a time loop does."""

    #: The norm of the solution's free entries, by which a guess is recognised as that solution.
    solution_norm: float = 0.0
    #: The Euclidean norm of the solution's residual.
    residual_norm: float = 0.0
    structure: Structure | None = None
    set_up: SetUp | None = None
    #: The residual's scaling of each field.
    weights: np.ndarray | None = None
    past: Past = Past()
    #: Whether the solve ended with a long run of full Newton steps.
    needed_full_steps: bool = False
    properties: MatrixProperties | None = None
    #: The steps of this solve and of the warm ones that led to it.
    steps: int = 0
    #: The name of a task that makes many solves with similar matrices, if this is part of one.
    occasion: str = ""


class Problem:
    """The residual, the operator, its linear solver and the lines, each handed the others that it uses."""

    def __init__(self, snes: PETSc.SNES, user: UserProblem, contexts: Contexts, residual: Residual, options: Options,
                 bounds: Bounds | None, guess: Guess, memory: Memory, choice: KeptChoice, log: Log) -> None:
        self.snes, self.user, self.contexts, self.residual, self.bounds = snes, user, contexts, residual, bounds
        self.form, self.fields, self.vectors = contexts.usual.operator, user.fields, residual.vectors
        self.options, self.memory, self.log = restricted(options, snes.getLineSearch()), memory, log
        self.is_default = options.damping == "auto"
        # A callback can hide a dependence on u.
        self._is_affine = user.is_posed_as_linear or (self.form.is_linear and not user.has_callbacks)
        #: Whether F may depend on u in a way that the operator's form lacks.
        self.hides_a_law = not user.is_posed_as_linear and (user.has_function_callbacks or user.has_external_operators)
        #: Whether one linear solve is known to be enough.
        self.is_linear = self._is_affine and not (bounds or options.steady_state)
        #: The guess as the user gave it, if boundary values or bounds may have changed it since.
        self.origin = calls.guess_before_boundary_values(snes)
        if self.origin is None and bounds:
            self.origin = entries(snes.getSolution())

        self.operator = AssembledOperator(snes, user, contexts, self.vectors)
        self.noise = Noise(residual, self.operator.multiply, partial(_curvature, user, self.form))
        self.step_tolerance = StepTolerance(snes, residual, self.noise, self.fields.multiplier)
        self.linear = self._linear_solver(guess, choice)
        self.probe = Probe(self.operator, self.form, self.diffuse, self.vectors, self.fields,
                           bounds.box.applies if bounds else None, memory.structure, self._is_affine,
                           is_needed=not (self.is_linear or options.has_fixed_step),
                           trusts=guess.is_last_solution and residual.scaling.is_inherited)
        self.checks = Checks(snes, residual)
        self.directions = Directions(
            user, residual, self.operator, self.probe, self.linear,
            ForcingTerms(snes, self.linear.policy, self.noise, self.vectors, self.fields.has_multipliers,
                         self._is_affine, guess.is_solved),
            self.active_set(), self.checks.before, Weights(1.0, 1.0) if self.form.can_blend else Weights(), log)
        self.stopping = Stopping(snes, self.directions, self.noise, self.step_tolerance, self._is_affine,
                                 self.is_default and not user.is_posed_as_linear, log)
        self.domain = Domain(self.form.poles if self.is_default else None, residual, log)
        self.lines = Lines(residual, self.probe, self.noise, self.checks, self.options.full_step, self.domain)

    def active_set(self, clips: bool = False) -> ActiveSet | None:
        if not self.bounds:
            return None
        return ActiveSet(self.bounds, self.operator, self.linear.solve, self.linear.policy.tolerance,
                         self.residual.scaling, clips)

    def search(self, guard: Guard | None, options: Options | None = None) -> Search:
        """The line searches of one run of a method."""
        options = options or self.options
        fixed = FixedSteps(self.snes, self.user, self.vectors, options, self.is_linear)
        rule = StepRule(options, self.vectors, self.user, self.form.frozen if options.norm == "energy" else None)
        return Search(self.lines, self.step_tolerance, fixed, self.fields, options, rule, guard)

    @property
    def diffuse(self) -> Product:
        """Applies the terms of A that pair two gradients."""
        return partial(self.user.measures.diffusion_along, operator=self.form)

    def _linear_solver(self, guess: Guess, kept: KeptChoice) -> LinearSolver:
        snes, user, memory, scaling = self.snes, self.user, self.memory, self.residual.scaling
        may_choose = (self.options.choose_linear_solver and self.is_default and self.step_tolerance.is_tested
                      and calls.is_outermost(snes)
                      and not (snes.hasNPC() or sets_accuracy_or_lag(snes) or user.has_preconditioning_form))
        properties = memory.properties or MatrixProperties(self.form.suggests_energy)
        is_time_loop = guess.is_last_solution and memory.past.corrections and memory.set_up
        is_inexact = self.is_default or self._is_affine
        chooser = Chooser(snes, UsersKSP(snes, self.operator, self.vectors, is_inexact), kept,
                          properties if may_choose else None, "a time loop" if is_time_loop else memory.occasion,
                          self.operator, scaling, partial(noise_fraction, self.operator, self.noise, scaling), self.log)
        policy = SolvePolicy(snes, chooser, self.log, is_inexact, self.fields.are_coupled and not self._is_affine)
        reuse = Reuse(snes.getKSP(), self.operator, self.vectors, self.fields.primal, memory.set_up, self.log)
        return LinearSolver(snes, self.operator, policy, chooser, reuse, scaling, self.noise, self.log)


def _curvature(user: UserProblem, form: Operator, a: np.ndarray, b: np.ndarray) -> np.ndarray | None:
    """(F'(b) - F'(a)) (b - a); None unless the form gives all of F', and no conditional switches between the two."""
    if not (user.has_symbolic_derivative and form.linearization):
        return None
    user.set_state(a)
    if user.measures.changes_branch(b, form.linearization):
        return None
    before = user.measures.derivative_along(b - a)
    user.set_state(b)
    return user.measures.derivative_along(b - a) - before
