"""The step rules on scalar energies, where every branch can be worked by hand."""

import math

import numpy as np
import pytest

from firedrake_kacanov.core.line import Line
from firedrake_kacanov.linear.policy import forcing_term
from firedrake_kacanov.methods.tangent import BlendWeight, Floor
from firedrake_kacanov.search.damping import Acceptance, PredictionCorrection, paper_decay, taylor_step, unit_free_decay
from firedrake_kacanov.search.exact import exact_step, runs_away
from firedrake_kacanov.search.safeguards import ResidualSafeguard


def parabola(minimum):
    """The decay is t - t^2 / (2 minimum), which passes the unit-free test up to 1.8 minimum."""
    return Line(lambda t: 1 - t / minimum, 1.0)


def acceptance(delta_min=1e-3, delta_max=1e3):
    return Acceptance(unit_free_decay(0.1, 1.0), delta_min, delta_max, sigma=0.9)


@pytest.mark.parametrize("slope, decay", [
    (math.cos, math.sin(1)),
    (lambda t: 1 - (t / 0.9) ** 20, 1 - 0.9**-20 / 21),
    (lambda t: 1.1 * math.exp(-200 * t) - 0.1, 1.1 / 200 - 0.1),
])
def test_decay_is_decided_correctly_on_either_side_of_its_value(slope, decay):
    assert Line(slope, 1.0).decays_by(decay - 1e-3, 1.0)
    assert not Line(slope, 1.0).decays_by(decay + 1e-3, 1.0)


def test_a_point_outside_the_domain_never_passes():
    assert not Line(lambda t: math.inf, 1.0).decays_by(0.0, 1.0)


def test_paper_test_uses_the_smaller_constant():
    assert paper_decay(0.1, 2.0, 6.0, norm_squared=5.0)(3.0) == pytest.approx(0.1 * 2 * 9 * 5)


@pytest.mark.parametrize("minimum, curvature, bounds, expected", [
    pytest.param(2, 0.5, {}, 2, id="model is exact"),
    pytest.param(1, 1 / 2.1, {}, 2.1 * 0.9**2, id="backtracks"),
    pytest.param(1, 1e6, {"delta_min": 0.25}, 0.25, id="raised to delta_min"),
    pytest.param(9, 1 / 9, {"delta_max": 3}, 3, id="cut to delta_max"),
    pytest.param(0.499, 1, {"delta_min": 0.89}, 0.89, id="backtracks onto delta_min"),
    pytest.param(0.1, 1, {"delta_min": 0.5}, None, id="fails at delta_min"),
    pytest.param(1, -1, {}, 1, id="negative curvature"),
    pytest.param(1, math.nan, {}, 1, id="undefined curvature"),
])
def test_taylor(minimum, curvature, bounds, expected):
    assert taylor_step(parabola(minimum), curvature, acceptance(**bounds)) == pytest.approx(expected)


@pytest.mark.parametrize("exponent, minimum, bounds, delta, next_exponent", [
    pytest.param(-1, 2, {}, 1 / 0.9, -1, id="longer is better"),
    pytest.param(-1, 1, {}, 1, 1, id="longer is worse"),
    pytest.param(1, 0.7, {}, 0.9, 1, id="shorter is better"),
    pytest.param(1, 2, {}, 1, -1, id="shorter is worse"),
    pytest.param(-1, 0.4, {}, 0.9**4, 1, id="prediction fails"),
    pytest.param(1, 2, {"delta_min": 0.95}, 1 / 0.9, -1, id="turns at delta_min"),
    pytest.param(-1, 0.4, {"delta_min": 0.7}, 0.7, 1, id="corrected onto delta_min"),
    pytest.param(-1, 0.1, {"delta_min": 0.5}, None, 1, id="fails at delta_min"),
    pytest.param(-1, 2, {"delta_max": 1}, 1, 1, id="turns at delta_max"),
])
def test_prediction_correction(exponent, minimum, bounds, delta, next_exponent):
    rule = PredictionCorrection(1.0)
    rule.exponent = exponent
    assert rule.step(parabola(minimum), acceptance(**bounds)) == pytest.approx(delta)
    assert rule.exponent == next_exponent


