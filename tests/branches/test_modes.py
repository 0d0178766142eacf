"""The growth rates of one solution, against closed forms and a dense eigensolver."""

import firedrake as fd
import numpy as np
import pytest
import scipy.linalg
from closed_form_branches import column, line, oscillator, posed
from firedrake import Constant, dx, grad, inner
from helpers import dense, values

from firedrake_kacanov import stability

pytest.importorskip("slepc4py")
DECAY = (np.pi * np.arange(1, 41)) ** 2


@pytest.mark.parametrize("load, unstable", [(1, 0), (50, 2), (1100, 10)])
@pytest.mark.parametrize("options", [None, {"snes_type": "newtontr", "ksp_type": "gmres", "pc_type": "ilu"}])
def test_the_rates_of_a_straight_column_for_a_problem_or_any_solver(load, unstable, options):
    problem, _ = column(load)
    found = stability(fd.NonlinearVariationalSolver(problem, solver_parameters=options) if options else problem)
    assert found.unstable == unstable and len(found.rates) == len(found.modes) == max(6, unstable)
    assert found.rates == pytest.approx(load - DECAY[:len(found.rates)], abs=1e-3 * DECAY[len(found.rates)])
    x = fd.SpatialCoordinate(problem.u.function_space().mesh())[0]
    assert fd.errornorm(fd.sin(np.pi * x), found.modes[0]) < 1e-3 and not values(problem.u).any()


def test_the_sign_of_the_equation_does_not_matter():
    problem, _ = column(20)
    found = stability(fd.NonlinearVariationalProblem(-problem.F, problem.u, problem.bcs))
    assert found.rates[0] == pytest.approx(20 - DECAY[0])


def test_a_conserved_total_is_neutral():
    u, v = line()
    found = stability(posed(u, v, Constant(0) * u, None, held=False)[0], count=3)
    assert found.unstable == 0 and found.rates == pytest.approx([0, *-DECAY[:2]], abs=1e-3)


def test_a_complex_pair_gives_the_parts_of_its_mode():
    problem, _, appctx = oscillator(300, start=12)
    found = stability(problem, count=1, appctx=appctx)
    assert found.rates == pytest.approx(12 - DECAY[0] + np.array([300j, -300j])) and found.unstable == 2
    a, b, c = (values(found.modes[0]) + 1j * values(found.modes[1])).reshape(3, -1)
    assert np.abs(a).max() >= 0.7 and b == pytest.approx(-1j * a, abs=1e-5) and c == pytest.approx(0, abs=1e-5)


@pytest.mark.parametrize("seed", range(6))
def test_random_reactions_with_drift_have_the_growing_modes_of_a_dense_solver(seed):
    random, (z, v) = np.random.default_rng(seed), line(20, fields=3)
    reactions = Constant(random.normal(size=(3, 3)) * 10 ** random.uniform(1, 2.5))
    problem, _ = posed(z, v, reactions * z + Constant(random.normal() * 5) * z.dx(0), None)
    mass = inner(fd.TrialFunction(z.function_space()), v) * dx
    free = np.flatnonzero(dense(mass, bcs=problem.bcs).diagonal() != 1)
    rates = -scipy.linalg.eigvals(*(dense(form)[np.ix_(free, free)] for form in (problem.J, mass)))
    found, growing = stability(problem, appctx={"kacanov_mass": mass}), rates[rates.real > 0]
    assert found.unstable == len(growing)
    assert all(np.abs(found.rates - rate).min() < 1e-6 * abs(rate) for rate in growing)


def test_a_double_rate_of_a_square_is_found_twice():
    u = fd.Function(fd.FunctionSpace(fd.UnitSquareMesh(8, 8, quadrilateral=True), "CG", 2))
    v = fd.TestFunction(u.function_space())
    F = (inner(grad(u), grad(v)) - 60 * u * v) * dx
    bcs = fd.DirichletBC(u.function_space(), 0, "on_boundary")
    found = stability(fd.NonlinearVariationalProblem(F, u, bcs), count=4)
    assert found.rates == pytest.approx(60 - np.pi**2 * np.array([2, 5, 5, 8]), abs=0.1) and found.unstable == 3


def test_what_it_cannot_do_is_refused():
    problem, _ = column()
    solver = fd.NonlinearVariationalSolver(problem, solver_parameters={"snes_type": "vinewtonrsls"})
    with pytest.raises(TypeError, match="only with a problem"):
        stability(solver, appctx={})
    solver.solve(bounds=[fd.Function(problem.u).assign(value) for value in (-1, 1)])
    with pytest.raises(NotImplementedError, match="bounds"):
        stability(solver)
    with pytest.raises(fd.ConvergenceError, match="gave no answer.*DIVERGED"):
        stability(problem, solver_parameters={"ksp_type": "richardson", "pc_type": "none", "ksp_max_it": 2})
