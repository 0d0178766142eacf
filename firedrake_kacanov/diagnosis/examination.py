"""The evidence that one solve gathers, and the tests of the model that it calls for."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import TypeVar

import numpy as np

from firedrake_kacanov.core.bounds import Bounds
from firedrake_kacanov.core.failure import POLE, Failure, Status
from firedrake_kacanov.core.iterates import Point, Stage
from firedrake_kacanov.diagnosis import capacity, emptiness, free_modes, jumps, not_finite, outside_laws, overload
from firedrake_kacanov.diagnosis.finding import Finding
from firedrake_kacanov.diagnosis.model import Model
from firedrake_kacanov.diagnosis.overload import LoadPath
from firedrake_kacanov.diagnosis.survey import Bounded, Survey
from firedrake_kacanov.forms.operator import Operator

T = TypeVar("T")


class Examination:
    """Every test is collective, leaves the state as it was, and finds nothing if it cannot be carried out."""

    def __init__(self, model: Model, guess: np.ndarray, bounds: Bounds | None, form: Operator) -> None:
        self._model, self._bounds, self._form = model, bounds, form
        self._crosses_a_pole = form.poles.nears_a_pole if form.poles else lambda start, end: False
        self.guess = self._furthest = guess
        #: The iterate with the least residual.
        self.best: Point | None = None
        #: The errors that have kept a test from being carried out.
        self.obstacles: list[str] = []
        #: What was wrong with the last root, if a finding says so.
        self.against_root: list[Finding] = []
        self._branch: LoadPath | None = None
        self._recent: deque[np.ndarray] = deque(maxlen=jumps.JUMPS.window)
        self._jump: list[Finding] = []
        self._reach = 0.0

    def note(self, point: Point, stage: Stage | None) -> None:
        """Take an iterate, and the last solved stage if a homotopy led to it. Progress is no evidence of a fault."""
        if stage:
            self._branch = self._branch or LoadPath(self._model, stage.x if not stage.tau else self.guess)
            self._branch.note(stage.tau, stage.x)
        if not self.best or point.norm < self.best.norm / 2:
            self._recent.clear()
        else:
            self._recent.append(point.x)
            if (reach := self._model.vectors.norm(point.x)) > self._reach:
                self._furthest, self._reach = point.x, reach
        if not self.best or point.norm <= self.best.norm:
            self.best = point

    def note_end_of_branch(self, status: Status) -> None:
        if branch := self._branch:
            branch.is_over, branch.is_lost = True, status is Status.BRANCH_ENDED
            branch.has_levelled |= status is Status.DRIFTED

    def bad_data(self) -> list[Finding]:
        return self._found(lambda: not_finite.in_data(self._model, self.guess))

    def bad_operation(self, x: np.ndarray, state: str) -> list[Finding]:
        return self._found(lambda: not_finite.in_operations(self._model, x, state))

    def structure(self, is_singular: bool = False) -> list[Finding]:
        """What leaves no solution at any state and, if the linear solve ``is_singular``, what leaves many."""
        def faults() -> Iterator[Finding]:
            if (survey := Survey.near(self._model, self.guess, self._bounded(), self._furthest)) is None:
                return
            yield from emptiness.empty_rows(survey, is_singular)
            yield from emptiness.unused_unknowns(survey)
            modes = free_modes.free_modes(survey, self._furthest)
            yield from free_modes.describe(survey, modes, with_harmless=is_singular and not self._model.has_nullspace)

        if not self._model.is_whole:
            return []
        return (self._found(faults)
                or self._found(lambda: capacity.exceeded_capacities(self._model, self._bounded().any))
                or self._found(lambda: self._sign_changes(self._model.with_boundary_values(self.guess), False)))

    def overload(self) -> list[Finding]:
        def faults() -> Iterator[Finding]:
            branch = self._branch
            if branch and branch.has_ended and self._is_never_balanced(branch):
                yield overload.describe(self._model, branch, self._crosses_a_pole)

        return self._found(faults)

    def outside_the_laws(self, root: np.ndarray, start: np.ndarray | None) -> Failure | None:
        """Why ``root`` is no solution: an inverted cell, a pole on the way from ``start``, or a negative law."""
        if self._form.poles and self._form.poles.inverts_a_cell(root):
            describe = partial(outside_laws.inverted_root, self._model, root)
        elif start is not None and self._crosses_a_pole(start, root):
            describe = partial(outside_laws.root_across_a_pole, self._model, start, root)
        else:
            self.against_root = self._found(lambda: self._sign_changes(root, is_root=True)) if self._has_laws else []
            return outside_laws.NEGATIVE_ROOT if self.against_root else None
        return next(iter(self._found(lambda: [describe()])), POLE)

    def cycles(self) -> bool:
        """Whether the last iterates go back and forth across a jump."""
        best = self.best.x if self.best else self.guess
        found = self._found(lambda: jumps.cycled_jumps(self._model, self._recent, best))
        self._jump = self._jump or found
        return bool(found)

    def jump(self) -> list[Finding]:
        """The first that any iterates have cycled across."""
        return self._jump if self._jump or self.cycles() else []

    @property
    def _has_laws(self) -> bool:
        return bool(self._form.linearization and self._form.linearization.unsigned_laws)

    def _sign_changes(self, x: np.ndarray, is_root: bool) -> Iterator[Finding]:
        """Of any other state than a root, only the boundary values are known to be the solution's."""
        self._model.set_state(x)
        conductivities = self._form.conductivities
        if conductivities and (change := conductivities.sign_change(~self._model.fields.free | is_root, is_root)):
            yield outside_laws.negative_coefficient(self._model, change)

    def _bounded(self) -> Bounded:
        box = self._bounds and self._bounds.box
        return Bounded(np.isfinite(box.lower), np.isfinite(box.upper)) if box else Bounded()

    def _is_never_balanced(self, branch: LoadPath) -> bool:
        """A bound can balance a load that F cannot."""
        is_free = self._model.is_whole and not self._model.vectors.any(self._bounded().any)
        return is_free and ((branch.has_levelled and not branch.has_turned) or overload.keeps_its_sign(
            self._model, branch.origin, branch.solution, self._crosses_a_pole))

    def _found(self, test: Callable[[], Iterable[T]]) -> list[T]:
        found: list[T] = []
        try:
            with self._model.keeping_state():
                found.extend(test())
        except Exception as error:
            self.obstacles.append(type(error).__name__)
        return found
