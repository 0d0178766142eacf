"""Two ranks give what one gives."""

import large_runs
import pytest
from helpers import results_of


@pytest.fixture(scope="module")
def results():
    return results_of(large_runs)


@pytest.mark.parametrize("name", [name for name in large_runs.CASES if "/" in name])
@pytest.mark.slow
def test_option_sets_give_the_direct_answer_on_one_and_two_ranks(results, name):
    serial, parallel = (result[name] for result in results)
    direct = results[0][name.split("/")[0] + "/lu"]
    assert [serial["norm"], parallel["norm"]] == pytest.approx([direct["norm"]] * 2, rel=1e-7)
    assert abs(serial["steps"] - parallel["steps"]) <= 2
    assert parallel["linear"] <= (50 if "stokes" in name else 15) * parallel["steps"]


@pytest.mark.parametrize("rule", ["taylor", "prediction_correction"])
@pytest.mark.slow
def test_two_ranks_take_the_same_steps_as_one(results, rule):
    serial, parallel = (result[f"diffusion/{rule}"]["delta"] for result in results)
    assert parallel == pytest.approx(serial, rel=1e-3)


@pytest.mark.parametrize("name, right", [
    ("contrast", 0.766023), ("ions", 2.466306), ("pseudo_transient", -0.391724), ("homotopy", -0.391724),
])
@pytest.mark.slow
def test_stopping_and_recovery_hold_on_two_ranks(results, name, right):
    assert [result[name] for result in results] == pytest.approx([right] * 2, abs=1e-6)


@pytest.mark.slow
def test_errors_are_raised_on_every_rank(results):
    assert results[1]["errors"] == [["ConvergenceError", "ValueError"]] * 2
