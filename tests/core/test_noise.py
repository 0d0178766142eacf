"""The noise of F and the backward error, on NumPy problems whose errors are known."""

import numpy as np
import pytest
from petsc4py import PETSc

from firedrake_kacanov.convergence.backward_error import backward_excess
from firedrake_kacanov.convergence.zero_fields import with_zero_fields
from firedrake_kacanov.core.noise import Noise
from firedrake_kacanov.core.residual import Residual
from firedrake_kacanov.core.scaling import Scaling
from firedrake_kacanov.core.vectors import Vectors

SIZE = 200
RANDOM = np.random.default_rng(0).uniform(1, 2, (2, SIZE))


def residual_of(F):
    def evaluate(snes, x, f):
        f.array_w[:] = F(x.array_r)

    snes = PETSc.SNES().create(PETSc.COMM_SELF)
    snes.setFunction(evaluate, like := PETSc.Vec().createSeq(SIZE))
    vectors = Vectors(like)
    return Residual(snes, vectors, Scaling(vectors), has_callbacks=False)


def noise_at(F, slope, x):
    """For a diagonal F', after a Newton step that gained nothing."""
    residual = residual_of(F)
    noise = Noise(residual, lambda d: slope(x) * d, lambda a, b: (slope(b) - slope(a)) * (b - a))
    return noise.reached(residual.at(x), F(x) / slope(x), is_stalled=True)


@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e12])
@pytest.mark.parametrize("row_orders", [0, 20])
@pytest.mark.parametrize("error, passes", [(1e-9, True), (1e-5, False)])
def test_one_wrong_entry_is_found_in_any_units(unit, row_orders, error, passes):
    root, rows = unit * RANDOM[0], np.logspace(0, row_orders, SIZE)
    residual, x = residual_of(lambda x: rows * (x**3 - root**3)), root.copy()
    x[0] *= 1 + error
    assert (backward_excess(residual, residual.at(x), 1e-6).ratio <= 1) == passes


@pytest.mark.parametrize("seed", range(5))
def test_a_pass_implies_the_bound_of_oettli_and_prager(seed):
    generator, outcomes = np.random.default_rng(seed), set()
    matrix = generator.normal(size=(SIZE, SIZE)) * np.logspace(0, 8, SIZE)[:, None]
    residual = residual_of(lambda x: matrix @ (x - RANDOM[0]))
    for error in np.logspace(-10, -3, 15):
        point = residual.at(RANDOM[0] + error * generator.normal(size=SIZE))
        outcomes.add(passes := bool(backward_excess(residual, point, 1e-6).ratio <= 1))
        assert not passes or (np.abs(point.f) <= 1e-6 * point.x.max() * np.abs(matrix).sum(axis=1)).all()
    assert outcomes == {True, False}


@pytest.mark.parametrize("offset, size", [(0.0, 1.0), (1e3, 1.0), (1.0, 1e-12), (1.0, 1e-17)],
                         ids=["last digits", "cancellation", "small", "zero"])
def test_the_noise_of_a_sum_is_its_last_digit(offset, size):
    root = size * RANDOM[0]
    x = root * (1 + 2e-16)
    found = noise_at(lambda x: ((offset + x) - offset) - root, np.ones_like, x)
    assert np.median(found.level) == pytest.approx(np.spacing(offset + size) / 3, rel=0.7, abs=0)


@pytest.mark.parametrize("F, slope, x", [
    (lambda x: x - RANDOM[0], np.ones_like, RANDOM[0] * (1 + 1e-12)),
    (lambda x: np.exp(30 * x) - 1, lambda x: 30 * np.exp(30 * x), RANDOM[0]),
    (lambda x: np.sin(1e12 * x) + 1.5, lambda x: 1e12 * np.cos(1e12 * x), 1e-10 * RANDOM[0]),
    (lambda x: np.cbrt(x), lambda x: np.abs(x) ** (-2 / 3) / 3, 1e-20 * RANDOM[0]),
    (lambda x: x + np.where(x > 1, -0.5, -1.5), np.ones_like, np.full(SIZE, 1 - 1e-13)),
], ids=["nearly solved", "steep", "wavy", "cusp", "jump"])
def test_a_residual_that_is_not_rounding_is_not_noise(F, slope, x):
    assert noise_at(F, slope, x) is None


@pytest.mark.parametrize("unit", [1e-12, 1e-30])
def test_the_rounding_of_a_step_that_dwarfs_u_is_not_its_noise(unit):
    residual, x = residual_of(lambda x: x * RANDOM[1] - 1e-12 * unit), 1e-12 * unit * RANDOM[0]
    noise = Noise(residual, lambda d: RANDOM[1] * d, lambda a, b: np.zeros(SIZE))
    assert noise.reached(residual.at(x), unit * RANDOM[0], is_stalled=True) is None


@pytest.mark.parametrize("F, is_zeroed", [
    (lambda x: x**3, True), (lambda x: x**3 - 1e-12, False), (lambda x: x * (x - 1e-4), False),
], ids=["zero root", "small load", "a root on the way"])
def test_zero_is_proposed_only_if_it_is_the_nearest_root(F, is_zeroed):
    residual = residual_of(F)
    point = residual.at(np.full(SIZE, 1.00001e-4))
    assert with_zero_fields(residual, point, np.array([True])).x.any() != is_zeroed
