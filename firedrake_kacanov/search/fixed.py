"""The steps whose length is not for a rule to choose."""

import numpy as np
from petsc4py import PETSc

from firedrake_kacanov.adapter.problem.user import UserProblem
from firedrake_kacanov.adapter.vectors import Vectors
from firedrake_kacanov.iterates.moves import Direction
from firedrake_kacanov.iterates.residual import Point
from firedrake_kacanov.options import Options
from firedrake_kacanov.steps.acceptance import clip

# Constraints count as met once they do less than this share of a step's work.
_CONSTRAINT_WORK = 1e-8


class FixedSteps:
    """Every step of a fixed damping or a linear problem, and a first step that has to impose constraints."""

    def __init__(self, snes: PETSc.SNES, problem: UserProblem, vectors: Vectors, options: Options,
                 is_linear: bool) -> None:
        self._snes, self._problem, self._vectors, self._options = snes, problem, vectors, options
        self._is_linear = is_linear
        #: Whether such a step may not be shortened even to stay in the law's domain.
        self.are_binding = options.has_fixed_step or is_linear

    def delta(self, direction: Direction) -> float | None:
        options = self._options
        if options.damping == "constant" and not self._problem.is_posed_as_linear:
            return clip(options.delta, *options.delta_range)
        if options.damping == "none" or self._is_linear:
            return 1.0
        if self._snes.getIterationNumber() > 0:
            return None
        return 1.0 if awaits_full_step(self._problem, self._vectors, direction.start, direction.rho) else None


def awaits_full_step(problem: UserProblem, vectors: Vectors, start: Point, rho: np.ndarray) -> bool:
    """Whether boundary values or constraints are unmet; until they hold, the slope means little."""
    if problem.has_equation_bcs:
        return True
    if not problem.lifts_boundary_values and not problem.fields.has_multipliers:
        return False
    work = abs(start.f * rho)
    unmet, total = vectors.sum([work[~problem.fields.primal].sum(), work.sum()])
    return bool(unmet > _CONSTRAINT_WORK * total or (problem.lifts_boundary_values and unmet > 0))
