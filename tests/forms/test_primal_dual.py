"""The primal-dual tangent."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import Constant, dx, grad, inner, sqrt
from helpers import KACANOV, assert_close, dense, scalar

from benchmarks.problems import gradient_laws
from firedrake_kacanov import history, option_sets
from firedrake_kacanov.forms.operator import Operator
from firedrake_kacanov.linearization.blend import Weights


@pytest.mark.parametrize("degree", [1, 2])
def test_two_steps_against_the_formula_written_by_hand(degree):
    u, v = scalar(fd.UnitSquareMesh(3, 3), degree)
    V, (x, y), measure = u.function_space(), fd.SpatialCoordinate(u.function_space().mesh()), dx(degree=3)

    def mu(g):
        return 0.1 + 1 / sqrt(0.01 + inner(g, g))

    def tangent(g, sigma, a):
        slope, h = -0.5 * (0.01 + inner(g, g)) ** -1.5, sigma / mu(g)
        h /= sqrt(fd.max_value(1, -2 * slope * inner(h, h) / mu(g)))
        return mu(g) * a + slope * (g * inner(h, a) + h * inner(g, a))

    F = (mu(grad(u)) * inner(grad(u), grad(v)) - v) * measure
    operator = Operator(fd.NonlinearVariationalProblem(F, u), derived=True, blended=True, with_floor=True)
    states = [fd.Function(V).interpolate(f) for f in (x * y + x, fd.sin(2 * x) - y * y, x * x + 0.3 * y)]
    sigma = Constant((0, 0))
    for number, delta in enumerate([0.8, 1.3]):
        old, new = states[number:number + 2]
        sigma = mu(grad(old)) * grad(old) + tangent(grad(old), sigma, grad(new - old) / delta)
        u.assign(new)
        operator.weigh(Weights(number, number, local=number, dual=number))
        operator.secant.note(old.dat.data_ro, delta)
        assert operator.secant.update() == operator.secant.update_dual(was_used=number > 0) == (True, False)
    operator.weigh(Weights(1, 1, local=1, dual=1))
    matrix = dense(operator.cheapest_form())
    assert_close(matrix, dense(inner(tangent(grad(u), sigma, grad(fd.TrialFunction(V))), grad(v)) * measure), 1e-10)
    assert np.linalg.eigvalsh(matrix)[1] > 0


def viscoplastic(stress, epsilon):
    return lambda s: 1 + Constant(stress) / sqrt(s + Constant(epsilon))


@pytest.mark.parametrize("law, most", [
    (lambda s: 1e-3 + (1 + 1e4 * s) ** -0.4, 9), (viscoplastic(2.5, 1e-8), 14), (viscoplastic(25, 1e-14), 22),
], ids=["Carreau", "Bingham", "stiff Bingham"])
def test_cavities_take_few_steps(eager_secant, law, most):
    problem = gradient_laws.cavity(law, fd.UnitSquareMesh(32, 32))
    solver = problem.solver(KACANOV)
    solver.solve()
    assert len(history(solver)) <= most
    assert fd.assemble(problem.F, bcs=problem.bcs).dat.norm <= 1e-8 * history(solver).initial_residual


@pytest.mark.parametrize("law, is_used", [
    (lambda s: 1e-3 + (1 + 1e4 * s) ** -0.4, False), (viscoplastic(25, 1e-14), True),
], ids=["Carreau", "stiff Bingham"])
def test_a_small_problem_gets_it_only_once_its_steps_have_been_very_short(law, is_used):
    solver = gradient_laws.cavity(law, fd.UnitSquareMesh(32, 32)).solver(KACANOV)
    solver.solve()
    assert any("primal-dual" in event.message for event in history(solver).events) == is_used
    assert len(history(solver)) <= 25


def test_it_serves_multigrid():
    steps, answers, mesh = [], [], fd.MeshHierarchy(fd.UnitSquareMesh(4, 4), 2)[-1]
    for linear in {}, option_sets.STOKES_MULTIGRID:
        problem = gradient_laws.cavity(viscoplastic(2.5, 1e-8), mesh)
        solver = problem.solver(KACANOV | linear)
        solver.solve()
        steps.append(len(history(solver)))
        answers.append(problem.u.dat.data_ro[0])
    assert steps[1] <= 1.5 * steps[0]
    assert_close(*answers, 1e-6)
