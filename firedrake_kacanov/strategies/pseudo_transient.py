"""Pseudo-transient continuation (Kelley and Keyes, SIAM J. Numer. Anal. 35, 1998)."""

import numpy as np

from firedrake_kacanov.snes import failure
from firedrake_kacanov.snes.failure import Failure
from firedrake_kacanov.snes.moves import Direction, Guess, Move
from firedrake_kacanov.snes.residual import Point, ResidualLine
from firedrake_kacanov.snes.system import System
from firedrake_kacanov.steps.acceptance import clip
from firedrake_kacanov.steps.exact import crosses_a_ridge

_FIRST_SHIFT, _NEGLIGIBLE_SHIFT = 0.1, 1e-12
# The linear model's error over |F|: what the shift is steered to, and what rejects a step.
_WANTED_ERROR, _LARGEST_ERROR = 0.3, 1.0
_GROWTH, _MOST_TRIALS = 5.0, 20


class PseudoTransient:
    """(F'(u) + s D) rho = F(u), a backward Euler step of D du/dt = -F(u) with the time step 1/s.

    D is the size of A's diagonal, and s follows the error of the linear model, F(u - rho) = s D rho.
    Where there is an energy this is a trust region, as s also keeps the model convex.
    """

    def __init__(self, system: System, guess: Guess) -> None:
        self._system, self._shift = system, _FIRST_SHIFT
        # A loose solve's error would pass for the model's.
        system.linear.stop_economising()

    def step(self, point: Point) -> Move | Failure:
        metric = self._system.diagonal_size(point)
        for _ in range(_MOST_TRIALS):
            if isinstance(move := self._attempt(point, self._shift * metric), Move):
                break
            if move is not failure.STALLED and self._shift > 1:
                break
            self._shift = max(_GROWTH * self._shift, _NEGLIGIBLE_SHIFT)
        return move

    def _attempt(self, point: Point, shift: np.ndarray) -> Move | Failure:
        system = self._system
        direction = system.direction(point, system.derivative, shift=shift)
        if isinstance(direction, Failure):
            return direction
        line = system.line(direction.start, direction.rho)
        is_settled = system.stopping.has_settled(line, direction.length)
        end = line.point(1.0)
        defect = end.unprojected - shift * direction.rho
        error = system.residual.projected(Point(end.x, defect, system.vectors.norm(defect))).norm / direction.start.norm
        has_energy = direction.structure.has_energy and not system.fields.has_multipliers
        if not is_settled and (not error < _LARGEST_ERROR or (has_energy and self._leaps(direction, line, error))):
            return failure.STALLED
        self._shift *= clip(error / _WANTED_ERROR, 0.1, 2.0)
        return Move(system.checks.after(line, 1.0), 1.0, line.decay(1.0), direction.blend, direction.length,
                    is_settled, descends=has_energy)

    def _leaps(self, direction: Direction, line: ResidualLine, error: float) -> bool:
        if error > _LARGEST_ERROR / 2 or not self._system.is_convex(direction):
            return True
        return error > _WANTED_ERROR / 10 and crosses_a_ridge(line, 1.0, is_convex=False)
