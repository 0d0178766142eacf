"""One problem of the scorecard, with its right answer."""

from collections.abc import Callable
from typing import Any, NamedTuple

from benchmarks.problems.problem import Case, Problem
from benchmarks.scorecard.answers import Fault, Solution, Sound
from benchmarks.scorecard.truth import reference_solution


class Entry(NamedTuple):
    name: str
    build: Callable[[], Case]
    answer: Sound | Fault
    #: The most steps that the problem ought to take, whatever Newton's method does.
    most_steps: int | None = None
    #: The same problem without its random units, which suits a stock solver best.
    build_for_peers: Callable[[], Case] | None = None
    #: Whether Picard's method can be run on it.
    has_frozen_form: bool = False
    #: Whether CI runs it.
    is_sampled: bool = True


def plain(name: str, pose: Callable[[], Problem], **rest: Any) -> Entry:
    """One solve of a problem that has a frozen form, judged by its ``reference_solution``."""
    return Entry(name, lambda: Case(pose()), Solution(name, lambda: reference_solution(pose())), has_frozen_form=True,
                 **rest)
