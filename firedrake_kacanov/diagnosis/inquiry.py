"""The evidence that one solve gathers, and the tests of the model that it calls for."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from firedrake_kacanov.adapter.diagnosis.model import Model
from firedrake_kacanov.diagnosis import emptiness, free_modes, jumps, not_finite, overload
from firedrake_kacanov.diagnosis.finding import Finding
from firedrake_kacanov.diagnosis.overload import Branch
from firedrake_kacanov.diagnosis.survey import Bounded, Survey

T = TypeVar("T")


@dataclass(frozen=True)
class Doubt:
    """When a solve looks for a fault in the model."""

    #: After this many idle steps, and again each time that their number has doubled.
    idle_steps: int = 8
    #: A step is idle unless the residual falls to this share of its lowest value.
    new_low: float = 0.7


DOUBT = Doubt()


class Inquiry:
    """Every test is collective, leaves the state as it was, and finds nothing if it cannot be carried out."""

    def __init__(self, model: Model, guess: np.ndarray, bounded: Callable[[], Bounded],
                 crosses_a_pole: Callable[[np.ndarray, np.ndarray], bool]) -> None:
        self._model, self._bounded, self._crosses_a_pole = model, bounded, crosses_a_pole
        self.guess = self._best = self._furthest = guess
        #: The solutions that a homotopy has found.
        self.branch: Branch | None = None
        #: The errors that have kept a test from being carried out.
        self.obstacles: list[str] = []
        self._recent: deque[np.ndarray] = deque(maxlen=jumps.JUMPS.window)
        self._least = self._low = np.inf
        self._reach, self._idle_steps, self._patience = 0.0, 0, DOUBT.idle_steps

    def note(self, x: np.ndarray, norm: float) -> None:
        """Take an iterate and its residual's norm. One that makes progress is no evidence."""
        if norm < self._least:
            self._best, self._least = x, norm
        if norm < DOUBT.new_low * self._low:
            self._low, self._idle_steps = norm, 0
            self._recent.clear()
            return
        self._idle_steps += 1
        self._recent.append(x)
        if (reach := self._model.vectors.norm(x)) > self._reach:
            self._furthest, self._reach = x, reach

    def becomes_due(self) -> bool:
        """Whether the steps have been idle for long enough to test the model, or to test it again."""
        is_due = self._idle_steps >= self._patience
        self._patience *= 1 + is_due
        return is_due

    def follow(self, origin: np.ndarray) -> Branch:
        self.branch = Branch(self._model, origin)
        return self.branch

    def bad_data(self) -> list[Finding]:
        return self._found(lambda: not_finite.in_data(self._model, self.guess))

    def bad_operation(self, x: np.ndarray, state: str) -> list[Finding]:
        return self._found(lambda: not_finite.in_operations(self._model, x, state))

    def structure(self, is_singular: bool = False) -> list[Finding]:
        """What leaves no solution at any state and, if the linear solve ``is_singular``, what leaves many."""
        def faults() -> Iterator[Finding]:
            if (survey := Survey.near(self._model, self.guess, self._bounded())) is None:
                return
            yield from emptiness.empty_rows(survey, is_singular)
            yield from emptiness.unused_unknowns(survey)
            modes = free_modes.free_modes(survey, self._furthest)
            yield from free_modes.describe(survey, modes, with_harmless=is_singular and not self._model.has_nullspace)

        return self._found(faults) if self._model.is_whole else []

    def may_be_overloaded(self) -> bool:
        ends = self._best, *list(self._recent)[-1:]
        return any(self._found(lambda: [self._never_pushes_back(self.guess, end) for end in ends]))

    def overload(self) -> list[Finding]:
        def faults() -> Iterator[Finding]:
            if (branch := self.branch) and branch.has_ended and self._never_pushes_back(branch.origin, branch.solution):
                yield overload.describe(self._model, branch)

        return self._found(faults)

    def may_cycle(self) -> bool:
        return any(self._found(lambda: [jumps.last_jump(self._model, self._recent, self._best) is not None]))

    def cycle(self) -> list[Finding]:
        return self._found(lambda: jumps.cycled_jumps(self._model, self._recent, self._best))

    def _never_pushes_back(self, origin: np.ndarray, end: np.ndarray) -> bool:
        """A bound pushes back where F does not."""
        is_free = self._model.is_whole and not self._model.vectors.any(self._bounded().any)
        return is_free and overload.never_pushes_back(self._model, origin, end, self._crosses_a_pole)

    def _found(self, test: Callable[[], Iterable[T]]) -> list[T]:
        found: list[T] = []
        try:
            with self._model.keeping_state():
                found.extend(test())
        except Exception as error:
            self.obstacles.append(type(error).__name__)
        return found
