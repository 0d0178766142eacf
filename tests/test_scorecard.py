"""The scorecard's gate, on the committed table."""

import math

import pytest

from benchmarks.scorecard import catalogue, table, worker
from benchmarks.scorecard.gate import Gate
from benchmarks.scorecard.table import Counts, Outcome, Row
from firedrake_kacanov import KacanovSNES, UncheckedRootWarning
from firedrake_kacanov.backend import calls
from firedrake_kacanov.linear.presets import PRESETS

EXPECTED = table.read()
NAMES = list(catalogue.entries())
RESULTS = {name: row.result for name, row in EXPECTED.items()}
ROW = "benchmark/mu1"


def without(names):
    return [name for name in names if name != ROW]


def test_the_table_has_a_row_for_each_problem_and_each_preset():
    assert not Gate(EXPECTED, NAMES).objections(RESULTS)
    reached = {name for result in RESULTS.values() for name in result.linear_solver.split(" + ")}
    assert {preset.name for preset in PRESETS} <= reached


@pytest.mark.parametrize("count", Counts._fields)
def test_a_count_that_is_five_per_cent_worse_throughout_fails(count):
    worse = {name: result._replace(counts=result.counts._replace(**{count: 1.05 * getattr(result.counts, count)}))
             for name, result in RESULTS.items()}
    assert any(objection.startswith(f"{count}: 1.0") for objection in Gate(EXPECTED, NAMES).objections(worse))


def test_a_deleted_row_or_problem_fails_unless_it_is_named():
    rest = {name: RESULTS[name] for name in without(RESULTS)}
    assert Gate({name: EXPECTED[name] for name in rest}, NAMES).objections(RESULTS) == [
        f"{ROW}: in the catalogue, and not in the table"]
    assert Gate(EXPECTED, without(NAMES), updates=True).objections(rest) == [
        f"{ROW}: in the table, and not in the catalogue"]
    assert not Gate(EXPECTED, without(NAMES), updates=True, accepted=[ROW]).objections(rest)
    assert Gate(EXPECTED, NAMES).objections(RESULTS | {ROW: None})


@pytest.mark.parametrize("change", [
    *({"outcome": outcome} for outcome in Outcome if outcome is not Outcome.RIGHT), {"linear_solver": "Cholesky"},
    {"counts": RESULTS[ROW].counts._replace(steps=9)},
])
def test_a_loss_is_refused_unless_its_row_is_named_and_a_crash_always_is(change):
    results = RESULTS | {ROW: RESULTS[ROW]._replace(**change)}
    assert Gate(EXPECTED, NAMES, updates=True, accepted=["benchmark/mu2"]).objections(results)
    named = Gate(EXPECTED, NAMES, updates=True, accepted=["benchmark/mu[1]"]).objections(results)
    assert bool(named) == (change.get("outcome") in (Outcome.CRASH, Outcome.OUT_OF_TIME))


def test_a_target_that_was_met_must_still_be():
    result = RESULTS[ROW]
    slower = result._replace(counts=result.counts._replace(steps=result.counts.steps + 1))
    assert Gate(EXPECTED | {ROW: Row(result, result.counts.steps)}, NAMES).objections(RESULTS | {ROW: slower})


def test_updates_cannot_add_small_losses_up():
    before = RESULTS[ROW].counts
    result = RESULTS[ROW]._replace(counts=before._replace(steps=math.ceil(1.1 * before.steps), residuals=1))
    assert Gate(EXPECTED, NAMES, updates=True).recorded(ROW, result).counts == before._replace(residuals=1)
    assert Gate(EXPECTED, NAMES, updates=True, accepted=[ROW]).recorded(ROW, result) == result


@pytest.mark.parametrize("fault, outcome", [
    (lambda: None, Outcome.RIGHT), (lambda: 1 / 0, Outcome.CRASH),
    (lambda: calls.warn(UncheckedRootWarning()), Outcome.NEEDLESS_WARNING),
])
def test_a_run_sees_exceptions_warnings_and_the_winner(monkeypatch, fault, outcome):
    solve = KacanovSNES.solve
    monkeypatch.setattr(KacanovSNES, "solve", lambda *arguments: (fault(), solve(*arguments)))
    result = worker.run(worker.Job("lookalike/radiating bar"))
    assert result.outcome is outcome
    assert outcome is Outcome.CRASH or result.winner == RESULTS["lookalike/radiating bar"].winner
