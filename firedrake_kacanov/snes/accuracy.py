"""Whether every field is solved everywhere, which one norm of all the rows cannot show."""

import numpy as np

from firedrake_kacanov.adapter.fields import Fields
from firedrake_kacanov.snes.linear import LinearSolver
from firedrake_kacanov.snes.moves import Move
from firedrake_kacanov.snes.residual import Point, Residual

# One random change can leave a row unmoved by chance; three do so with the cube of that chance.
_PROBES = 3
# The operator judges the error only if it was assembled within this share of u.
_OPERATOR_REACH = 0.1
# A change of a few units in the last place, and the margin over the error that it is seen to cause.
_ROUNDING, _ROUNDING_MARGIN = 4 * np.finfo(float).eps, 100.0


class Accuracy:
    """Allows each field an error of a tolerance times its maximum norm, and tests for that in two ways.

    By rows: |F_i| is no more than a change of u by the allowed error e makes it, so |F_i| <= (|F'| e)_i
    (Oettli and Prager, Numer. Math. 6, 1964). By fields: the next correction is within e.
    """

    def __init__(self, residual: Residual, linear: LinearSolver, fields: Fields, guess: np.ndarray,
                 is_linear: bool) -> None:
        self._residual, self._vectors, self._linear, self._fields = residual, residual.vectors, linear, fields
        self._is_linear = is_linear
        self._guess_sizes = self._sizes(guess)

    def excess(self, move: Move, tolerance: float) -> float:
        """The error after a step, over the allowed one."""
        point, step = move.point, self._sizes(move.point.x - self._linear.state)
        sizes = self._sizes(point.x)
        allowed = tolerance * sizes
        if not self._is_linear and (excess := _ratio(step, sizes).max() / _OPERATOR_REACH) > 1:
            rounding = _ROUNDING_MARGIN * self._rounding_error(point, sizes)
            if (step > np.maximum(_OPERATOR_REACH * sizes, rounding)).any():
                return float(excess)
        excess = self._excess_over(allowed, move, step)
        if excess > 1 and (rounding := self._rounding_error(point, sizes)).any():
            return self._excess_over(allowed + _ROUNDING_MARGIN * rounding, move, step)
        return excess

    def _excess_over(self, allowed: np.ndarray, move: Move, step: np.ndarray) -> float:
        """The cheapest test first."""
        if (excess := self._row_excess(move.point, allowed)) > 1:
            return excess
        if move.delta > 0.5 and (step <= allowed).all():
            return excess
        return float(_ratio(self._sizes(self._linear.estimate(move.point.f)), allowed).max())

    def _row_excess(self, point: Point, allowed: np.ndarray) -> float:
        residual, scale = np.abs(point.f) * self._fields.free, np.zeros_like(point.f)
        for seed in range(_PROBES):
            # A row that the change takes out of the law's domain cannot be judged.
            scale = np.maximum(scale, np.nan_to_num(np.abs(self._response(point, allowed, seed)), nan=np.inf))
            if (excess := self._vectors.largest(_ratio(residual, scale), [slice(None)])[0]) <= 1:
                break
        return float(excess)

    def _rounding_error(self, point: Point, sizes: np.ndarray) -> np.ndarray:
        """The error in each field that rounding alone causes; zero while the residual is well above rounding.

        A field whose solution is zero has no size of its own, so the guess's counts too.
        """
        noise = self._response(point, _ROUNDING * np.maximum(sizes, self._guess_sizes))
        noise = np.nan_to_num(noise, posinf=0, neginf=0)
        if not point.norm <= 10 * self._vectors.norm(noise):
            return np.zeros_like(sizes)
        return np.nan_to_num(self._sizes(self._linear.estimate(noise)), posinf=0)

    def _response(self, point: Point, sizes: np.ndarray, seed: int = 0) -> np.ndarray:
        """The change in F when each field changes at random by up to its entry of ``sizes``."""
        return self._residual.change(point, self._fields.spread(sizes) * self._vectors.noise(seed))

    def _sizes(self, vector: np.ndarray) -> np.ndarray:
        return self._vectors.largest(vector, self._fields.slices)


def _ratio(error: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        return np.where(error == 0, 0.0, error / allowed)
