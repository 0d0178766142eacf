"""Nested iteration (Hackbusch, Multi-Grid Methods and Applications, 5.1).

    u <- P u_coarse,

where u_coarse solves the problem on the next coarser mesh, and P prolongs it.
"""

from dataclasses import dataclass

from petsc4py import PETSc

from firedrake_kacanov.adapter.meshes.nesting import NESTING, coarse_guess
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

    def solution(self, point: Point) -> Point | None:
        """Its solution from ``point``, on this mesh; None if there is none, or F is not finite at it."""
        self.problem.set_state(point.x)
        box = self.residual.box
        x = coarse_guess(self.snes, self.problem, self.is_asked, (box.lower, box.upper) if box else None)
        return end if x is not None and (end := self.residual.at(x)).is_finite else None


def nested(guess: Guess, strategy: Strategy, coarse: CoarseMesh, log: Log) -> Steps:
    """Jumps first or, from a guess that seems close, second if need be. ``strategy`` takes the other steps."""
    point, steps = guess.point, strategy(guess)
    if guess.is_warm and not coarse.is_asked:
        if isinstance(move := advance(steps, point), Failure):
            return move
        point = yield move
    if coarse.is_asked or point.norm >= NESTING.poor_contraction * guess.point.norm:
        if end := coarse.solution(point):
            log.note("guess", "replaced by the solution on the coarser mesh")
            point = yield Move(end, length=coarse.residual.vectors.norm(end.x - point.x), strategy="grid_sequence")
            steps = strategy(Guess(point, is_warm=True))
        else:
            log.note("guess", "kept, as no coarser mesh gave a solution")
    while isinstance(move := advance(steps, point), Move):
        point = yield move
    return move
