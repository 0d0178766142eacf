"""Nested iteration (Hackbusch, Multi-Grid Methods and Applications, 5.1).

    u <- P u_coarse,

where u_coarse solves the problem on the next coarser mesh, and P prolongs it.
"""

from dataclasses import dataclass

from firedrake import ConvergenceError
from petsc4py import PETSc

from firedrake_kacanov.adapter.meshes.nesting import NESTING, coarse_guess
from firedrake_kacanov.adapter.meshes.posing import MismatchError
from firedrake_kacanov.adapter.problem.user import UserProblem
from firedrake_kacanov.diagnosis.failure import Failure
from firedrake_kacanov.diagnosis.log import Log
from firedrake_kacanov.iterates.moves import Guess, Move, Steps, Strategy, advance
from firedrake_kacanov.iterates.residual import Point, Residual


@dataclass(frozen=True, eq=False)
class CoarseMesh:
    """The problem on the mesh below, which the user has asked for or else is thought to pay."""

    snes: PETSc.SNES
    problem: UserProblem
    residual: Residual
    is_asked: bool

    def solution(self, point: Point) -> Point | str:
        """Its solution from ``point``, on this mesh, or why there is none to jump to."""
        self.problem.set_state(point.x)
        box, dot = self.residual.box, self.residual.vectors.dot
        try:
            x = coarse_guess(self.snes, self.problem, self.is_asked, box.limits if box else None)
        except ConvergenceError:
            return "the solve on the coarser mesh failed"
        except Exception as error:
            if self.is_asked and not isinstance(error, MismatchError):
                raise
            return f"the coarser mesh could not be used: {error}"
        if x is None:
            return "there is no coarser mesh"
        if not (end := self.residual.at(x)).is_finite:
            return "F is not finite at the coarser mesh's solution"
        # By the trapezoidal rule, the jump lowers a convex energy if the slope along it has fallen.
        slopes = [abs(dot(side.unprojected, end.x - point.x)) for side in (point, end)]
        return end if self.is_asked or slopes[1] < slopes[0] else "the coarser mesh's solution is no better"


def nested(guess: Guess, strategy: Strategy, coarse: CoarseMesh, log: Log) -> Steps:
    """Jumps first or, from a guess that seems close, second if need be. ``strategy`` takes the other steps."""
    point, steps = guess.point, strategy(guess)
    if guess.is_warm and not coarse.is_asked:
        if isinstance(move := advance(steps, point), Failure):
            return move
        point = yield move
    if coarse.is_asked or point.norm >= NESTING.poor_contraction * guess.point.norm:
        if isinstance(end := coarse.solution(point), str):
            log.note("guess", f"kept, as {end}")
        else:
            log.note("guess", "replaced by the solution on the coarser mesh")
            end = yield _jump(point, end, coarse.residual)
            fault = yield from strategy(Guess(end, is_warm=True))
            if coarse.is_asked or fault.findings:
                return fault
            log.note("guess", f"taken again, as the steps from the coarser mesh's solution ended: {fault.summary}")
            point = yield _jump(end, coarse.residual.at(point.x), coarse.residual)
    while isinstance(move := advance(steps, point), Move):
        point = yield move
    return move


def _jump(start: Point, end: Point, residual: Residual) -> Move:
    return Move(end, length=residual.vectors.norm(end.x - start.x), strategy="grid_sequence")
