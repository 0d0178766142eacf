"""Say where a root lies outside the laws: in which cells, and beyond which pole."""

import numpy as np
import ufl

from firedrake_kacanov.core.failure import Failure, Reason, Status
from firedrake_kacanov.diagnosis.model import Model
from firedrake_kacanov.forms.names import extent
from firedrake_kacanov.forms.poles import FLAT


def inverted_root(model: Model, root: np.ndarray) -> Failure:
    assert model.linearization
    places = (_place(model, measure, ratio < FLAT, root) for measure, ratio in model.linearization.volume_ratios)
    return Failure(Status.POLE, "A root was found, but it is no solution: det(I + grad u) is not positive in cells"
                                f"{next(filter(None, places), '')}.",
                   "Reduce the load, or use an energy that grows without bound as a cell is crushed.",
                   Reason.DIVERGED_FUNCTION_DOMAIN)


def root_across_a_pole(model: Model, guess: np.ndarray, root: np.ndarray) -> Failure:
    assert (linearization := model.linearization)
    changes = ((node, _place(model, measure, linearization.expression(node) < 0, root, guess))
               for measure, node in linearization.denominators)
    name, place = next(((f"F's denominator {model.text_of(node)}", place) for node, place in changes if place),
                       ("a denominator", ""))
    return Failure(Status.POLE, f"A root was found, but across a pole from the guess: {name} has the other sign in "
                                f"cells{place}. If your law holds on that side, give a guess there.",
                   "Reduce the load, or start on the same side of the law's poles as the solution.",
                   Reason.DIVERGED_FUNCTION_DOMAIN)


def _place(model: Model, measure: ufl.Integral, condition: ufl.classes.Condition, state: np.ndarray,
           other: np.ndarray | None = None) -> str:
    """The cells in which the condition holds at ``state``, or holds otherwise than at ``other``."""
    def at(x: np.ndarray) -> np.ndarray:
        model.set_state(x)
        return integrate()

    samples = model.samples(measure)
    integrate = samples.integrator(ufl.conditional(condition, 1.0, 0.0))
    return extent(samples.space, at(state) != (0.0 if other is None else at(other)))
