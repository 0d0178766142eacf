"""Whether every field is solved everywhere, which one norm of all the rows cannot show."""

import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from firedrake_kacanov.core.iterates import Move, Point
from firedrake_kacanov.core.residual import Residual
from firedrake_kacanov.forms.fields import Fields
from firedrake_kacanov.linear.operator import AssembledOperator
from firedrake_kacanov.linear.structure import Product


@dataclass(frozen=True)
class AccuracyLimits:
    """How far the three tests are trusted."""

    #: One random change can leave a row unmoved by chance; three do so with the cube of that chance.
    probes: int = 3
    #: The operator judges the error only if it was assembled within this fraction of u.
    operator_reach: float = 0.1
    #: A change of a few units in the last place.
    rounding: float = 4 * sys.float_info.epsilon
    #: The factor by which an error may exceed the one that rounding is seen to cause.
    rounding_margin: float = 100.0


ACCURACY = AccuracyLimits()


class Excess(NamedTuple):
    """The worst field's error over the allowed one, and the test that found it."""

    ratio: float
    field: int
    test: str


class Accuracy:
    """Allows each field an error of a tolerance times its maximum norm, and tests for that in three ways.

    By rows: |F_i| is no more than a change of u by the allowed error e makes it, so |F_i| <= (|F'| e)_i
    (Oettli and Prager, Numer. Math. 6, 1964). By terms: no row is above the largest change that an error
    relative to each entry makes in its field. By fields: the next correction is within e.
    """

    def __init__(self, residual: Residual, operator: AssembledOperator, estimate: Product, fields: Fields,
                 field_name: Callable[[int], str], guess: np.ndarray, is_linear: bool) -> None:
        """``estimate`` gives a rough solution with the operator."""
        self._residual, self._vectors, self._operator, self._estimate = residual, residual.vectors, operator, estimate
        self._fields, self._field_name, self._is_linear = fields, field_name, is_linear
        self._guess_sizes, self._x = self._sizes(guess), guess.copy()
        self._steps = (np.zeros_like(self._guess_sizes),) * 2

    def note(self, move: Move) -> None:
        """Record the size of each step, from which the next correction is predicted."""
        self._steps, self._x = (self._steps[1], self._sizes(move.point.x - self._x)), move.point.x

    @property
    def has_operator(self) -> bool:
        return self._operator.state is not None

    def describe(self, excess: Excess) -> str:
        return f"{excess.test} in {self._field_name(excess.field)} is {excess.ratio:.2g} times the allowed one"

    def excess(self, move: Move, tolerance: float, is_direct: bool) -> Excess:
        """The error after a step, over the allowed one. ``is_direct`` says that fresh factors gave the step."""
        point, state = move.point, self._operator.state
        step = self._sizes(point.x - (point.x if state is None else state))
        sizes = self._sizes(point.x)
        allowed = tolerance * sizes
        reach = np.full_like(sizes, np.inf) if self._is_linear else ACCURACY.operator_reach * sizes

        def excess_with(slack: np.ndarray) -> Excess:
            """The cheapest test first."""
            if (step > reach + slack).any():
                return _worst(step, allowed + slack, "the last step")
            # An operator that holds F' stands in for the residuals, as long as it lets the point pass.
            holds_derivative = move.blend == 1 or self._is_linear
            for change in [self._operator.multiply] * holds_derivative + [partial(self._residual.change, point)]:
                if (excess := self._row_excess(point, change, tolerance, allowed, slack)).ratio <= 1:
                    break
            else:
                return excess
            # Factors solve a linear problem down to rounding, which the rows have just confirmed.
            if self._is_linear and is_direct and move.delta == 1 and self._operator.active is None:
                return excess
            if move.delta > 0.5 and (self._predicted_correction(move) <= allowed + slack).all():
                return excess
            return _worst(self._sizes(self._estimate(point.f)), allowed + slack, "the next correction")

        excess = excess_with(np.zeros_like(sizes))
        if excess.ratio > 1 and (rounding := self._rounding_error(point, sizes)).any():
            return excess_with(ACCURACY.rounding_margin * rounding)
        return excess

    def _predicted_correction(self, move: Move) -> np.ndarray:
        """The last step's size; after a full Newton step, that times ten times its ratio to the step before."""
        before, last = self._steps
        return last * np.minimum(10 * _ratio(last, before), 1.0) if move.blend == move.delta == 1 else last

    def _row_excess(self, point: Point, change: Product, tolerance: float, allowed: np.ndarray,
                    slack: np.ndarray) -> Excess:
        """The tests by rows and by terms. ``change`` applies F'."""
        residual, spread = np.abs(point.f) * self._fields.free, self._fields.spread
        scale = np.zeros_like(residual)
        for seed in range(ACCURACY.probes):
            scale = np.maximum(scale, self._response(change, spread(allowed + slack), seed))
            if (excess := _worst(self._sizes(_ratio(residual, scale)), 1.0, "a row's residual")).ratio <= 1:
                break
        else:
            return excess
        # Where a field is huge in one region, its allowed error says nothing of the others, but its terms do.
        lost = np.where(slack > allowed, slack, 0.0)
        terms = self._response(change, tolerance * np.abs(point.x) * self._fields.free + spread(lost))
        return max(excess, _worst(self._sizes(residual), self._sizes(terms), "the largest residual"))

    def _rounding_error(self, point: Point, sizes: np.ndarray) -> np.ndarray:
        """The error in each field that rounding alone causes; zero while the residual is well above rounding.

        A field whose solution is zero has no size of its own, so the guess's counts too.
        """
        change = self._fields.spread(ACCURACY.rounding * np.maximum(sizes, self._guess_sizes)) * self._vectors.noise()
        noise = np.nan_to_num(self._residual.change(point, change), posinf=0, neginf=0)
        if not point.norm <= 10 * self._residual.scaling.norm(noise):
            return np.zeros_like(sizes)
        return np.nan_to_num(self._sizes(self._estimate(noise)), posinf=0)

    def _response(self, change: Product, sizes: np.ndarray, seed: int = 0) -> np.ndarray:
        """The size of the change in F when u changes at random by up to ``sizes``.

        It is infinite in a row that the change takes out of the law's domain, which cannot be judged.
        """
        return np.fmin(np.abs(change(sizes * self._vectors.noise(seed))), np.inf)

    def _sizes(self, vector: np.ndarray) -> np.ndarray:
        return self._vectors.largest(vector, self._fields.slices)


def _worst(errors: np.ndarray, allowed: np.ndarray | float, test: str) -> Excess:
    ratios = _ratio(errors, allowed)
    return Excess(float(ratios.max()), int(ratios.argmax()), test)


def _ratio(error: np.ndarray, allowed: np.ndarray | float) -> np.ndarray:
    with np.errstate(all="ignore"):
        return np.where(error == 0, 0.0, error / allowed)
