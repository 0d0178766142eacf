"""Whether every field is solved everywhere, which one norm of all the rows cannot show."""

from functools import partial

import numpy as np

from firedrake_kacanov.adapter.fields import Fields
from firedrake_kacanov.snes.linear import LinearSolver
from firedrake_kacanov.snes.moves import Move
from firedrake_kacanov.snes.probe import Product
from firedrake_kacanov.snes.residual import Point, Residual

# One random change can leave a row unmoved by chance; three do so with the cube of that chance.
_PROBES = 3
# The operator judges the error only if it was assembled within this share of u.
_OPERATOR_REACH = 0.1
# A change of a few units in the last place, and the margin over the error that it is seen to cause.
_ROUNDING, _ROUNDING_MARGIN = 4 * np.finfo(float).eps, 100.0


class Accuracy:
    """Allows each field an error of a tolerance times its maximum norm, and tests for that in three ways.

    By rows: |F_i| is no more than a change of u by the allowed error e makes it, so |F_i| <= (|F'| e)_i
    (Oettli and Prager, Numer. Math. 6, 1964). By terms: no row is above the largest change that an error
    relative to each entry makes in its field. By fields: the next correction is within e.
    """

    def __init__(self, residual: Residual, linear: LinearSolver, fields: Fields, guess: np.ndarray,
                 is_linear: bool) -> None:
        self._residual, self._vectors, self._linear, self._fields = residual, residual.vectors, linear, fields
        self._is_linear = is_linear
        self._guess_sizes, self._x = self._sizes(guess), guess.copy()
        self._steps = (np.zeros_like(self._guess_sizes),) * 2

    def note(self, move: Move) -> None:
        """Take each step."""
        self._steps, self._x = (self._steps[1], self._sizes(move.point.x - self._x)), move.point.x

    def excess(self, move: Move, tolerance: float) -> float:
        """The error after a step, over the allowed one."""
        point, step = move.point, self._sizes(move.point.x - self._linear.state)
        sizes = self._sizes(point.x)
        allowed = tolerance * sizes
        reach = np.full_like(sizes, np.inf) if self._is_linear else _OPERATOR_REACH * sizes

        def excess_with(slack: np.ndarray) -> float:
            """The cheapest test first."""
            if (step > reach + slack).any():
                return float(_ratio(step, allowed + slack).max())
            # An operator that holds F' stands in for the residuals, as long as it lets the point pass.
            for change in [self._linear.multiply] * (move.blend == 1) + [partial(self._residual.change, point)]:
                if (excess := self._row_excess(point, change, tolerance, allowed, slack)) <= 1:
                    break
            else:
                return excess
            if move.delta > 0.5 and (self._predicted_correction(move) <= allowed + slack).all():
                return excess
            return float(_ratio(self._sizes(self._linear.estimate(point.f)), allowed + slack).max())

        excess = excess_with(np.zeros_like(sizes))
        if excess > 1 and (rounding := self._rounding_error(point, sizes)).any():
            return excess_with(_ROUNDING_MARGIN * rounding)
        return excess

    def _predicted_correction(self, move: Move) -> np.ndarray:
        """The last step's size; after a full Newton step, that times ten times its ratio to the step before."""
        before, last = self._steps
        return last * np.minimum(10 * _ratio(last, before), 1.0) if move.blend == move.delta == 1 else last

    def _row_excess(self, point: Point, change: Product, tolerance: float, allowed: np.ndarray,
                    slack: np.ndarray) -> float:
        residual, spread = np.abs(point.f) * self._fields.free, self._fields.spread
        scale = np.zeros_like(residual)
        for seed in range(_PROBES):
            scale = np.maximum(scale, self._response(change, spread(allowed + slack), seed))
            if (excess := self._vectors.largest(_ratio(residual, scale), [slice(None)])[0]) <= 1:
                break
        else:
            return float(excess)
        # Where a field is huge in one region, its allowed error says nothing of the others, but its terms do.
        lost = np.where(slack > allowed, slack, 0.0)
        terms = self._response(change, tolerance * np.abs(point.x) * self._fields.free + spread(lost))
        return float(max(excess, _ratio(self._sizes(residual), self._sizes(terms)).max()))

    def _rounding_error(self, point: Point, sizes: np.ndarray) -> np.ndarray:
        """The error in each field that rounding alone causes; zero while the residual is well above rounding.

        A field whose solution is zero has no size of its own, so the guess's counts too.
        """
        change = self._fields.spread(_ROUNDING * np.maximum(sizes, self._guess_sizes)) * self._vectors.noise()
        noise = np.nan_to_num(self._residual.change(point, change), posinf=0, neginf=0)
        if not point.norm <= 10 * self._vectors.norm(noise):
            return np.zeros_like(sizes)
        return np.nan_to_num(self._sizes(self._linear.estimate(noise)), posinf=0)

    def _response(self, change: Product, sizes: np.ndarray, seed: int = 0) -> np.ndarray:
        """The size of the change in F when u changes at random by up to ``sizes``.

        It is infinite in a row that the change takes out of the law's domain, which cannot be judged.
        """
        return np.nan_to_num(np.abs(change(sizes * self._vectors.noise(seed))), nan=np.inf, posinf=np.inf)

    def _sizes(self, vector: np.ndarray) -> np.ndarray:
        return self._vectors.largest(vector, self._fields.slices)


def _ratio(error: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        return np.where(error == 0, 0.0, error / allowed)
