"""Give up once the model is shown to have no solution.

When the steps have been idle for a while, the model is tested. A fault in its structure ends the solve at once. An
overload or a jump is at first only suspected: the strategies that would show it, or else solve the problem, get a turn.
With no finding, the steps go on as if they had not paused.
"""

from collections.abc import Callable, Generator
from dataclasses import dataclass

from firedrake_kacanov.diagnosis import failure
from firedrake_kacanov.diagnosis.finding import Finding
from firedrake_kacanov.diagnosis.inquiry import Inquiry
from firedrake_kacanov.diagnosis.log import Log
from firedrake_kacanov.iterates.moves import Move, Steps, advance
from firedrake_kacanov.iterates.residual import Point
from firedrake_kacanov.search.lines import Lines

#: A brief turn of the named strategy from the guess, which ends early once the condition holds.
Turn = Callable[[str, Callable[[], bool]], Generator[Move, Point, None]]


@dataclass(frozen=True)
class Trials:
    """What must fail before a jump or a load is blamed."""

    #: For a jump, these strategies, beside the script's.
    across_jumps: tuple[str, ...] = ("picard", "newton", "pseudo_transient")
    #: The steps that each of them gets.
    most_steps: int = 10


TRIALS = Trials()


@dataclass(frozen=True, eq=False)
class Verdict:
    """``script`` names the strategies that the user's script would have run."""

    inquiry: Inquiry
    #: None if no other strategy may run.
    turn: Turn | None
    script: tuple[str, ...]
    lines: Lines
    log: Log

    def watching(self, steps: Steps, point: Point) -> Steps:
        while isinstance(move := advance(steps, point), Move):
            point = yield move
            if self.inquiry.becomes_due():
                with self.log.pausing_turn():
                    if findings := (yield from self._findings()):
                        return failure.no_solution(findings)
                point = self.lines.residual.at(point.x)
        return move

    def _findings(self) -> Generator[Move, Point, list[Finding]]:
        inquiry = self.inquiry
        if (findings := inquiry.structure()) or not self.turn:
            return findings or inquiry.overload()
        if not (findings := inquiry.overload()) and inquiry.may_cycle():
            cycle = inquiry.cycle()
            for name in self._untried(*self.script, *TRIALS.across_jumps):
                yield from self.turn(name, self._after(TRIALS.most_steps))
                cycle = inquiry.cycle() or cycle
            return cycle
        if not findings and inquiry.may_be_overloaded():
            for name in self._untried(*self.script, "homotopy"):
                yield from self.turn(name, lambda: bool(inquiry.overload()))
        if (findings := findings or inquiry.overload()) and self.lines.has_met_a_pole:
            # The finding holds only on this side, and the script's steps may have led to the other.
            self.lines.allow_crossing()
            for name in self.script:
                yield from self.turn(name, self._after(TRIALS.most_steps))
        return findings

    def _after(self, count: int) -> Callable[[], bool]:
        last = len(steps := self.log.record.steps) + count
        return lambda: len(steps) >= last

    def _untried(self, *names: str) -> list[str]:
        return [name for name in dict.fromkeys(names) if all(step.strategy != name for step in self.log.record.steps)]
