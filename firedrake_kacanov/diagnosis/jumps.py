"""A jump in a law, which the iterates cross back and forth because the solution would lie inside it."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from firedrake_kacanov.diagnosis.finding import Finding
from firedrake_kacanov.diagnosis.model import Model
from firedrake_kacanov.forms.names import extent
from firedrake_kacanov.linearization.suspects import branch_taken, switches


@dataclass(frozen=True)
class JumpLimits:
    """What counts as a jump, and as a cycle."""

    #: A change of F is a jump if it outlasts this many halvings of the step.
    halvings: int = 36
    #: Over so short a step, a conditional that changes by more than this fraction has jumped.
    rounding: float = 1e-6
    #: One point's jump matters if it is this fraction of the largest row of the best residual.
    significant: float = 0.01
    #: A step to or from this many times that row is so long that any steep law would pass for a jump.
    wild: float = 1e6
    #: The iterates that are looked at.
    window: int = 6
    #: In a cycle, some cell changes its sense this often among them.
    reversals: int = 2


JUMPS = JumpLimits()
Pair = tuple[np.ndarray, np.ndarray]


def last_jump(model: Model, iterates: Sequence[np.ndarray], best: np.ndarray) -> Pair | None:
    """The two sides of a jump of F in the last step that has one."""
    can_jump = model.is_whole and model.linearization and switches(model.linearization)
    steps = list(pairwise(iterates))[::-1] if can_jump else []
    return next(filter(None, (_across_a_jump(model, a, b, best) for a, b in steps)), None)


def _across_a_jump(model: Model, a: np.ndarray, b: np.ndarray, best: np.ndarray) -> Pair | None:
    """Two states between ``a`` and ``b`` that are all but equal, and whose residuals are not."""
    def size(f: np.ndarray) -> float:
        return float((model.vectors.largest(f, model.fields.slices) / scales).max())

    scales = model.vectors.largest(model.residual(best), model.fields.slices)
    scales = np.where(scales > 0, scales, np.inf)
    fa, fb, sizes = model.residual(a), model.residual(b), []
    if not size(fb - fa) < JUMPS.wild:
        return None
    for _ in range(JUMPS.halvings):
        middle = (a + b) / 2
        f = model.residual(middle)
        left, right = size(f - fa), size(fb - f)
        a, fa, b, fb = (a, fa, middle, f) if left > right else (middle, f, b, fb)
        sizes.append(max(left, right))
        if not JUMPS.significant <= sizes[-1] < np.inf:
            return None
    return (a, b) if sizes[-1] > sizes[-5] / 2 else None


def cycled_jumps(model: Model, iterates: Sequence[np.ndarray], best: np.ndarray) -> Iterator[Finding]:
    """The first conditional that has that jump, and that these iterates go back and forth on."""
    def at_each(states: Sequence[np.ndarray], integrate: Callable[[], np.ndarray]) -> Iterator[np.ndarray]:
        for x in states:
            model.set_state(x)
            yield integrate()

    if len(iterates) <= 2 * JUMPS.reversals or not (sides := last_jump(model, iterates, best)):
        return
    assert (linearization := model.linearization)
    for suspect in switches(linearization):
        samples = model.samples(suspect.measure)
        before, after = at_each(sides, samples.integrator(linearization.expression(suspect.node)))
        if not model.vectors.any(np.abs(after - before) > JUMPS.rounding * (np.abs(before) + np.abs(after))):
            continue
        senses = np.diff(list(at_each(iterates, samples.integrator(branch_taken(suspect, linearization)))), axis=0)
        if model.vectors.any(cycles := np.minimum((senses > 0).sum(0), (senses < 0).sum(0)) >= JUMPS.reversals):
            yield Finding("jump", f"F's {model.text_of(suspect.node)} jumps, and the iterates cycle across the jump in "
                                  f"cells{extent(samples.space, cycles)}.",
                          "Smooth it, as with tanh, or pose it as an inequality and pass bounds.",
                          model.function(cycles, "cycling cells", samples.space))
            return
