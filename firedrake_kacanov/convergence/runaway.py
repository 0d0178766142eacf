"""Whether an iterate has run away along a free mode.

Every test that is relative to |u| or to |F'||u| passes such an iterate, though its residual has not moved. A part z of
u has run away if the operator takes it to nothing, and the load's work on it, <F(u - z), z>, is left in <F(u), z>.
"""

from dataclasses import dataclass

import numpy as np

from firedrake_kacanov.adapter.problem.fields import Fields
from firedrake_kacanov.iterates.residual import Point, Residual
from firedrake_kacanov.linear.operator import AssembledOperator


@dataclass(frozen=True)
class RunawayLimits:
    """What counts as nothing."""

    #: The image of a free mode, over that of a rough vector of its size.
    null: float = 1e-8
    #: The work of a balanced load, over the sum of its absolute terms.
    balanced: float = 1e-10
    #: A solve that leaves this share of that work has not taken up the load.
    left: float = 0.5


RUNAWAY = RunawayLimits()


@dataclass(frozen=True, eq=False)
class Runaway:
    """Tests each field, and a system's fields together."""

    residual: Residual
    operator: AssembledOperator
    fields: Fields

    def has_happened(self, point: Point, guess: Point, is_settled: bool) -> bool:
        """A field that has neither grown nor stopped moving is not looked at."""
        if self.operator.state is None:
            return False
        before, now = (self.residual.vectors.largest(state.x, self.fields.slices) for state in (guess, point))
        parts = [self.fields.mask(int(number)) for number in np.flatnonzero((now > 2 * before) | is_settled)]
        together = [self.fields.free] if parts and len(now) > 1 else []
        return any(self._is_null(z := point.x * part) and self._is_unbalanced(point, z) for part in parts + together)

    def _is_null(self, z: np.ndarray) -> bool:
        norm, multiply = self.residual.units.norm, self.operator.multiply
        return norm(multiply(z)) < RUNAWAY.null * norm(multiply(z * self.residual.vectors.noise()))

    def _is_unbalanced(self, point: Point, z: np.ndarray) -> bool:
        vectors, noise = self.residual.vectors, self.residual.vectors.noise()
        if not (rest := self.residual.at(point.x - z)).is_finite:
            # A law may be singular where the gradient is zero.
            rest = self.residual.at(rest.x + 1e-60 * np.abs(noise) * (z != 0))
        terms = np.abs(rest.f) + np.abs(self.operator.multiply(rest.x * noise * self.fields.free))
        load, left = (abs(vectors.dot(state.f, z)) for state in (rest, point))
        return load > RUNAWAY.balanced * vectors.dot(terms, np.abs(z)) and left > RUNAWAY.left * load
