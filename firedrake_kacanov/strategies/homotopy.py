"""A homotopy in the data and the boundary values, which needs no parameter in F."""

import numpy as np

from firedrake_kacanov.snes import failure
from firedrake_kacanov.snes.failure import Failure
from firedrake_kacanov.snes.moves import Guess, Move
from firedrake_kacanov.snes.residual import Point
from firedrake_kacanov.snes.system import System
from firedrake_kacanov.strategies.stock import Newton

_FIRST_STRIDE = 0.1
# A stage is solved once a correction is this share of the way from the last stage.
_STAGE_ACCURACY = 0.05
# It is tried again, at a third of the length, if a correction is this share of the one before.
_SLOWEST_CONTRACTION, _MOST_RETRIES = 0.8, 8
# The next stage is twice as long after one of this many steps or fewer.
_QUICK_STAGE = 3
# A stage that fails though it adds under this share to tau is near a turning point.
_TURNING_STRIDE = 0.05
_DIFFERENCE_STEP = 1e-7


class Homotopy:
    """Solves F(u) = (1 - tau) F(u0) for tau from 0 to 1, with the boundary values moved from u0's by the same share.

    Each stage starts on the secant through the last two and takes Newton steps. From the first turning point
    on, these are at right angles to the secant and change tau too (Keller's pseudo-arclength). The iterates
    that it shows have the true boundary values, so their residuals are those of the user's problem.
    """

    def __init__(self, system: System, guess: Guess) -> None:
        self._system, self._origin, self._newton = system, guess.point, Newton(system, guess)
        if (x := system.guess_before_boundary_values()) is not None and (origin := system.residual.at(x)).is_finite:
            self._origin = origin
        self._ramp = (guess.point.x - self._origin.x) * ~system.fields.free
        # The last stage that was solved, and the way from it to the next, each as u and tau.
        self._solved, self._stride = (self._origin.x, 0.0), (_FIRST_STRIDE * self._ramp, _FIRST_STRIDE)
        self._may_turn = False
        self._begin_stage(1.0)

    def step(self, point: Point) -> Move | Failure:
        if self._solved[1] == 1:
            return self._newton.step(point)
        for _ in range(_MOST_RETRIES):
            if self._solved[1] < 0:
                break
            if self._correct():
                return self._show(point)
            self._may_turn |= self._stride[1] < _TURNING_STRIDE * self._solved[1]
            self._begin_stage(1 / 3)
        return failure.homotopy_stopped(self._solved[1])

    def _begin_stage(self, factor: float) -> None:
        (x, tau), (dx, dtau) = self._solved, self._stride
        is_last = tau + factor * dtau >= 1
        factor = (1 - tau) / dtau if is_last else factor
        self._stride, self._holds_tau = (factor * dx, factor * dtau), is_last or tau == 0 or not self._may_turn
        self._point, self._tau = self._system.residual.at(x + factor * dx), 1.0 if is_last else tau + factor * dtau
        self._lengths = [np.inf]

    def _correct(self) -> bool:
        """Take a Newton step in this stage; False if the stage is not converging."""
        system, point = self._system, self._point
        if not point.is_finite:
            return False
        direction = system.direction(point, system.derivative, target=(1 - self._tau) * self._origin.f)
        if isinstance(direction, Failure):
            return False
        rho, dtau = direction.rho, 0.0
        if not self._holds_tau:
            along_ramp = system.residual.change(point, self._ramp, _DIFFERENCE_STEP) / _DIFFERENCE_STEP
            if isinstance(response := system.linear.solve(self._origin.f + along_ramp, _STAGE_ACCURACY**2), Failure):
                return False
            slope, secant = self._ramp - response, self._stride[0]
            dtau = system.vectors.dot(secant, rho) / (system.vectors.dot(secant, slope) or np.nan)
            rho = rho - dtau * slope
        self._lengths.append(system.vectors.norm(rho))
        self._point, self._tau = system.residual.along(point, rho, 1.0), self._tau + dtau
        is_converging = self._lengths[-1] <= _SLOWEST_CONTRACTION * self._lengths[-2]
        return is_converging and self._point.is_finite and self._tau <= 1

    def _show(self, point: Point) -> Move:
        """Begin the next stage if this one is solved, and give the iterate its true boundary values."""
        system, x, tau = self._system, self._point.x, self._tau
        if self._lengths[-1] <= _STAGE_ACCURACY * system.vectors.norm(x - self._solved[0]):
            self._solved, self._stride = (x, tau), (x - self._solved[0], tau - self._solved[1])
            if tau < 1:
                self._begin_stage(2.0 if len(self._lengths) <= _QUICK_STAGE + 1 else 1.0)
        end = system.residual.at(np.where(self._ramp == 0, x, point.x))
        return Move(end if end.is_finite else point, blend=1.0, remaining=1 - self._solved[1])
