"""A load past a fold or past a limit load.

The homotopy's solutions turn back, or level off, short of the whole load. A branch may do that and rise again, as in
snap-through or ignition. So the finding also needs that the directional residual <F(u0 + t d), d> keeps its
sign for all t, where d is the way that the branch went. For a convex energy that proves that there is no solution.
"""

from collections.abc import Callable
from dataclasses import dataclass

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


OVERLOAD = OverloadLimits()


class Branch:
    """The homotopy's solutions from ``origin``."""

    def __init__(self, model: Model, origin: np.ndarray) -> None:
        self._model, self.origin = model, origin
        #: The highest fraction of the load so far, and its solution.
        self.fraction, self.solution = 0.0, origin
        self._mark: tuple[float, np.ndarray | float] = 0.0, 0.0
        self._latest_fraction = 0.0
        self._has_levelled = self.is_lost = False

    def note(self, fraction: float, x: np.ndarray) -> None:
        self._latest_fraction = fraction
        if fraction > self.fraction:
            self.fraction, self.solution = fraction, x
        mark_fraction, mark = self._mark
        sizes = self._model.vectors.largest(x - self.origin, self._model.fields.slices)
        if (sizes > OVERLOAD.growth * mark).any():
            gain = abs(fraction - mark_fraction) / min(fraction, 1 - fraction) if 0 < fraction < 1 else np.inf
            self._has_levelled, self._mark = gain < OVERLOAD.levelled, (fraction, sizes)

    @property
    def has_turned(self) -> bool:
        return self._latest_fraction < (1 - OVERLOAD.turned) * self.fraction

    @property
    def has_ended(self) -> bool:
        """Whether it has turned back, levelled off or been lost, part of the way to the whole load."""
        return 0 < self.fraction < 1 and (self.has_turned or self._has_levelled or self.is_lost)


def keeps_its_sign(model: Model, origin: np.ndarray, end: np.ndarray,
                   crosses_a_pole: Callable[[np.ndarray, np.ndarray], bool]) -> bool:
    """Whether in some field <F, d> keeps its sign on the line through these two, as far as the laws hold."""
    way, parts = (end - origin) * model.fields.free, model.fields.slices
    start, signs = end - way, None
    for sense in 1, -1:
        for t in OVERLOAD.reaches:
            if crosses_a_pole(start, x := start + sense * t * way):
                break
            f = model.residual(x)
            work, terms = model.vectors.sum([a[part] @ b[part] for a, b in ((f, way), (np.abs(f), np.abs(way)))
                                             for part in parts]).reshape(2, -1)
            if not np.isfinite(terms).all():
                break
            signs = np.sign(work) if signs is None else signs * (signs * work > 1e-12 * terms)
            if not signs.any():
                return False
    return signs is not None


def describe(model: Model, branch: Branch) -> Finding:
    end = "turn back, at a fold," if branch.has_turned else "end, at a limit load,"
    fraction, load = _fraction_of_sources(model, branch) or (branch.fraction, _ramped(model, branch))
    return Finding("overload", f"There is no solution for this load. As it is raised, the solutions {end} at about "
                               f"{fraction:.2g} of {load}.",
                   "Reduce the load to below that fraction, or add what limits the response in reality.",
                   model.function(branch.solution, "last solution"))


def _ramped(model: Model, branch: Branch) -> str:
    """What the homotopy has scaled."""
    if model.vectors.any(branch.origin != 0):
        return "the way from the guess to the full load"
    return "the load" + " and the boundary values" * model.vectors.any(branch.solution[model.fields.fixed] != 0)


def _fraction_of_sources(model: Model, branch: Branch) -> tuple[float, str] | None:
    """The fraction of a source S that grows with u at its fold, which is the most of 1 - <F, d> / <S, d> along d."""
    if not (terms := list(growing_sources(model.linearization)) if model.linearization else []):
        return None
    source, way, fractions = model.part_of_residual(terms), (branch.solution - branch.origin) * model.fields.free, []
    reaches = np.geomspace(0.1, 100, 30)
    for t in *reaches, *-reaches:
        f, s = model.residual(branch.solution + (t - 1) * way), source()
        fractions.append(1 - np.float64(model.vectors.dot(f, way * (s != 0))) / model.vectors.dot(s, way))
    # A fraction that still rises at an end of the range belongs to no fold of this source.
    peak = int(np.argmax(np.nan_to_num(fractions, nan=-np.inf)))
    is_fold = 0 < peak % len(reaches) < len(reaches) - 1 and 0 < fractions[peak] < 1
    return (float(fractions[peak]), f"the source {model.text_of(terms[0][2]).removeprefix('-')}") if is_fold else None
