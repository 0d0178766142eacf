"""The ways of stepping, one to a file, and the choice between them."""

from functools import partial

from firedrake_kacanov.snes.loop import MakeStrategy
from firedrake_kacanov.snes.system import System
from firedrake_kacanov.strategies.blend import Blend
from firedrake_kacanov.strategies.chain import Chain
from firedrake_kacanov.strategies.homotopy import Homotopy
from firedrake_kacanov.strategies.paper import Paper
from firedrake_kacanov.strategies.predicted import Predicted
from firedrake_kacanov.strategies.pseudo_transient import PseudoTransient
from firedrake_kacanov.strategies.sequenced import Sequenced
from firedrake_kacanov.strategies.startup import first_guess
from firedrake_kacanov.strategies.stock import Newton, Picard

__all__ = ["chosen_for", "first_guess"]

#: What ``snes_kacanov_strategies`` chooses from.
STRATEGIES: dict[str, MakeStrategy] = {
    "blend": Blend, "newton": Newton, "picard": Picard, "pseudo_transient": PseudoTransient, "homotopy": Homotopy,
}


def chosen_for(system: System) -> MakeStrategy:
    options = system.options
    # A linear problem has nothing to recover from.
    names = options.strategies[:1] if system.is_linear else options.strategies
    chain = partial(Chain, {name: STRATEGIES[name] for name in names})
    strategy = partial(Predicted, chain) if options.damping == "auto" else Paper
    may_sequence = options.damping == "auto" if options.grid_sequence is None else options.grid_sequence
    return partial(Sequenced, strategy) if may_sequence else strategy
