"""The field that turns the default's tangent into a secant."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import Constant, avg, curl, dS, dx, grad, inner, jump
from helpers import KACANOV, assert_close, assert_matches_newton, make_solver, quasilinear, scalar

from benchmarks.problems import gradient_laws
from firedrake_kacanov import history, laws
from firedrake_kacanov.forms.operator import Operator
from firedrake_kacanov.forms.secant import LocalSecant, secant_weight
from firedrake_kacanov.linearization.blend import Weights


@pytest.mark.parametrize("exponent, ratio", [(3, 8), (3, 0.1), (10, 2), (0.5, 0.3), (0.05, 0.9)])
def test_the_weight_gives_a_power_laws_secant(exponent, ratio):
    slope = 1 + secant_weight(np.array(ratio), np.array(exponent)) * (exponent - 1)
    assert (1 + (ratio - 1) / slope) ** exponent == pytest.approx(ratio)


def test_the_weight_keeps_the_operator_positive_whatever_it_is_given():
    numbers = np.array([np.nan, -np.inf, -3, 0, 1e-300, 0.2, 1 - 1e-12, 1, 1 + 1e-12, 4, 1e300, np.inf])
    ratio, exponent = np.meshgrid(numbers, numbers)
    weight = secant_weight(ratio, exponent)
    assert np.isfinite(weight).all() and (weight >= 0).all()
    assert (weight[exponent <= 1] <= 1).all()
    assert (weight[ratio == 1] == 1).all()


@pytest.mark.parametrize("p, blend, delta", [(4, 0, 0.5), (4, 1, 1), (1.5, 1, 0.7), (1.5, 0.5, 2)])
def test_the_field_against_a_uniform_gradient_worked_by_hand(p, blend, delta):
    F, u, bcs = quasilinear(law=lambda t: laws.power_law(t, p))
    F += 1e3 * u * F.arguments()[0] * dx
    operator = Operator(fd.NonlinearVariationalProblem(F, u, bcs), derived=True, blended=True, with_floor=True)
    operator.weigh(Weights(blend, blend))
    before, after, x = 1.0, 1.3, fd.SpatialCoordinate(u.function_space().mesh())[0]
    with u.interpolate(before * x).dat.vec_ro as vector:
        start = vector.array_r.copy()
    u.interpolate(after * x)
    operator.secant.note(start, delta)
    operator.secant.update()

    balanced = before ** (p - 1) + (1 + blend * (p - 2)) * before ** (p - 2) * (after - before) / delta
    secant = (balanced - after ** (p - 1)) / (balanced ** (1 / (p - 1)) - after)
    weight = (secant / after ** (p - 2) - 1) / (p - 2)
    assert operator.secant.field.dat.data_ro == pytest.approx(min(weight, 1) if p < 2 else weight)


@pytest.fixture
def updates(monkeypatch, eager_secant):
    """The step sizes that the field has been fitted to."""
    seen, note = [], LocalSecant.note
    monkeypatch.setattr(LocalSecant, "note", lambda self, x, delta: seen.append(delta) or note(self, x, delta))
    return seen


def power(gradient):
    return laws.power_law(inner(gradient, gradient), Constant(5), 0.05) * gradient


@pytest.mark.parametrize("mesh, degree", [
    (lambda: fd.UnitSquareMesh(6, 6, quadrilateral=True), 3),
    (lambda: fd.ExtrudedMesh(fd.UnitIntervalMesh(8), 8), 2),
    (lambda: fd.PeriodicUnitSquareMesh(8, 8), 1),
], ids=["quadrilaterals", "extruded", "periodic"])
def test_other_meshes(updates, mesh, degree):
    u, v = scalar(mesh(), degree)
    load = fd.sin(2 * fd.pi * fd.SpatialCoordinate(u.function_space().mesh())[0])
    assert_matches_newton((inner(power(grad(u)), grad(v)) + (u - 5 * load) * v) * dx(degree=2 * degree), u, [])
    assert updates


def test_a_law_on_facets_too(updates):
    u, v = scalar(family="DG")
    penalty = 100 * avg(1 + inner(grad(u), grad(u))) * jump(u) * jump(v) * dS(degree=2)
    x = fd.SpatialCoordinate(u.function_space().mesh())[0]
    F = (inner(power(grad(u)), grad(v)) + (u - 5 * x) * v) * dx(degree=2) + penalty
    assert_matches_newton(F, u, [])
    assert updates


def test_a_law_of_the_curl(updates):
    u, v = scalar(family="N1curl")
    F = (power(curl(u)) * curl(v) + inner(u, v) - 5 * v[0]) * dx(degree=2)
    assert_matches_newton(F, u, fd.DirichletBC(u.function_space(), 0, "on_boundary"))
    assert updates


def test_an_easy_problem_never_pays_for_it(updates):
    gradient_laws.benchmark("mu2", 32).solver(KACANOV).solve()
    assert not updates


@pytest.mark.parametrize("name", ["iron", "bingham"])
def test_it_saves_steps_and_leaves_the_answer(monkeypatch, eager_secant, name):
    def solve():
        problem = gradient_laws.benchmark(name)
        solver = problem.solver(KACANOV)
        solver.solve()
        return len(history(solver)), problem.u.subfunctions[0].dat.data_ro

    steps, answer = solve()
    monkeypatch.setattr(LocalSecant, "suits", lambda *_: False)
    tangent_steps, tangent_answer = solve()
    assert steps <= 0.9 * tangent_steps
    assert_close(answer, tangent_answer, 1e-5)


def test_a_solve_does_not_depend_on_the_field_that_the_last_one_left(eager_secant):
    F, u, bcs = quasilinear(law=lambda t: laws.power_law(t, Constant(6), 1e-2))
    solver, runs = make_solver(F, u, bcs, KACANOV), []
    for _ in range(2):
        u.assign(0)
        solver.solve()
        runs.append(history(solver).delta)
    assert runs[1] == pytest.approx(runs[0])
