"""From a point and the operator's weights to a direction."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from firedrake_kacanov.backend.user import UserProblem
from firedrake_kacanov.core.failure import Failure
from firedrake_kacanov.core.iterates import Direction, Point
from firedrake_kacanov.core.log import Log
from firedrake_kacanov.core.residual import Residual
from firedrake_kacanov.linear.active_set import ActiveSet
from firedrake_kacanov.linear.completion import completed
from firedrake_kacanov.linear.operator import AssembledOperator
from firedrake_kacanov.linear.policy import ForcingTerms
from firedrake_kacanov.linear.solver import LinearSolver
from firedrake_kacanov.linear.structure import Probe
from firedrake_kacanov.linearization.blend import Weights

# The fraction of its size by which a state is moved to make it uneven.
_NUDGE = 1e-3


@dataclass(frozen=True, eq=False)
class Directions:
    """Assembles the operator, checks it, and solves with it, within the bounds if there are any."""

    problem: UserProblem
    residual: Residual
    operator: AssembledOperator
    probe: Probe
    linear: LinearSolver
    tolerances: ForcingTerms
    active_set: ActiveSet | None
    #: The user's change to a direction from a point.
    precheck: Callable[[np.ndarray, np.ndarray], np.ndarray]
    #: The weights that give F', or the nearest operator that there is.
    derivative: Weights
    log: Log

    def at(self, point: Point, weights: Weights, target: np.ndarray | float = 0.0,
           keeps_preconditioner: bool = True) -> Direction | Failure:
        """Solve T rho = F - target at ``point``, with the operator T that ``weights`` describe."""
        problem, vectors, tolerances = self.problem, self.residual.vectors, self.tolerances
        point = self.residual.revisit(point)
        tolerances.note(point)
        self.probe.note(point.norm)
        if self.operator.is_rough and tolerances.is_slow_near_the_end:
            self.log.note("operator", "by F's own quadrature from here on, as the steps converge slowly")
            self.operator.is_rough = False
        if not keeps_preconditioner:
            self.linear.reuse.drop()
        if is_kept := keeps_preconditioner and self._serves_again(weights):
            self.log.note("operator", "not assembled, as the last F' is close enough to finish")
        elif not self.operator.is_unused(point.x, weights):
            self.operator.assemble(point.x, weights, self.linear.policy.keeps_preconditioner)
        self.operator.uses += 1
        has_unmet_values = problem.lifts_boundary_values and vectors.any(point.f[problem.fields.fixed] != 0)
        if problem.has_jacobian_callbacks or has_unmet_values:
            point = self.residual.at(point.x)
        rhs = point.unprojected - target - (self.operator.lifting_excess() if has_unmet_values else 0.0)
        active = self.active_set.begin(point.x, rhs) if self.active_set else np.False_
        if not is_kept and (fault := self.probe.inspect(point.f, active)):
            return fault

        rtol, has_energy = tolerances.rtol(point, weights.blend), self.probe.structure.has_energy
        if self.active_set:
            result = self.active_set.solve(point.x, rhs, rtol, tolerances.contraction, has_energy, weights.blend > 0)
        else:
            result = self.linear.solve(rhs, rtol, tolerances.contraction)
        if isinstance(result, Failure):
            return result
        if not self.probe.is_trusted:
            self.residual.scaling.measure(point.x, point.f, result.x, self.operator.multiply)
        rho = result.x
        if weights.quotient and not has_unmet_values:
            rho = completed(self.residual, point, rho, weights.quotient, rtol, self.operator.multiply,
                            self.linear.solve)
            point = self.residual.revisit(point)
        rho = self.precheck(point.x, rho)
        return Direction(point, rho, vectors.norm(rho), weights.blend, has_energy, result.is_loose)

    def has_energy(self, point: Point) -> bool:
        """Test F' for symmetry before any step. If it has none, a Newton step from ``point`` needs no assembly."""
        if self.probe.is_inherited:
            return self.probe.structure.has_energy
        if not self._is_symmetric_at(point := self.residual.revisit(point)):
            return False
        # At a uniform state any two fields look symmetric. A field that is zero gets the size of a Jacobi step.
        scaling, diagonal = self.residual.scaling, np.abs(self.operator.diagonal())
        sizes = scaling.sizes(point.x, np.divide(point.f, diagonal, out=np.zeros_like(diagonal), where=diagonal > 0))
        noise = self.residual.vectors.noise(1) * self.problem.fields.primal
        return self._is_symmetric_at(self.residual.along(point, sizes * noise, _NUDGE))

    def _is_symmetric_at(self, point: Point) -> bool:
        self.operator.assemble(point.x, self.derivative)
        return not self.probe.inspect(point.f) and self.probe.structure.has_energy

    def is_convex(self, direction: Direction) -> bool:
        """Whether the operator that gave ``direction`` is positive on the span of it and of the residual."""
        return self.probe.is_positive_on([direction.rho, self.probe.structure.oriented(direction.start.f)])

    def _serves_again(self, weights: Weights) -> bool:
        """Whether the operator is F', and may serve for one more Newton step than it was assembled for."""
        are_newtons = all(w.blend == 1 and not (w.floor or w.mass) for w in (weights, self.operator.weights))
        return (are_newtons and self.operator.uses == 1 and not self.problem.has_callbacks
                and self.tolerances.old_derivative_suffices)
