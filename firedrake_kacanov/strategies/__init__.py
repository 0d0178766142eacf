"""The ways of stepping, one to a file, and the choice between them."""

from collections.abc import Callable
from functools import partial

from firedrake_kacanov.snes.loop import Strategy
from firedrake_kacanov.snes.moves import Guess
from firedrake_kacanov.snes.options import Options
from firedrake_kacanov.snes.system import System
from firedrake_kacanov.strategies.blend import Blend
from firedrake_kacanov.strategies.paper import Paper
from firedrake_kacanov.strategies.sequenced import Sequenced
from firedrake_kacanov.strategies.startup import first_guess

__all__ = ["chosen_by", "first_guess"]


def chosen_by(options: Options) -> Callable[[System, Guess], Strategy]:
    strategy = Blend if options.damping == "auto" else Paper
    return partial(Sequenced, strategy) if options.grid_sequence else strategy
