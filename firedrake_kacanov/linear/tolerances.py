"""The tolerance of each step's linear solve."""

from collections.abc import Callable

from petsc4py import PETSc

from firedrake_kacanov.iterates.residual import Point
from firedrake_kacanov.linear.economies import Economies
from firedrake_kacanov.steps.forcing import forcing_term, linear_forcing_term


class Tolerances:
    """Follows the residuals of one solve. ``target`` gives the norm at which that is expected to end."""

    def __init__(self, snes: PETSc.SNES, economies: Economies, target: Callable[[Point], float],
                 has_constraints: bool, is_affine: bool) -> None:
        self._snes, self._economies, self._target, self._is_affine = snes, economies, target, is_affine
        self._has_constraints = has_constraints
        self._norm = self._needed = 0.0
        #: The last step's ratio of residual norms.
        self.contraction = 1.0

    def note(self, point: Point) -> None:
        """Take the point from which a step starts."""
        if self._norm and point.norm != self._norm:
            self.contraction = point.norm / self._norm
        self._norm, self._needed = point.norm, self._target(point) / (point.norm or 1.0)

    @property
    def old_derivative_suffices(self) -> bool:
        """After a Newton step the old F' is wrong by about twice that step's contraction."""
        return 4 * self.contraction < min(self._needed, 0.1) and self._economies.keeps_preconditioner

    def rtol(self, blend: float) -> float:
        """Linear errors alone must leave room to finish within a third of the steps that are left."""
        if self._is_affine:
            return linear_forcing_term(self._needed)
        steps_left = max(self._snes.getTolerances()[3] - self._snes.getIterationNumber(), 3)
        loosest = min(self._economies.loosest_tolerance(self._has_constraints), self._needed ** (3 / steps_left))
        return forcing_term(self.contraction, self._needed, blend, loosest)
