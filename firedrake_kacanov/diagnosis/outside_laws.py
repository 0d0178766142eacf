"""Say where a root lies outside the laws: in which cells, beyond which pole, or past which value."""

import numpy as np
import ufl

from firedrake_kacanov.core.failure import Failure, Reason, Status
from firedrake_kacanov.diagnosis.finding import Finding
from firedrake_kacanov.diagnosis.model import Model
from firedrake_kacanov.forms.conductivity import SignChange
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


NEGATIVE_ROOT = Failure(Status.LEFT_DOMAIN, "A root was found, but it lies outside the range in which the laws hold.",
                        reason=Reason.DIVERGED_FUNCTION_DOMAIN)


def negative_coefficient(model: Model, change: SignChange) -> Finding:
    equation, field = model.field_name(change.equation), model.field_name(change.field)
    (below, above), (low, high) = change.values, change.extremes
    return Finding("negative coefficient",
                   f"The diffusion coefficient of {equation} turns negative: it changes sign between {field} = "
                   f"{below:.4g} and {above:.4g}. With its boundary values, that field spans {low:.4g} to {high:.4g}.",
                   "Use a law that stays positive over that range, or clip a fitted one with max_value.")


def _place(model: Model, measure: ufl.Integral, condition: ufl.classes.Condition, state: np.ndarray,
           other: np.ndarray | None = None) -> str:
    """The cells in which the condition holds at ``state``, or holds otherwise than at ``other``."""
    def at(x: np.ndarray) -> np.ndarray:
        model.set_state(x)
        return integrate()

    samples = model.samples(measure)
    integrate = samples.integrator(ufl.conditional(condition, 1.0, 0.0))
    return extent(samples.space, at(state) != (0.0 if other is None else at(other)))
