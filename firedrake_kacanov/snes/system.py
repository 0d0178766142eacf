"""The parts of one solve that every strategy shares."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from petsc4py import PETSc

from firedrake_kacanov.adapter.context import OperatorContext
from firedrake_kacanov.adapter.problem import UserProblem
from firedrake_kacanov.adapter.solver_wrappers import guess_before_boundary_values
from firedrake_kacanov.linearization.blend import Weights
from firedrake_kacanov.snes.active_set import ActiveSet
from firedrake_kacanov.snes.bounds import Bounds
from firedrake_kacanov.snes.checks import Checks
from firedrake_kacanov.snes.failure import Failure
from firedrake_kacanov.snes.linear import LinearSolver
from firedrake_kacanov.snes.moves import Direction, Guess
from firedrake_kacanov.snes.options import Options
from firedrake_kacanov.snes.prediction import Correction, Predictor
from firedrake_kacanov.snes.probe import Probe, Structure
from firedrake_kacanov.snes.residual import Point, Residual, ResidualLine
from firedrake_kacanov.snes.reuse import Reuse
from firedrake_kacanov.snes.stopping import Stopping
from firedrake_kacanov.snes.vectors import Vectors
from firedrake_kacanov.steps.forcing import Forcing, linear_forcing_term


@dataclass(frozen=True, eq=False)
class Memory:
    """What a solve leaves for one that starts near its solution, as the next in a time loop does."""

    #: The norm of the solution's free entries, by which a guess is known to be it.
    solution_norm: float = 0.0
    structure: Structure | None = None
    reuse: Reuse | None = None
    #: Those of the last few solves, if each began at the solution of the one before.
    corrections: tuple[Correction, ...] = ()


class System:
    """The residual, the linear solver and the stopping test, and the direction that they give together."""

    def __init__(self, snes: PETSc.SNES, problem: UserProblem, context: OperatorContext, vectors: Vectors,
                 options: Options, bounds: Bounds | None) -> None:
        self.snes, self.problem, self.vectors, self._context = snes, problem, vectors, context
        self.fields, self.operator = problem.fields, context.operator
        # A callback can hide a dependence on u.
        self._is_affine = problem.is_posed_as_linear or (self.operator.is_linear and not problem.has_callbacks)
        #: Whether one linear solve is known to be enough.
        self.is_linear = self._is_affine and not bounds
        is_default = options.damping == "auto"

        self.residual = Residual(snes, vectors, problem.has_function_callbacks, bounds)
        self.checks = Checks(snes, self.residual)
        self.options = self.checks.restrict(options)
        self.linear = LinearSolver(snes, problem, context, vectors, chooses=is_default or self._is_affine)
        self._active_set = ActiveSet(bounds, self.linear, vectors) if bounds else None
        self.probe = Probe(self.linear.multiply, partial(problem.measures.diffusion_along, operator=self.operator),
                           vectors, self.fields, self.operator.suggests_energy, bounds.applies if bounds else None)
        self.stopping = Stopping(snes, self.residual, self.linear, self.fields,
                                 verifies=is_default and not problem.is_posed_as_linear, is_linear=self._is_affine)
        self._forcing = Forcing(self.linear.loosest_tolerance)
        self._predictor = Predictor(self.residual, self.fields.free)

    def resume(self, memory: Memory) -> None:
        self._predictor.earlier = memory.corrections
        # Bounds do not allow the change of sign that a solve without them may have made.
        if memory.structure and not (self.residual.bounds and memory.structure.signs is not None):
            self.probe.resume(memory.structure)
        if memory.reuse and self.linear.reuse:
            self.linear.reuse.resume(memory.reuse)

    def memory(self, guess: Guess, solution: np.ndarray) -> Memory:
        continues = guess.is_last_solution and not self.problem.lifts_boundary_values
        corrections = self._predictor.extended(guess.point, solution) if continues else ()
        return Memory(self.vectors.norm(solution * self.fields.free), self.probe.final_structure, self.linear.reuse,
                      corrections)

    def predict(self, guess: Point) -> Point | None:
        """A point that the last few solves show to be much nearer the solution, if there is one."""
        self._forcing.note(guess.norm)
        return self._predictor.predict(guess)

    @property
    def is_rediscretised(self) -> bool:
        return self._context.is_rediscretised

    @property
    def derivative(self) -> Weights:
        """The weights that give F', or the nearest operator that there is."""
        return Weights(1.0, 1.0) if self.operator.can_blend else Weights()

    def direction(self, point: Point, weights: Weights, shift: np.ndarray | None = None,
                  target: np.ndarray | float = 0.0) -> Direction | Failure:
        """Solve (T + diag(shift)) rho = F - target at ``point``, with the operator T that ``weights`` describe."""
        point = self.residual.revisit(point)
        contraction, needed = self._forcing.note(point.norm), self.stopping.target / (point.norm or 1.0)
        # After a Newton step the old F' is wrong by about twice that step's contraction.
        is_kept = 4 * contraction < min(needed, 0.1) and shift is None and self.linear.can_keep(weights)
        if not is_kept:
            self.linear.assemble(point.x, weights, shift)
        has_unmet_values = self.problem.lifts_boundary_values and self.vectors.any(point.f[self.fields.fixed] != 0)
        if self.problem.has_jacobian_callbacks or has_unmet_values:
            point = self.residual.at(point.x)
        rhs = point.unprojected - target - (self._context.lifting_excess() if has_unmet_values else 0.0)
        held = self._active_set.begin(point.x, rhs) if self._active_set else np.False_
        if not is_kept and (fault := self.inspect(point.f, weights, held)):
            return fault

        steps_left = self.snes.getTolerances()[3] - self.snes.getIterationNumber()
        rtol = linear_forcing_term(needed) if self._is_affine else self._forcing.term(needed, weights.blend, steps_left)
        if self._active_set:
            rtol = self.linear.tolerance(rtol)
            rho = self._active_set.solve(point.x, rhs, rtol, contraction, self.probe.structure.has_energy)
        else:
            rho = self.linear.solve(rhs, rtol, contraction)
        if isinstance(rho, Failure):
            return rho
        rho = self.checks.before(point.x, rho)
        return Direction(point, rho, self.vectors.norm(rho), weights.blend, self.probe.structure)

    def line(self, start: Point, rho: np.ndarray) -> ResidualLine:
        """The line from ``start`` along -rho, with the slope of the energy. It is within the bounds up to 1."""
        rho = self.residual.bounds.limit(start.x, rho) if self.residual.bounds else rho
        return ResidualLine(self.residual, start, rho, self.probe.structure.oriented(rho))

    def is_convex(self, direction: Direction) -> bool:
        """Whether the operator that gave ``direction`` is positive on the span of it and of the residual."""
        return self.probe.is_positive_on([direction.rho, direction.structure.oriented(direction.start.f)])

    def diagonal_size(self, point: Point) -> np.ndarray:
        """|diag A| + |A 1|, with each field's sign, and zero for fixed entries and multipliers."""
        self.linear.assemble(self.residual.revisit(point).x, Weights())
        primal = self.fields.primal
        size = np.nan_to_num(np.abs(self.linear.diagonal()) + np.abs(self.linear.multiply(primal * 1.0)), posinf=0.0)
        return self.probe.structure.oriented(size * primal)

    def guess_before_boundary_values(self) -> np.ndarray | None:
        return guess_before_boundary_values(self.snes)

    def inspect(self, rhs: np.ndarray, weights: Weights, held: np.ndarray | np.bool_ = np.False_) -> Failure | None:
        """Check the operator that has just been assembled, unless no step depends on what it is like."""
        if self.is_linear or self.options.has_fixed_step:
            return None
        is_last_resort = not self.operator.can_bound or weights.floor > 0 or weights.state == 0
        return self.probe.inspect(rhs, held, weights.stiff_blend > 0 or self._is_affine, is_last_resort)
