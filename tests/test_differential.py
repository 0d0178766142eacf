"""Random operators, measures, rules and elements, against Newton's method and ``assemble``."""

import differential
import pytest
from helpers import results_of


@pytest.fixture(scope="module")
def results():
    return results_of(differential)


@pytest.mark.parametrize("seed", differential.SEEDS)
@pytest.mark.weekly
def test_we_agree_with_newton_and_report_the_norm_of_the_users_residual(results, seed):
    serial, parallel = (result[seed] for result in results)
    for result in serial, parallel:
        assert result["difference"] <= 1e-6 * result["size"]
        assert result["reported"] == pytest.approx(result["assembled"], rel=1e-12, abs=0)
    assert parallel["size"] == pytest.approx(serial["size"], rel=1e-2) and serial["size"] > 0
