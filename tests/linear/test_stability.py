"""The search for growing modes, on matrices whose eigenvalues are known."""

import numpy as np
import pytest
from firedrake.petsc import PETSc

from firedrake_kacanov.core.vectors import Vectors
from firedrake_kacanov.linear.stability import slowest_modes

DECAYING = -np.arange(1.0, 100) ** 2


def modes(step, dt=0.5):
    return slowest_modes(step, dt, np.ones(100), np.ones(100), Vectors(PETSc.Vec().createSeq(100)))


@pytest.mark.parametrize("slowest", [0.3, -0.3])
def test_the_slowest_mode_is_found(slowest):
    found = modes(lambda v: v / (1 - 0.5 * np.append(slowest, DECAYING)))
    assert found.are_resolved and found.rates.real.max() == pytest.approx(slowest)


def test_a_mode_that_is_too_slow_for_the_step_is_not_called_stable():
    rates = np.append(1e-7, DECAYING)
    assert not modes(lambda v: v / (1 - 0.5 * rates)).are_resolved
    assert modes(lambda v: v / (1 - 5e5 * rates), 5e5).rates.real.max() == pytest.approx(1e-7)


@pytest.mark.parametrize("step", [lambda v: None, lambda v: np.nan * v], ids=["failed", "NaN"])
def test_a_failed_solve_gives_no_answer(step):
    assert modes(step) is None
