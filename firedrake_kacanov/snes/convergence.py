"""PETSc's convergence test, and the checks that keep it from passing on a false premise."""

import math

import numpy as np
from petsc4py import PETSc

from firedrake_kacanov.adapter.fields import Fields
from firedrake_kacanov.snes.iterate import Point, Residual, ResidualLine, with_entries

_DEFAULT_STOL = 1e-8
# A first residual this many times the equation's own terms says nothing about the solution.
_MEANINGFUL = 100.0
_SCALING = 1e-6
_VISIBLE_ERROR = 1000.0
_MOST_POLISHING = 20


class Convergence:
    """Decides, for one solve, what the SNES's test is told and whether to believe it."""

    def __init__(self, snes: PETSc.SNES, residual: Residual, fields: Fields, checks_reference: bool) -> None:
        self._snes, self._residual, self._fields = snes, residual, fields
        self._rtol, self._atol, self._stol, self._max_it = snes.getTolerances()
        #: False for a smoother or preconditioner, which takes a set number of steps.
        self.is_tested = snes.getNormSchedule() == PETSc.SNES.NormSchedule.ALWAYS
        self._checks_reference = checks_reference and self.is_tested and snes.getConvergenceTest() is None
        given = PETSc.Options(snes.getOptionsPrefix())
        self._stol_is_chosen = self._stol != _DEFAULT_STOL or given.hasName("snes_stol")
        self._reference = self.first_norm = self._first_xnorm = self._last_norm = math.nan
        self._polishing_steps = 0
        #: Whether the guess is known to have been close, so that its residual needs no check.
        self.began_close = False
        #: Whether the residual has passed its test, and the solve goes on only to settle the iterate.
        self.residual_is_small = False

    @property
    def target(self) -> float:
        """The residual norm that ends the solve."""
        return max(self._rtol * self._reference, self._atol)

    def test(self, iteration: int, point: Point, step_norm: float, settled: bool) -> None:
        """Set the SNES's reason. ``step_norm`` can end the solve only if the iterate has ``settled``."""
        snes, xnorm = self._snes, float(point.x.norm())
        if iteration == 0:
            self._reference, self.first_norm, self._first_xnorm = point.norm, point.norm, xnorm
        elif self._checks_reference:
            # Only a sharp fall in the residual shows that the error is much smaller than the last step.
            error = step_norm * min(10 * point.norm / self._last_norm, 1.0) if self._last_norm else 0.0
            self._reference = self._meaningful_reference(point, xnorm, error)
            # At iteration 0 PETSc's test takes its argument as the reference.
            snes.callConvergenceTest(0, xnorm, 0.0, self._reference)
        if iteration and not settled:
            step_norm = max(step_norm, self._stol * xnorm)
        self._last_norm = point.norm
        snes.converged(iteration, xnorm, step_norm, point.norm)

    def size_of_terms(self, point: Point) -> float:
        """|F'(u) u| on the free entries: the size of the forces that the residual balances."""
        free = with_entries(point.x, point.x.array_r * self._fields.free)
        return self._residual.change(point, free, _SCALING) / _SCALING

    def _meaningful_reference(self, point: Point, xnorm: float, error: float) -> float:
        """The first residual, unless it would end the solve while the iterate is still wrong."""
        self.residual_is_small = False
        if point.norm > self._rtol * self.first_norm:
            return self.first_norm
        # A bad guess can inflate the first residual without limit.
        reference = self.first_norm if self.began_close else _MEANINGFUL * self.size_of_terms(point)
        if point.norm > self._rtol * reference:
            return self.first_norm if self._tends_to_zero(point, xnorm) else max(reference, point.norm)
        # Where a coefficient nearly vanishes, the residual hardly sees an error that the steps still show.
        self.residual_is_small = True
        self._polishing_steps += 1
        may_go_on = self._polishing_steps <= _MOST_POLISHING and self._snes.getIterationNumber() < self._max_it
        if may_go_on and error > _VISIBLE_ERROR * self._rtol * xnorm:
            return point.norm / self._rtol / _MEANINGFUL
        return self.first_norm

    def has_settled(self, line: ResidualLine, step_norm: float) -> bool:
        """Whether the undamped step is within ``snes_stol``, and short because the solution is near.

        A step is also short where the operator is far too stiff, so the slope must turn within the
        tolerance. Unless the user chose ``snes_stol``, the residual must also be down to round-off:
        a linearly convergent method has further to go than its last step.
        """
        if not step_norm < self._stol * line.start.x.norm() or not self.is_tested:
            return False
        if not self._stol_is_chosen and not self._is_round_off(line):
            return False
        length = line.direction.norm()
        if length == 0:
            return True
        # Not the whole norm: a pressure in pascals would hide any change of velocity.
        reach = self._stol * with_entries(line.start.x, line.start.x.array_r * ~self._fields.multiplier).norm() / length
        beyond = self._residual.along(line.start, line.direction, max(reach, 1.0))
        return bool(not beyond.f.dot(line.test) > line.initial_slope / 2)

    @staticmethod
    def _is_round_off(line: ResidualLine) -> bool:
        """Over so short a step F is linear, so a bend in it is noise, and so is no change at all."""
        start, end = line.start, line.point(1.0)
        if end.norm < start.norm / 10:
            return False
        bend = with_entries(start.f, start.f.array_r - 2 * line.point(0.5).f.array_r + end.f.array_r)
        return bool(not bend.norm() < start.norm / 10 or end.f.equal(start.f))

    def _tends_to_zero(self, point: Point, xnorm: float) -> bool:
        """If zero is the solution, the terms vanish with the residual and give no scale."""
        at_zero = self._residual.at(with_entries(point.x, np.where(self._fields.free, 0, point.x.array_r)))
        return at_zero.norm == 0 or (not at_zero.is_finite and xnorm <= self._rtol**2 * self._first_xnorm)
