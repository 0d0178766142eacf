"""F at states of every size, to learn what no state can change.

One state, or its Jacobian, would not do: a degenerate law vanishes at rest, and a contact acts only once it closes.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import islice, product
from typing import NamedTuple

import numpy as np

from firedrake_kacanov.diagnosis.model import Model


@dataclass(frozen=True)
class SurveyStates:
    """The changes of the guess, over each field's size. A field that is zero has the size one."""

    #: The roughness of the first state: the first of these at which F is finite.
    roughness: tuple[float, ...] = (1e-2, 1e-6, 1e-12)
    #: The far ones are this far from it, each way. A guess may be next to zero, as one moved off a singularity is.
    reaches: tuple[float, ...] = (1.0, 1e3, 1e9, 1e24, 1e48, 1e72)


SURVEY = SurveyStates()


class Bounded(NamedTuple):
    """The entries that have a lower bound, and those that have an upper one."""

    lower: np.ndarray = np.zeros(1, dtype=bool)
    upper: np.ndarray = np.zeros(1, dtype=bool)

    @property
    def any(self) -> np.ndarray:
        return self.lower | self.upper


class Responses(NamedTuple):
    """What some states have shown."""

    #: The rows of F that any state has changed.
    changed: np.ndarray
    #: The rows that any state has brought to zero, or beyond.
    crossed: np.ndarray
    #: ``Survey.work`` at each state where that is finite.
    works: list[np.ndarray]


class Survey:
    """``centre`` is a rough state near the guess, and ``f`` its residual."""

    centre: np.ndarray
    f: np.ndarray

    def __init__(self, model: Model, guess: np.ndarray, bounded: Bounded, iterate: np.ndarray) -> None:
        self._iterate = iterate
        self.model, self.guess, self.bounded = model, model.with_boundary_values(guess), bounded
        sizes = model.vectors.largest(self.guess, model.fields.slices)
        self.sizes = model.fields.spread(np.where(sizes, sizes, 1))
        self._random, self.roughness = np.random.default_rng([0, model.vectors.rank]), 0.0
        self._responses: dict[tuple[bool, tuple[int, ...] | None], Responses] = {}

    @classmethod
    def near(cls, model: Model, guess: np.ndarray, bounded: Bounded, iterate: np.ndarray) -> "Survey | None":
        """A survey around ``guess``; None if F is finite nowhere near it."""
        survey = cls(model, guess, bounded, iterate)
        for survey.roughness in SURVEY.roughness:
            survey.centre = survey.guess + survey.roughness * np.abs(survey._noise())
            survey.f = model.residual(survey.centre)
            if not model.vectors.any(~np.isfinite(survey.f)):
                return survey
        return None

    def responses(self, is_far: bool, numbers: tuple[int, ...] | None = None) -> Responses:
        """To changes of these fields, or of all. A few small ones clear most models; the far ones have every size."""
        numbers = numbers if len(self.model.fields.slices) > 1 else None
        if (key := (is_far, numbers)) not in self._responses:
            fields = self.model.fields
            mask = fields.free if numbers is None else np.any([fields.mask(number) for number in numbers], axis=0)
            count = sum(numbers is None or motion.field in numbers for motion in self.model.motions) + 1
            none = np.zeros_like(mask)
            changed, crossed, works = self.responses(False, numbers) if is_far else Responses(none, none, [])
            for change in self._far_changes() if is_far else islice(self._near_changes(), max(count, 2)):
                # A NaN counts as no change, as 0 * Inf is one.
                f = self.model.residual(self.centre + change * mask)
                changed, crossed = changed | (np.isfinite(f) & (f != self.f)), crossed | (f * self.f <= 0)
                works = [*works, work] if np.isfinite(work := self.work(f)).all() else works
            self._responses[key] = Responses(changed, crossed, works)
        return self._responses[key]

    def rows_that_respond(self, residual: Callable[[np.ndarray], np.ndarray], mask: np.ndarray) -> np.ndarray:
        """The rows that a small change of these entries changes."""
        return residual(self.centre) != residual(self.centre + next(self._near_changes()) * mask)

    def responds_to(self, change: np.ndarray) -> bool:
        """Whether F changes at all along ``change``, at any distance."""
        return any(self.model.vectors.any(self.model.residual(self.centre + sign * reach * change) != self.f)
                   for reach, sign in product(SURVEY.reaches, (1, -1)))

    @cached_property
    def motions(self) -> np.ndarray:
        """A row for each constant and rigid motion, which is zero in the fixed entries."""
        fields = self.model.fields
        rows = np.zeros((len(self.model.motions), len(fields.free)))
        for row, motion in zip(rows, self.model.motions, strict=True):
            row[fields.slices[motion.field]] = motion.entries
        return rows * fields.free

    def work(self, f: np.ndarray) -> np.ndarray:
        """Two rows: <f, z> for each motion z, and the sum of that product's absolute terms."""
        return self.model.vectors.sum([*self.motions @ f, *np.abs(self.motions) @ np.abs(f)]).reshape(2, -1)

    def _near_changes(self) -> Iterator[np.ndarray]:
        # The motions' weights are the same on all ranks.
        random = np.random.default_rng(0)
        while True:
            yield self.roughness * (np.abs(self._noise()) + self._motion(random, 0))

    def _far_changes(self) -> Iterator[np.ndarray]:
        random = np.random.default_rng(1)
        for reach, sign in product(SURVEY.reaches, (1, -1)):
            yield sign * reach * np.abs(self._noise())
            yield sign * reach * self._motion(random, 0)
            if len(self.motions) > 1:
                yield reach * self._motion(random, -1)
        # In some units the centre is itself far out, where a term underflows or swamps the rest.
        yield self._iterate - self.centre
        for roughness in SURVEY.roughness[1:]:
            yield self.guess + roughness * np.abs(self._noise()) - self.centre

    def _motion(self, random: np.random.Generator, least_weight: float) -> np.ndarray:
        return self.sizes * (random.uniform(least_weight, 1, len(self.motions)) @ self.motions)

    def _noise(self) -> np.ndarray:
        return self.sizes * self._random.uniform(-1, 1, len(self.sizes))
