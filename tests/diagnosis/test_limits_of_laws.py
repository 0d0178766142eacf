"""A coefficient that turns negative, and a support that saturates, are named. Their lookalikes are solved."""

import re

import firedrake as fd
import pytest
from firedrake import Constant, ds, dx, grad, inner
from helpers import KACANOV, assert_matches_newton, damped, scalar, solved

from benchmarks.problems.spaces import ends, on_interval


def bar(hot, is_weak, law=lambda T, x: 1 - T / 100):
    T, v, x = on_interval(20)
    k = law(T.assign(20), x)
    F, normal = k * inner(grad(T), grad(v)) * dx(degree=3), fd.FacetNormal(T.function_space().mesh())
    if not is_weak:
        return F, T, ends(T.function_space(), 20, hot)
    for side, value in (1, Constant(20)), (2, Constant(hot)):
        F += k * (400 * v - inner(grad(v), normal)) * (T - value) * ds(side) - k * inner(grad(T), normal) * v * ds(side)
    return F, T, []


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("damping", ["auto", "none"])
@pytest.mark.parametrize("is_weak", [False, True])
def test_a_conductivity_that_is_negative_at_a_boundary_value(is_weak, damping):
    with pytest.raises(fd.ConvergenceError, match="turns negative") as error:
        solved(*bar(300, is_weak), damped(damping))
    below, above = map(float, re.search(r"= ([\d.]+) and ([\d.]+)\. ", str(error.value)).groups())
    assert below < 100 < above


@pytest.mark.parametrize("is_weak", [False, True])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_conductivity_that_keeps_its_sign_is_no_fault(sign, is_weak):
    assert_matches_newton(*bar(70, is_weak, lambda T, x: Constant(sign) * (1 - T / 100)))


def test_nor_are_data_of_both_signs():
    assert_matches_newton(*bar(70, False, lambda T, x: fd.conditional(x < 0.2, -3, 1) * (1 - T / 1000)))


def sliding_block(load):
    """A membrane on a bed that resists with at most 1."""
    u = fd.Function(fd.VectorFunctionSpace(fd.UnitSquareMesh(4, 4), "CG", 1))
    v = fd.TestFunction(u.function_space())
    friction = inner(u, v) / fd.sqrt(1e-2 + inner(u, u))
    return (inner(grad(u), grad(v)) + friction - Constant(load) * v[1]) * dx(degree=2), u


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("load, fraction", [(2, "0.5"), (-1.25, "0.8")])
def test_friction_that_cannot_hold_its_load(load, fraction):
    with pytest.raises(fd.ConvergenceError, match=f"translation along y.* about {fraction} of the load") as error:
        solved(*sliding_block(load), None, KACANOV)
    assert "convex" not in str(error.value)


def test_a_load_that_a_narrow_feature_of_the_law_can_hold_is_not_called_too_large():
    u, v = scalar(fd.UnitSquareMesh(4, 4))
    F = (inner(grad(u), grad(v)) + (fd.tanh(u) + 5 * fd.exp(-((u - 500) ** 2)) - 2) * v) * dx(degree=2)
    with pytest.raises(fd.ConvergenceError, match="found no cause"):
        solved(F, u, None, KACANOV | {"snes_max_it": 1})


def test_nor_is_one_that_friction_can_hold():
    with pytest.raises(fd.ConvergenceError, match="found no cause"):
        solved(*sliding_block(0.99), None, KACANOV | {"snes_max_it": 1})
