"""The direction under bounds, by the primal-dual active set method."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from firedrake_kacanov.core import failure
from firedrake_kacanov.core.bounds import Bounds
from firedrake_kacanov.core.failure import Failure
from firedrake_kacanov.core.scaling import Scaling
from firedrake_kacanov.linear.krylov import LinearResult

_LOWER, _FREE, _UPPER = np.int8(-1), np.int8(0), np.int8(1)


@dataclass(frozen=True)
class ActiveSetLimits:
    """The work of one step."""

    #: The linear solves that it may take. The next step goes on from where these end.
    most_solves: int = 50
    #: Under an unsymmetric F' the set may never settle, so only this many solves in a row may bring no new low.
    patience: int = 3
    #: While the set is changing, a solve need only show where it changes.
    searching_rtol: float = 1e-2


ACTIVE_SET = ActiveSetLimits()


class RestrictableOperator(Protocol):
    """An operator that can leave some unknowns out of the linear solves that follow."""

    def diagonal(self) -> np.ndarray: ...
    def multiply(self, vector: np.ndarray) -> np.ndarray: ...
    def set_active(self, active: np.ndarray) -> None: ...


class ActiveSet:
    """Finds the rho for which x - rho solves the bounded problem with the linear residual F - T rho.

    The line from x to x - rho is then within the bounds, and <F, rho> >= <T rho, rho> as without them.
    """

    def __init__(self, bounds: Bounds, operator: RestrictableOperator,
                 solve: Callable[[np.ndarray, float, float], LinearResult | Failure],
                 tolerance: Callable[[float], float], scaling: Scaling, clips: bool = False) -> None:
        """``solve`` is the linear solver's, and ``tolerance`` gives the one that it will use for one that we ask.

        If it ``clips``, a step is one solve that is cut off at the bounds, as under ``vinewtonrsls``.
        """
        self._bounds, self._operator, self._solve, self._tolerance = bounds, operator, solve, tolerance
        self._vectors, self._norm, self._clips = scaling.vectors, scaling.norm, clips
        # The bound at which the last direction ended, for each entry.
        self._sides = np.full(len(bounds.box.lower), _FREE)

    def begin(self, x: np.ndarray, f: np.ndarray) -> np.ndarray:
        """The entries to hold at first: those held last time, and those that a Jacobi step takes to a bound."""
        bounds, diagonal = self._bounds.box, np.abs(self._operator.diagonal())
        with np.errstate(invalid="ignore"):
            falls = (f > 0) & np.isfinite(bounds.lower) & ~(f < diagonal * (x - bounds.lower))
            rises = (f < 0) & np.isfinite(bounds.upper) & ~(f > diagonal * (x - bounds.upper))
        leaves = ((x == bounds.lower) & (f < 0)) | ((x == bounds.upper) & (f > 0))
        # A bound may have been lifted since the last step.
        leaves |= np.isinf(np.where(self._sides == _LOWER, bounds.lower, bounds.upper))
        self._sides = np.select([falls | (bounds.lower == bounds.upper), rises, leaves], [_LOWER, _UPPER, _FREE],
                                self._sides)
        return self._sides != _FREE

    def solve(self, x: np.ndarray, f: np.ndarray, rtol: float, contraction: float,
              has_energy: bool, holds_derivative: bool) -> LinearResult | Failure:
        """Solve until the projected linear residual has fallen by ``rtol``."""
        bounds, operator, norm = self._bounds.box, self._operator, self._norm
        rtol, searching_rtol = self._tolerance(rtol), ACTIVE_SET.searching_rtol
        first = norm(f - bounds.reaction(x, f))
        goal = rtol * first
        rho, seen, norms, is_loose = np.zeros_like(x), [self._fingerprint()], [], False
        is_last, is_cycling = self._clips or rtol > searching_rtol**3, False
        for _ in range(1 if self._clips else ACTIVE_SET.most_solves):
            active = self._sides != _FREE
            rho = np.select([self._sides == _LOWER, active], [x - bounds.lower, x - bounds.upper], rho)
            rhs = np.where(active, 0.0, f - operator.multiply(rho))
            operator.set_active(active)
            if (size := norm(rhs)) > 0:
                needed = min(goal / size, max(rtol, searching_rtol))
                correction = self._solve(rhs, needed if is_last else max(needed, searching_rtol), contraction)
                if isinstance(correction, Failure):
                    return correction
                rho, is_loose = rho + correction.x, correction.is_loose
            step = bounds.limit(x, rho)
            left = f - operator.multiply(step)
            norms.append(norm(left - bounds.reaction(bounds.after(x, step), left)))
            if norms[-1] <= goal:
                break
            if holds_derivative and not has_energy and len(norms) - np.argmin(norms) > ACTIVE_SET.patience:
                # An operator nearer to A, or with a larger mass term, is more likely to be an M-matrix.
                return LinearResult(step, is_loose=is_loose) if min(norms) < first else failure.NO_ACTIVE_SET
            # Once a set has come round again, none is released, so that the loop ends.
            self._update(rho - step, None if is_cycling else f - operator.multiply(rho))
            is_same = (fingerprint := self._fingerprint()) == seen[-1]
            if is_same and is_last:
                break
            is_last, is_cycling = is_same, is_cycling or (not is_same and fingerprint in seen)
            seen.append(fingerprint)
        else:
            is_cycling = not self._clips
        return LinearResult(self._descending(x, f, step, left) if is_cycling and has_energy else step,
                            is_loose=is_loose)

    def _update(self, excess: np.ndarray, reaction: np.ndarray | None) -> None:
        """Hold the entries that pass a bound, and release those that their bound would have to pull."""
        bounds = self._bounds.box
        pulls = np.False_ if reaction is None else (self._sides * reaction > 0) & (bounds.lower < bounds.upper)
        self._sides = np.select([excess > 0, excess < 0, pulls], [_LOWER, _UPPER, _FREE], self._sides)

    def _fingerprint(self) -> float:
        return float(self._vectors.sum([zlib.crc32(self._sides.tobytes())])[0])

    def _descending(self, x: np.ndarray, f: np.ndarray, step: np.ndarray, left: np.ndarray) -> np.ndarray:
        """An unfinished ``step`` if it lowers the quadratic model, and otherwise a projected Jacobi step."""
        if self._vectors.dot(f + left, step) > 0:
            return step
        diagonal = np.abs(self._operator.diagonal())
        return self._bounds.box.limit(x, np.divide(f, diagonal, out=np.zeros_like(f), where=diagonal > 0))
