"""The monitor and the history give each decision, with its reason."""

import re

import pytest
from helpers import KACANOV, damped, quasilinear, solved

from benchmarks.problems import charges, gradient_laws, phase_fields, porous_media
from firedrake_kacanov import history, option_sets


def events_of(problem, options=None):
    solver = problem.solver(KACANOV | (options or {}))
    solver.solve()
    return "\n".join(f"{event.kind}: {event.message}" for event in history(solver).events)


@pytest.mark.parametrize("problem, options, patterns", [
    (porous_media.wetting_front, {"snes_kacanov_strategies": "newton,picard"},
     ["strategy: newton from the guess: diverged\nstrategy: picard from"]),
    (lambda: gradient_laws.benchmark("p1.5", 32), {},
     [r"preconditioner: kept, as the diagonal has drifted by 0\.", "preconditioner: dropped, as",
      r"linear: \d+ iterations for rtol .*, with the old", "operator: has the primal-dual tangent"]),
    (charges.ions, {}, [r"convergence: withheld, as .* in field \d \(.*\) is .* times the allowed"]),
    (gradient_laws.contrast, option_sets.GAMG, ["tolerance: .*, as "]),
    (lambda: phase_fields.kink(128, 3e-3), {},
     ["rejected: may leave the valley", "blend from the guess: may leave the valley\nstrategy: pseudo_transient from"]),
], ids=["strategy", "factors", "withheld", "tolerance", "rejected"])
def test_a_decision_is_recorded(eager_secant, problem, options, patterns):
    events = events_of(problem(), options)
    assert [pattern for pattern in patterns if not re.search(pattern, events)] == [], events


@pytest.mark.parametrize("options", [KACANOV, damped("taylor")])
def test_the_monitor_prints_the_historys_events_before_their_step(options, capfd):
    steps = history(solved(*quasilinear(), options | {"snes_kacanov_monitor": None}))
    expected = []
    for number in range(1, len(steps) + 1):
        expected += [f"Kacanov step {number}, {kind}: {text}" for step, kind, text in steps.events if step == number]
        expected.append(f"Kacanov step {number}")
    printed = [re.sub(r"(Kacanov step \d+):.*", r"\1", line.strip()) for line in capfd.readouterr().out.splitlines()]
    assert printed == expected and len(steps.events) >= len(steps)


def test_nothing_is_printed_unasked(capfd):
    assert history(solved(*quasilinear(), KACANOV)).events and not capfd.readouterr().out