def test_prediction_correction_leaves_a_lower_energy_that_fails_the_test():
    rule = PredictionCorrection(1.0)
    rule.exponent = 1
    strict = Acceptance(paper_decay(0.5, 1.6, 9.0, 1.0), 1e-3, 1e3, 0.9)
    # The decays are 0.6975 at 0.9 and 0.75 at 1, against 0.648 and 0.8.
    assert rule.step(parabola(2), strict) == pytest.approx(0.9)
    assert rule.exponent == 1


@pytest.mark.parametrize("seed", range(40))
def test_exact_step_finds_the_root_of_a_power_law_at_any_scale(seed):
    rng = np.random.default_rng(seed)
    root, power = 10 ** rng.uniform(-40, 40), 10 ** rng.uniform(-1, 1.3)

    def slope(t):
        with np.errstate(over="ignore"):
            return float(1 - np.float64(t / root) ** power)

    line = Line(slope, 1.0)
    assert abs(slope(exact_step(line, 1e-250, 1e250, 1e-3))) <= 1e-3
    assert line.trials < 30


def test_exact_step_does_not_stop_where_the_slope_is_small_but_the_energy_has_risen():
    def decay(t):
        return 1.05 * (1 - math.exp(-500 * t)) / 500 - 0.05 * t

    assert decay(1.0) < 0
    assert decay(exact_step(Line(lambda t: 1.05 * math.exp(-500 * t) - 0.05, 1.0), 1e-9, 1e9, 0.1)) > 0


def test_exact_step_goes_on_through_a_long_tail():
    assert exact_step(Line(lambda t: (1 - t / 19) ** 19, 1.0), 1e-9, 1e9, 0.1) > 9


def test_exact_step_stays_inside_the_domain_and_stops_at_a_jump():
    assert 0.005 <= exact_step(Line(lambda t: 1.0 if t < 0.01 else math.nan, 1.0), 1e-9, 1e9, 0.1) < 0.01
    assert exact_step(Line(lambda t: 1.0 if t < 3 else -1.0, 1.0), 1e-9, 1e9, 0.1) == pytest.approx(3, rel=0.01)


@pytest.mark.parametrize("slope", [lambda t: -1.0, lambda t: math.nan])
def test_exact_step_gives_up(slope):
    assert exact_step(Line(slope, 1.0), 1e-250, 1e250, 0.1) is None


def test_an_unbounded_energy_is_noticed():
    line = Line(lambda t: 1 + t, 1.0)
    assert runs_away(line, exact_step(line, 1e-250, 1e250, 0.1))
    assert not runs_away(parabola(50), 50)


def test_trust_is_earned_lost_and_regained():
    trust, blends = BlendWeight(warm=False), []
    for delta in (1, 0.1, 0.1, 0.5, 1, 1, 1):
        blends.append(trust.blend)
        trust.update(delta, contraction=0.9)
    assert blends == pytest.approx([0, 1, 0.9, 0.7, 0.7, 0.925, 0.98125])
    assert trust.blend == 1
    assert trust.retreat() and trust.blend == 0 and not trust.retreat()


def test_short_steps_with_the_frozen_operator_do_not_keep_the_derivative_out():
    trust, blends = BlendWeight(warm=True), []
    for _ in range(6):
        blends.append(trust.blend)
        trust.update(0.2, contraction=0.75)
    assert blends == pytest.approx([1, 0.9, 0.7, 0.1, 0, 1])


def test_floor_is_relaxed_away():
    floor = Floor()
    floor.update(1e-6)
    assert floor.weight > 0
    for _ in range(20):
        floor.update(1.0)
    assert floor.weight == 0


def test_safeguard_bounds_the_residual_however_it_is_pushed():
    safeguard, norm = ResidualSafeguard(), 1.0
    for _ in range(2000):
        safeguard.note(norm)
        norm *= 1 + 1e3 * (safeguard.limit(1.0, lambda t, norm=norm: norm * (1 + 1e3 * t), 1e-250) or 0)
    assert norm <= math.prod(1 + 100 / k**3 for k in range(1, 2001))


def test_forcing_follows_progress_and_does_not_oversolve():
    assert forcing_term(0.9, 1e-8, 1, loosest=0.3) == 0.3
    assert forcing_term(1e-2, 1e-8, 1, loosest=0.3) == pytest.approx(5e-5)
    assert forcing_term(1e-2, 0.1, 1, loosest=0.3) == pytest.approx(0.05)
    assert forcing_term(1e-2, 0.2, 1, loosest=0.01) == pytest.approx(0.06)
