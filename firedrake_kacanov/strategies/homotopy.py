"""A homotopy in the data and the boundary values, which needs no parameter in F."""

import numpy as np

from firedrake_kacanov.snes import failure
from firedrake_kacanov.snes.failure import Failure
from firedrake_kacanov.snes.moves import Guess, Move
from firedrake_kacanov.snes.residual import Point
from firedrake_kacanov.snes.system import System
from firedrake_kacanov.strategies.stock import Newton

_FIRST_STRIDE, _SHORTEST_STRIDE = 0.1, 1e-4
# A stage is solved once a correction is this share of the way from the last stage.
_STAGE_ACCURACY = 0.05
# It is given up if a correction is this share of the one before.
_SLOWEST_CONTRACTION = 0.8
# The stride doubles after a stage of this many steps or fewer.
_QUICK_STAGE = 3


class Homotopy:
    """Solves F(u) = (1 - tau) F(u0) for tau from 0 to 1, with the boundary values moved from u0's by the same share.

    Each stage starts on the secant through the last two, and takes Newton steps. The iterates that it
    shows have the true boundary values, so that their residuals are those of the user's problem.
    """

    def __init__(self, system: System, guess: Guess) -> None:
        self._system, self._fixed = system, system.fields.fixed
        self._origin = guess.point
        if (x := system.guess_before_boundary_values()) is not None and (origin := system.residual.at(x)).is_finite:
            self._origin = origin
        self._boundary_values = guess.point.x[self._fixed]
        self._tau, self._solved, self._slope = 0.0, self._origin.x, np.zeros_like(guess.point.x)
        self._newton = Newton(system, guess)
        self._begin_stage(_FIRST_STRIDE)

    def step(self, point: Point) -> Move | Failure:
        if self._tau == 1:
            return self._newton.step(point)
        while (x := self._correct()) is None:
            if self._stride < _SHORTEST_STRIDE:
                return failure.homotopy_stopped(self._tau)
            self._begin_stage(self._stride / 3)
        shown = x.copy()
        shown[self._fixed] = self._boundary_values
        end = self._system.residual.at(shown)
        return Move(end if end.is_finite else point, blend=1.0, advances=True)

    def _begin_stage(self, stride: float) -> None:
        self._goal = min(self._tau + stride, 1.0)
        self._stride = self._goal - self._tau
        x = self._solved + self._stride * self._slope
        x[self._fixed] = self._boundary_values + (1 - self._goal) * (self._origin.x[self._fixed] - self._boundary_values)
        self._point, self._lengths = self._system.residual.at(x), [np.inf]

    def _correct(self) -> np.ndarray | None:
        """Take a Newton step in this stage, and begin the next if that is enough; None if it does not converge."""
        system = self._system
        if not self._point.is_finite:
            return None
        direction = system.direction(self._point, system.derivative, target=(1 - self._goal) * self._origin.f)
        if isinstance(direction, Failure) or not direction.length <= _SLOWEST_CONTRACTION * self._lengths[-1]:
            return None
        self._point = system.checks.after(system.line(direction), 1.0)
        self._lengths.append(direction.length)
        x = self._point.x
        if self._point.is_finite and direction.length <= _STAGE_ACCURACY * system.vectors.norm(x - self._solved):
            self._tau, self._solved, self._slope = self._goal, x, (x - self._solved) / self._stride
            if self._tau < 1:
                self._begin_stage(self._stride * (2 if len(self._lengths) <= _QUICK_STAGE + 1 else 1))
        return x
