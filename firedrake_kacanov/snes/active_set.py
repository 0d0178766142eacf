"""The direction under bounds, by the primal-dual active set method."""

import zlib

import numpy as np

from firedrake_kacanov.snes.bounds import Bounds
from firedrake_kacanov.snes.failure import Failure
from firedrake_kacanov.snes.linear import LinearSolver
from firedrake_kacanov.snes.vectors import Vectors

_LOWER, _FREE, _UPPER = np.int8(-1), np.int8(0), np.int8(1)
# The linear solves of one step. The next step goes on from where these end.
_MOST_SOLVES = 50
# While the set is changing, a solve need only show where it changes.
_SEARCHING_RTOL = 1e-2


class ActiveSet:
    """Finds the rho for which x - rho solves the bounded problem with the linear residual F - T rho.

    The line from x to x - rho is then within the bounds, and <F, rho> >= <T rho, rho> as without them.
    """

    def __init__(self, bounds: Bounds, linear: LinearSolver, vectors: Vectors) -> None:
        self._bounds, self._linear, self._vectors = bounds, linear, vectors
        # The bound at which the last direction ended, for each entry.
        self._sides = np.full(len(bounds.lower), _FREE)

    def begin(self, x: np.ndarray, f: np.ndarray) -> np.ndarray:
        """The entries to hold at first: those held last time, and those that a Jacobi step takes to a bound."""
        bounds, diagonal = self._bounds, np.abs(self._linear.diagonal())
        with np.errstate(invalid="ignore"):
            falls = (f > 0) & np.isfinite(bounds.lower) & ~(f < diagonal * (x - bounds.lower))
            rises = (f < 0) & np.isfinite(bounds.upper) & ~(f > diagonal * (x - bounds.upper))
        leaves = ((x == bounds.lower) & (f < 0)) | ((x == bounds.upper) & (f > 0))
        self._sides = np.select([falls | (bounds.lower == bounds.upper), rises, leaves], [_LOWER, _UPPER, _FREE],
                                self._sides)
        return self._sides != _FREE

    def solve(self, x: np.ndarray, f: np.ndarray, rtol: float, contraction: float,
              has_energy: bool) -> np.ndarray | Failure:
        """Solve until the projected linear residual has fallen by ``rtol``."""
        bounds, linear, norm = self._bounds, self._linear, self._vectors.norm
        goal = rtol * norm(f - bounds.reaction(x, f))
        rho, seen = np.zeros_like(x), [self._fingerprint()]
        is_last, is_cycling = rtol > _SEARCHING_RTOL**3, False
        for _ in range(_MOST_SOLVES):
            held = self._sides != _FREE
            rho = np.select([self._sides == _LOWER, held], [x - bounds.lower, x - bounds.upper], rho)
            rhs = np.where(held, 0.0, f - linear.multiply(rho))
            linear.hold(held)
            if (size := norm(rhs)) > 0:
                needed = min(goal / size, max(rtol, _SEARCHING_RTOL))
                correction = linear.solve(rhs, needed if is_last else max(needed, _SEARCHING_RTOL), contraction)
                if isinstance(correction, Failure):
                    return correction
                rho = rho + correction
            step = bounds.limit(x, rho)
            left = f - linear.multiply(step)
            if norm(left - bounds.reaction(bounds.after(x, step), left)) <= goal:
                break
            # Once a set has come round again, none is released, so that the loop ends.
            self._update(rho - step, None if is_cycling else f - linear.multiply(rho))
            is_same = (fingerprint := self._fingerprint()) == seen[-1]
            if is_same and is_last:
                break
            is_last, is_cycling = is_same, is_cycling or (not is_same and fingerprint in seen)
            seen.append(fingerprint)
        else:
            is_cycling = True
        return self._descending(x, f, step, left) if is_cycling and has_energy else step

    def _update(self, excess: np.ndarray, reaction: np.ndarray | None) -> None:
        """Hold the entries that pass a bound, and release those that their bound would have to pull."""
        bounds = self._bounds
        pulls = np.False_ if reaction is None else (self._sides * reaction > 0) & (bounds.lower < bounds.upper)
        self._sides = np.select([excess > 0, excess < 0, pulls], [_LOWER, _UPPER, _FREE], self._sides)

    def _fingerprint(self) -> float:
        return float(self._vectors.sum([zlib.crc32(self._sides.tobytes())])[0])

    def _descending(self, x: np.ndarray, f: np.ndarray, step: np.ndarray, left: np.ndarray) -> np.ndarray:
        """An unfinished ``step`` if it lowers the quadratic model, and otherwise a projected Jacobi step."""
        if self._vectors.dot(f + left, step) > 0:
            return step
        diagonal = np.abs(self._linear.diagonal())
        return self._bounds.limit(x, np.divide(f, diagonal, out=np.zeros_like(f), where=diagonal > 0))
