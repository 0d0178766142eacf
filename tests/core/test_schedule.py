"""The order of the methods, and their turns, on NumPy problems."""

from itertools import groupby

import numpy as np
import pytest
from numpy_methods import iteration, monitor, point

from firedrake_kacanov.core.iterates import Move, advance
from firedrake_kacanov.core.monitor import Patience
from firedrake_kacanov.core.schedule import Method, Scheduler, Traits, Turn, default_schedule, listed_schedule
from firedrake_kacanov.options import STRATEGY_NAMES


def run(F, guess, methods, turns):
    """The last point, the turn that reached it, and each turn's method with its number of steps."""
    guess, names = point(F, guess), []
    scheduler = Scheduler(lambda turn: (methods[turn.method](guess), guess, monitor(guess)), lambda kept: kept,
                          lambda *_: None)

    def steps():
        for turn in turns:
            yield from scheduler.take(turn)

    running, last = steps(), guess
    while last.norm > 1e-10 and isinstance(move := advance(running, last), Move):
        last = move.point
        names.append(move.strategy)
    return last, scheduler.turn, [(name, len(list(group))) for name, group in groupby(names)]


def cubic(x):
    """Newton's method cycles from 0. The one real root is -1.769."""
    return x**3 - 2 * x + 2


METHODS = {
    Method.WATCHDOG: lambda guess: iteration(cubic, lambda x: cubic(x) / (3 * x**2 - 2), guess),
    Method.PSEUDO_TRANSIENT: lambda guess: iteration(cubic, lambda x: cubic(x) / (3 * x**2 + 3), guess),
    Method.BLEND: lambda guess: iteration(cubic, cubic, guess, delta=1e-3),
    Method.PICARD: lambda guess: iteration(cubic, lambda x: np.nan * x, guess),
}


def test_time_steps_are_the_first_fallback_and_start_from_the_guess():
    last, turn, turns = run(cubic, 0.0, METHODS, default_schedule(Traits(Method.WATCHDOG)))
    assert last.x == pytest.approx(np.roots([1, 0, -2, 2]).real.min()) and not turn.can_jump
    assert turns == [("watchdog", 9), *run(cubic, 0.0, METHODS, [Turn(Method.PSEUDO_TRANSIENT)])[2]]


def test_a_slow_first_method_pauses_for_the_scripts():
    _, _, [(_, newtons)] = run(cubic, -5.0, METHODS, [Turn(Method.WATCHDOG)])
    turns = run(cubic, -5.0, METHODS, default_schedule(Traits(Method.BLEND, has_rival=True)))[2]
    assert turns == [("blend", 3), ("watchdog", newtons)]


def test_a_method_is_resumed_only_if_it_has_paused_or_gets_more_patience():
    turns = [Turn(Method.BLEND, Patience(short=3)), Turn(Method.PICARD), Turn(Method.WATCHDOG, Patience(2)),
             Turn(Method.PICARD), Turn(Method.WATCHDOG, Patience(2)), Turn(Method.BLEND, Patience(short=6))]
    last, _, taken = run(cubic, 0.0, METHODS, turns)
    x = 0.0
    for _ in range(6):
        x -= 1e-3 * cubic(x)
    assert taken == [("blend", 3), ("watchdog", 3), ("blend", 3)] and last.x == pytest.approx(x)


@pytest.mark.parametrize("first", [Method.BLEND, Method.FLOW, Method.WATCHDOG])
def test_every_method_gets_a_turn_and_the_connected_ones_come_first(first):
    turns = default_schedule(Traits(first))
    assert {turn.method.value for turn in turns} == set(STRATEGY_NAMES)
    assert [turn.method for turn in turns if not turn.can_jump][:4] == [turn.method for turn in turns[:4]] == [
        first, first, Method.PSEUDO_TRANSIENT, Method.HOMOTOPY]
    assert [turn.crosses_poles for turn in turns] == sorted(turn.crosses_poles for turn in turns)


def test_the_users_list_holds_no_other_method():
    assert [turn.method for turn in listed_schedule([Method.PICARD, Method.FLOW])] == [Method.PICARD, Method.FLOW] * 3
