"""A homotopy in the data and the boundary values, which needs no parameter in F.

    F(u) = (1 - tau) F(u0),    tau from 0 to 1,

with the boundary values moved from u0's by the same share. Each stage starts on the secant through the last two and
takes Newton steps. From the first turning point on, these are at right angles to the secant and change tau too
(Keller's pseudo-arclength; Allgower and Georg, Numerical Continuation Methods, 1990). The iterates that it shows have
the true boundary values, so their residuals are those of the user's problem. Where those values would invert cells,
the first stage follows the tangent, and tries to go the whole way.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from firedrake_kacanov.diagnosis import failure
from firedrake_kacanov.diagnosis.failure import Failure
from firedrake_kacanov.diagnosis.log import Log
from firedrake_kacanov.diagnosis.overload import Branch
from firedrake_kacanov.iterates.moves import Guess, Move, Steps, Strategy
from firedrake_kacanov.iterates.residual import Point
from firedrake_kacanov.linear.directions import Directions


@dataclass(frozen=True)
class StageControl:
    """How long the stages are, and when one is solved."""

    #: The first stage's tau.
    first_stride: float = 0.1
    #: A stage is solved once a correction is this share of the way from the last stage.
    accuracy: float = 0.05
    #: It is tried again, at a third of the length, if a correction is this share of the one before.
    slowest_contraction: float = 0.8
    #: How often in a row that may happen.
    most_retries: int = 8
    #: The next stage is twice as long after one of this many steps or fewer.
    quick_steps: int = 3
    #: A stage that fails though it adds under this share to tau is near a turning point.
    turning_stride: float = 0.05
    #: The share of the boundary values' ramp over which F is differenced.
    difference_step: float = 1e-7


STAGES = StageControl()


class _Place(NamedTuple):
    """A pair of u and tau, or the way from one to another."""

    x: np.ndarray
    tau: float


class Path:
    """The solutions for each tau, from ``origin`` or else the guess. ``origin`` need not have its boundary values."""

    def __init__(self, guess: Point, origin: np.ndarray | None, free: np.ndarray, directions: Directions,
                 crosses_a_pole: Callable[[np.ndarray, np.ndarray], bool]) -> None:
        self.residual, self._directions, self._crosses_a_pole = directions.residual, directions, crosses_a_pole
        self.origin = start if origin is not None and (start := self.residual.at(origin)).is_finite else guess
        #: The change of the boundary values from tau = 0 to 1.
        self.ramp = (guess.x - self.origin.x) * ~free
        #: Why the last stage had no direction, if it had none.
        self.fault: Failure | None = None

    def tangent(self) -> np.ndarray | None:
        """du/dtau at the origin, which carries the boundary values into the interior."""
        lifting = self.residual.change(self.origin, self.ramp, STAGES.difference_step) / STAGES.difference_step
        direction = self._directions.at(self.origin, self._directions.derivative, target=-lifting)
        return None if isinstance(direction, Failure) else self.ramp - direction.rho

    def corrections(self, solved: _Place, start: _Place, secant: np.ndarray | None) -> Iterator[tuple[_Place, bool]]:
        """Newton's iterates while they converge, and whether each is close. They cross ``secant``, or else hold tau."""
        residual, step = self.residual, STAGES.difference_step
        point, tau, last_length, norm = residual.at(start.x), start.tau, np.inf, None
        self.fault = None
        if self._crosses_a_pole(solved.x, point.x):
            return
        while point.is_finite:
            direction = self._directions.at(point, self._directions.derivative, target=(1 - tau) * self.origin.f)
            if isinstance(direction, Failure):
                self.fault = direction
                return
            rho = direction.rho
            if secant is not None:
                along_tau = self.origin.f + residual.change(point, self.ramp, step) / step
                if isinstance(response := self._directions.linear.solve(along_tau, STAGES.accuracy**2), Failure):
                    return
                slope, normal = self.ramp - response, residual.units.dual(secant, point.x)
                dtau = residual.vectors.dot(normal, rho) / (residual.vectors.dot(normal, slope) or np.nan)
                rho, tau = rho - dtau * slope, tau + dtau
            before, point = point, residual.along(point, rho, 1.0)
            norm = norm or residual.units.metric(before.x, point.x)
            is_converging = (length := norm(rho)) <= STAGES.slowest_contraction * last_length
            if not (is_converging and point.is_finite and tau <= 1) or self._crosses_a_pole(before.x, point.x):
                return
            yield _Place(point.x, tau), length <= STAGES.accuracy * norm(point.x - solved.x)
            last_length = length

    def shown(self, place: _Place, last: Point) -> Point:
        """``place`` with the true boundary values; the ``last`` iterate if F is not finite there."""
        end = self.residual.at(np.where(self.ramp == 0, place.x, last.x))
        return end if end.is_finite else last


def homotopy(guess: Guess, path: Path, newton: Strategy, branch: Branch, log: Log) -> Steps:
    point = guess.point
    solved, stride = _Place(path.origin.x, 0.0), _Place(STAGES.first_stride * path.ramp, STAGES.first_stride)
    if guess.is_inverted and (tangent := path.tangent()) is not None:
        stride = _Place(tangent, 1.0)
    factor, retries, may_turn = 1.0, 0, False
    while solved.tau < 1:
        if solved.tau < 0 or retries == STAGES.most_retries:
            branch.is_lost = not path.fault
            return path.fault or failure.homotopy_stopped(branch.share)
        is_last = solved.tau + factor * stride.tau >= 1
        factor = (1 - solved.tau) / stride.tau if is_last else factor
        stride = _Place(factor * stride.x, factor * stride.tau)
        start = _Place(solved.x + stride.x, 1.0 if is_last else solved.tau + stride.tau)
        turns = may_turn and not is_last and solved.tau != 0
        corrections = path.corrections(solved, start, stride.x if turns else None)
        for steps, (place, is_solved) in enumerate(corrections, start=1):
            retries = 0
            if is_solved:
                log.note("strategy", f"the homotopy has reached {place.tau:.3g} of the data")
                branch.note(place.tau, place.x)
                solved, stride = place, _Place(place.x - solved.x, place.tau - solved.tau)
                factor = 2.0 if steps <= STAGES.quick_steps else 1.0
            point = yield Move(path.shown(place, point), blend=1.0, remaining=1 - solved.tau)
            if is_solved:
                break
        else:
            log.note("rejected", f"the homotopy's stage at {start.tau:.3g} of the data")
            may_turn |= stride.tau < STAGES.turning_stride * solved.tau
            factor, retries = 1 / 3, retries + 1
    return (yield from newton(Guess(point)))
