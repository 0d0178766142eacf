"""The iteration of Heid and Wihler (arXiv:2101.10137), under a named damping.

    A(u) rho = F(u),    u <- u - delta rho.

Their Algorithm 1 (``steps/taylor.py``) or Algorithm 2 (``steps/prediction_correction.py``) chooses delta. The tangent
is A itself unless ``snes_kacanov_acceleration`` asks for more.
"""

from firedrake_kacanov.diagnosis.failure import Failure
from firedrake_kacanov.diagnosis.log import Log
from firedrake_kacanov.iterates.moves import Guess, Move, Steps
from firedrake_kacanov.linear.directions import Directions
from firedrake_kacanov.search.search import Search
from firedrake_kacanov.strategies.tangent import Tangent


def paper(guess: Guess, directions: Directions, tangent: Tangent, search: Search, log: Log) -> Steps:
    point = guess.point
    while True:
        if search.guard:
            search.guard.note(point.norm)
        while True:
            direction = directions.at(point, tangent.weights_at(point))
            move = direction if isinstance(direction, Failure) else search.step(direction)
            if isinstance(move, Move):
                break
            log.note("rejected", move.summary)
            if not tangent.retreat():
                return move
        tangent.learn(point, move)
        point = yield move
