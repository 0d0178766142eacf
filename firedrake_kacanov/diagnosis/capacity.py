"""A load that exceeds all that a saturating term can balance, as on a plastic bed or beside a river of limited flow.

Let z be a constant that no Dirichlet condition fixes. The fluxes do no work on it, so <F(u), z> is the work of the
terms in u's values. Each row of those lies between its extremes over the uniform states. If the sum of these bounds
excludes zero, there is no solution.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np

from firedrake_kacanov.diagnosis.finding import Finding
from firedrake_kacanov.diagnosis.model import Model
from firedrake_kacanov.forms.spaces import Motion
from firedrake_kacanov.linearization.suspects import balancing_terms


@dataclass(frozen=True)
class CapacityLimits:
    """The uniform states, and the imbalance that counts."""

    #: The sizes of the states.
    sizes: tuple[float, ...] = tuple(np.geomspace(1e60, 1e-30, 271))
    #: The directions that are tried beside z, for a vector field.
    directions: int = 4
    #: The load must exceed the bound by this fraction of itself, which covers the gaps between the states.
    excess: float = 0.02


CAPACITY = CapacityLimits()


def exceeded_capacities(model: Model, is_bounded: np.ndarray) -> Iterator[Finding]:
    held = ~model.fields.free | is_bounded
    constants = [motion for motion in model.motions if not motion.name.startswith("a rotation")]
    for motion in constants if model.linearization else ():
        if model.vectors.any(held & (_entries(model, motion) != 0)):
            continue
        own = [other for other in constants if (other.field, other.place) == (motion.field, motion.place)]
        if fraction := _balanced_fraction(model, motion, own):
            name, place = model.field_name(motion.field), motion.place or ""
            yield Finding("overload", f"No Dirichlet condition holds {name} against {motion.name}{place}. The terms "
                                      f"that resist it saturate at about {fraction:.2g} of the load.",
                          "Reduce the load to below that, or add what limits the response in reality.",
                          model.function(_entries(model, motion), "unbalanced mode"))
            return


def _balanced_fraction(model: Model, motion: Motion, constants: list[Motion]) -> float | None:
    """The most of the load on ``motion`` that any state balances, if that is clearly under the whole."""
    assert model.linearization
    if not (terms := balancing_terms(model.linearization, motion.field)):
        return None
    z, work = _entries(model, motion), model.part_of_residual(terms)
    weights = np.random.default_rng(0).normal(size=(CAPACITY.directions * (len(constants) > 1), len(constants)))
    directions = [z, *(weights @ [_entries(model, other) for other in constants])]
    least, most = np.full_like(z, np.inf), np.full_like(z, -np.inf)
    for size, direction, sense in product(CAPACITY.sizes, directions, (1, -1)):
        model.set_state(sense * size * direction)
        rows = z * work()
        least, most = np.minimum(least, rows), np.maximum(most, rows)
        low, high = model.vectors.sum([least.sum(), most.sum()])
        if not (low > 0 or high < 0):
            return None
    # The load is each datum's push in the direction of the imbalance.
    pushes = (np.sign(low) * z * model.part_of_residual([term])() for term in terms if not term[2].slots)
    (load,) = model.vectors.sum([sum(np.maximum(push, 0).sum() for push in pushes)])
    excess = min(abs(low), abs(high))
    return float(1 - excess / load) if CAPACITY.excess * load < excess < load else None


def _entries(model: Model, motion: Motion) -> np.ndarray:
    z = np.zeros(len(model.fields.free))
    z[model.fields.slices[motion.field]] = motion.entries
    return z
