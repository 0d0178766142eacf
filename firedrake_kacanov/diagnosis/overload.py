"""A load past a fold or past a limit load.

The homotopy's solutions level off, or turn back, short of the whole load. A branch may turn and rise again, as in
snap-through or ignition. So a fold also needs that the directional residual <F(u0 + t d), d> keeps its
sign at all sampled t, where d is the way that the branch went. That is evidence and no proof, so it ends no solve.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import takewhile

import numpy as np

from firedrake_kacanov.diagnosis.finding import Finding
from firedrake_kacanov.diagnosis.model import Model
from firedrake_kacanov.linearization.suspects import growing_sources


@dataclass(frozen=True)
class OverloadLimits:
    """When a branch has ended, and how far its line is followed."""

    #: A branch has turned back once it has lost this fraction of the highest load.
    turned: float = 0.1
    #: A branch has levelled off if the load gains under this fraction of what is left while a field grows.
    levelled: float = 0.05
    #: The factor by which a field grows between two tests for levelling off.
    growth: float = 3.0
    #: The values of t, each way.
    reaches: tuple[float, ...] = (0.25, 0.5, 1, 1.5, 2, 3, 5, 10, 30, 1e2, 1e3, 1e4, 1e6, 1e9, 1e12, 1e18, 1e30)
    #: The bisections towards a pole.
    halvings: int = 8


OVERLOAD = OverloadLimits()
PoleTest = Callable[[np.ndarray, np.ndarray], bool]


class LoadPath:
    """The homotopy's solutions from ``origin``."""

    def __init__(self, model: Model, origin: np.ndarray) -> None:
        self._model, self.origin = model, origin
        #: The highest fraction of the load so far, and its solution.
        self.fraction, self.solution = 0.0, origin
        self._mark: tuple[float, np.ndarray | float] = 0.0, 0.0
        self._latest_fraction = 0.0
        self.has_levelled = self.is_lost = self.is_over = False

    def note(self, fraction: float, x: np.ndarray) -> None:
        self._latest_fraction = fraction
        if fraction > self.fraction:
            self.fraction, self.solution = fraction, x
        mark_fraction, mark = self._mark
        sizes = self._model.vectors.largest(x - self.origin, self._model.fields.slices)
        if (sizes > OVERLOAD.growth * mark).any():
            gain = abs(fraction - mark_fraction) / min(fraction, 1 - fraction) if 0 < fraction < 1 else np.inf
            self.has_levelled, self._mark = gain < OVERLOAD.levelled, (fraction, sizes)

    @property
    def has_turned(self) -> bool:
        return self._latest_fraction < (1 - OVERLOAD.turned) * self.fraction

    @property
    def has_ended(self) -> bool:
        """Whether the homotopy is over, having turned back, levelled off or been lost short of the whole load."""
        return self.is_over and 0 < self.fraction < 1 and (self.has_turned or self.has_levelled or self.is_lost)


def keeps_its_sign(model: Model, origin: np.ndarray, end: np.ndarray, crosses_a_pole: PoleTest) -> bool:
    """Whether in some field <F, d> keeps its sign on the line through these two, as far as the laws hold."""
    way, parts = (end - origin) * model.fields.free, model.fields.slices
    start, signs = end - way, None
    for sense in 1, -1:
        for x in _along(start, sense * way, crosses_a_pole):
            f = model.residual(x)
            work, terms = model.vectors.sum([a[part] @ b[part] for a, b in ((f, way), (np.abs(f), np.abs(way)))
                                             for part in parts]).reshape(2, -1)
            if not np.isfinite(terms).all():
                break
            signs = np.sign(work) if signs is None else signs * (signs * work > 1e-12 * terms)
            if not signs.any():
                return False
    return signs is not None


def _along(start: np.ndarray, way: np.ndarray, crosses_a_pole: PoleTest) -> Iterator[np.ndarray]:
    """States on a ray. They close in on a pole, as a contact may lie just before it."""
    low = 0.0
    for high in OVERLOAD.reaches:
        if crosses_a_pole(start, start + high * way):
            break
        yield start + (low := high) * way
    for _ in range(OVERLOAD.halvings * (low < high)):
        if crosses_a_pole(start, start + (middle := (low + high) / 2) * way):
            high = middle
        else:
            yield start + (low := middle) * way


def describe(model: Model, branch: LoadPath, crosses_a_pole: PoleTest) -> Finding:
    end = ("turn back at a fold" if branch.has_turned else "level off at a limit load" if branch.has_levelled
           else "end, as at a fold or a limit load")
    where = _fraction(model, branch, crosses_a_pole)
    return Finding("overload", f"As the load is raised, the solutions {end}, "
                               f"{f'at about {where}' if where else 'short of the whole'}, and none was found beyond.",
                   "Reduce the load to below that, or add what limits the response in reality.",
                   model.function(branch.solution, "last solution"))


def _fraction(model: Model, branch: LoadPath, crosses_a_pole: PoleTest) -> str | None:
    """The homotopy scales F(u0) alone, so its own fraction is not that of a source S that grows with u.

    The fold of such a source is at the most of 1 - <F, d> / <S, d> along d.
    """
    terms = list(growing_sources(model.linearization)) if model.linearization else []
    if not terms or (branch.has_levelled and not branch.has_turned):
        if terms or model.vectors.any(branch.origin != 0):
            return f"{branch.fraction:.2g} of the way from the guess to the full load"
        has_values = model.vectors.any(branch.solution[model.fields.fixed] != 0)
        return f"{branch.fraction:.2g} of the load{' and the boundary values' * has_values}"
    source, way = model.part_of_residual(terms), (branch.solution - branch.origin) * model.fields.free
    for sense in 1, -1:
        states = (branch.solution + (sense * t - 1) * way for t in np.geomspace(0.1, 100, 150))
        fractions = []
        for x in takewhile(lambda x: not crosses_a_pole(branch.solution, x), states):
            f, s = model.residual(x), source()
            fractions.append(1 - np.float64(model.vectors.dot(f, way * (s != 0))) / model.vectors.dot(s, way))
        # A fraction that still rises at an end of the range belongs to no fold of this source.
        peak = int(np.argmax(np.nan_to_num([*fractions, np.nan], nan=-np.inf)))
        if 0 < peak < len(fractions) - 1 and 0 < fractions[peak] < 1:
            return f"{fractions[peak]:.2g} of the source {model.text_of(terms[0][2]).removeprefix('-')}"
    return None
