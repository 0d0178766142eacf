"""Newton's method with backtracking, and undamped Picard, step for step as PETSc takes them."""

from firedrake_kacanov.linearization.blend import Weights
from firedrake_kacanov.snes import failure
from firedrake_kacanov.snes.failure import Failure
from firedrake_kacanov.snes.moves import Guess, Move
from firedrake_kacanov.snes.residual import Point, ResidualLine
from firedrake_kacanov.snes.system import System
from firedrake_kacanov.steps.backtracking import backtrack


class Picard:
    """A(u) rho = F(u) and u <- u - rho."""

    def __init__(self, system: System, guess: Guess) -> None:
        self._system = system
        system.linear.stop_economising()

    def step(self, point: Point) -> Move | Failure:
        system = self._system
        direction = system.direction(point, self._weights())
        if isinstance(direction, Failure):
            return direction
        line = system.line(direction.start, direction.rho)
        is_settled = system.stopping.has_settled(line, direction.length)
        end = system.checks.after(line, delta := 1.0 if is_settled else self._delta(line))
        if not end.is_finite:
            return failure.STEP_NOT_FINITE
        return Move(end, delta, blend=direction.blend, length=direction.length, is_settled=is_settled)

    def _weights(self) -> Weights:
        return Weights()

    def _delta(self, line: ResidualLine) -> float:
        return 1.0


class Newton(Picard):
    """F'(u) rho = F(u), with a step that lowers |F|. At a local minimum of |F| it takes the full step."""

    def _weights(self) -> Weights:
        return self._system.derivative

    def _delta(self, line: ResidualLine) -> float:
        return backtrack(lambda delta: line.point(delta).norm / line.start.norm) or 1.0
