"""The default, with no options, from guesses at which stock solvers fail."""

import firedrake as fd
import l_shape
import numpy as np
import pytest
from firedrake import Constant, conditional, div, dot, dx, exp, grad, inner, ln, sqrt
from helpers import (
    KACANOV,
    assert_close,
    assert_matches_newton,
    damped,
    make_solver,
    quasilinear,
    scalar,
    solved,
    value_at,
    values,
)

from benchmarks.problems import gradient_laws
from firedrake_kacanov import history, laws


def newton_fails(F, u, bcs):
    guess = u.copy(deepcopy=True)
    with pytest.raises(fd.ConvergenceError):
        solved(F, u, bcs, {"snes_linesearch_type": "bt"})
    u.assign(guess)


def test_a_derivative_that_is_undefined_at_rest():
    V = fd.VectorFunctionSpace(fd.UnitSquareMesh(16, 16), "CG", 1)
    u, v, bcs = fd.Function(V), fd.TestFunction(V), fd.DirichletBC(V, 0, "on_boundary")
    F = (inner(grad(u), grad(v)) + 50 * sqrt(dot(u, u)) * dot(u, v) - 40 * v[0]) * dx(degree=3)
    newton_fails(F, u, bcs)
    solved(F, u, bcs, KACANOV)
    assert value_at(u, 0.5, 0.5)[0] == pytest.approx(0.858935, abs=1e-6)


def ends(u, left, right):
    return [fd.DirichletBC(u.function_space(), left, 1), fd.DirichletBC(u.function_space(), right, 2)]


@pytest.mark.parametrize("flux, left, right, middle", [
    (lambda u: grad(u**2), 1, 2, 2.5**0.5),
    (lambda u: grad(u**4), -1, -2, -(8.5**0.25)),
    (lambda u: grad(u) / u, 300, 1200, pytest.approx(600, rel=1e-3)),
], ids=["zero", "zero and negative", "infinite"])
def test_a_coefficient_that_degenerates_at_the_guess(flux, left, right, middle):
    u, v = scalar(fd.UnitIntervalMesh(16))
    F = inner(flux(u), grad(v)) * dx
    newton_fails(F, u, ends(u, left, right))
    solved(F, u, ends(u, left, right), KACANOV)
    assert value_at(u, 0.5) == (pytest.approx(middle, rel=1e-7) if isinstance(middle, float) else middle)


@pytest.mark.parametrize("p, middle", [(1.5, 1 / 24), (6, 0.362729)])
@pytest.mark.parametrize("size", [lambda u: sqrt(inner(grad(u), grad(u))), lambda u: abs(u.dx(0))], ids=["sqrt", "abs"])
@pytest.mark.parametrize("offset", [0, 300])
def test_an_unregularised_energy(p, middle, size, offset):
    u, _ = scalar(fd.UnitIntervalMesh(256))
    F, bcs = fd.derivative((size(u) ** p / p - u) * dx, u.assign(offset)), ends(u, offset, offset)
    newton_fails(F, u, bcs)
    solved(F, u, bcs, KACANOV)
    assert value_at(u, 0.5) - offset == pytest.approx(middle, rel=2e-4)


def test_a_discontinuous_coefficient():
    mesh = fd.UnitIntervalMesh(40)
    u, v = scalar(mesh)
    old = u.interpolate(1 - 2 * fd.SpatialCoordinate(mesh)[0]).copy(deepcopy=True)
    F = ((u - old) / 0.1 * v + conditional(u < 0, 3, 1) * inner(grad(u), grad(v))) * dx(degree=2)
    newton_fails(F, u, ends(u, 1, -1))
    solved(F, u, ends(u, 1, -1), KACANOV)
    assert value_at(u, 0.5) == pytest.approx(-0.240392, abs=1e-6)


def test_a_law_defined_only_for_positive_values():
    u, v = scalar(fd.UnitSquareMesh(16, 16))
    solved((1 + u**1.2) * inner(grad(u), grad(v)) * dx, u, ends(u, 3, 1), KACANOV)
    assert value_at(u, 0.5, 0.5) == pytest.approx(2.199885, abs=1e-6)


@pytest.mark.parametrize("term, boundary", [
    (lambda u, v: (sqrt(u) - 1) * v, 0), (lambda u, v: ln(u) * v, 2), (lambda u, v: 100 * fd.sinh(u) * v, 20),
    (lambda u, v: (u**3 - 30 * u - 10) * v, 0), (lambda u, v: -6.5 * exp(u) * v, 0),
], ids=["infinite derivative", "infinite residual", "overflow", "indefinite", "unbounded energy"])
def test_awkward_sources(term, boundary):
    u, v = scalar(fd.UnitSquareMesh(16, 16))
    F = (inner(grad(u), grad(v)) + term(u, v)) * dx(degree=3)
    bcs = [fd.DirichletBC(u.function_space(), boundary, "on_boundary")]
    solved(F, u, bcs, KACANOV)
    found = values(u)
    solved(F, u, bcs, {"snes_atol": 1e-12})
    assert_close(found, values(u), 1e-5)


@pytest.mark.parametrize("p", [1.5, 4])
def test_a_dead_zone_and_a_zero_solution(p):
    F, u, _ = quasilinear(law=lambda t: laws.power_law(t, Constant(p)), load=0.0)
    x, y = fd.SpatialCoordinate(u.function_space().mesh())
    bcs = [fd.DirichletBC(u.function_space(), 0, 1)]
    solved(F - conditional(x < 0.5, 1, 0) * F.arguments()[0] * dx, u, bcs, KACANOV)
    assert value_at(u, 1, 0.5) == pytest.approx((p - 1) / p * 0.5 ** (p / (p - 1)), rel=0.03)
    solved(F, u.interpolate(x * y), bcs, KACANOV)
    assert np.abs(values(u)).max() < 5e-3


def test_a_huge_first_residual_does_not_end_the_solve_early():
    F, u, bcs = quasilinear(law=lambda t: laws.power_law(t, 12, 1e-2))
    solved(F, u, bcs, KACANOV)
    expected = values(u)
    u.dat.data[:] = np.random.default_rng(0).uniform(-10, 10, len(expected))
    assert history(solved(F, u, bcs, KACANOV)).initial_residual > 1e20
    assert_close(values(u), expected, 1e-5)


@pytest.mark.parametrize("law, boundary", [
    (lambda w, t: laws.mu2(t), 0), (lambda w, t: laws.power_law(t, Constant(1.5)), 0),
    (lambda w, t: laws.power_law(t, Constant(6)), 0), (lambda w, t: laws.power_law(t, Constant(6)), 1),
    (lambda w, t: exp(3 * w), 1),
])
def test_units_do_not_matter(law, boundary):
    counts, answers = [], []
    for F_unit, u_unit in [(1, 1), (1e12, 1), (1e-12, 1), (1, 1e12), (1, 1e-12), (-1, -1)]:
        u, v = scalar(fd.UnitSquareMesh(16, 16))
        w = u / Constant(u_unit)
        F = Constant(F_unit) * (law(w, inner(grad(w), grad(w))) * inner(grad(w), grad(v)) - 4 * v) * dx
        counts.append(len(history(solved(F, u, ends(u, boundary * u_unit, 0), KACANOV))))
        answers.append(values(u) / u_unit)
    assert np.abs(np.array(counts) - counts[0]).max() <= 2
    assert_close(np.array(answers), answers[0], 1e-5)


def test_convection_at_a_reynolds_number_that_defeats_newton():
    problem = gradient_laws.cavity(lambda s: 5e-4, fd.UnitSquareMesh(16, 16))
    u, v = fd.split(problem.u)[0], fd.split(problem.F.arguments()[0])[0]
    problem.F += dot(grad(u) * u, v) * dx
    with pytest.raises(fd.ConvergenceError):
        problem.solver({}).solve()
    problem.reset()
    problem.solver(KACANOV).solve()
    assert fd.assemble(problem.F, bcs=problem.bcs).dat.norm < 1e-9


def test_a_viscosity_that_depends_on_pressure():
    mesh = fd.UnitSquareMesh(6, 6)
    Z = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1)
    z = fd.Function(Z)
    (u, p), (v, q), D = fd.split(z), fd.TestFunctions(Z), fd.sym(grad(fd.split(z)[0]))
    mu = exp(0.3 * p) * (1e-2 + inner(D, D)) ** -0.2
    F = (2 * mu * inner(D, grad(v)) - p * div(v) - q * div(u) + 9 * v[1] * fd.SpatialCoordinate(mesh)[0]) * dx(degree=4)
    assert_matches_newton(F, z, fd.DirichletBC(Z.sub(0), 0, (1, 2, 3)))


def test_a_non_convex_energy_descends_to_a_stationary_point():
    problem, _ = l_shape.experiment("3 as printed", l_shape.l_shape(16))
    (solver := fd.NonlinearVariationalSolver(problem, solver_parameters=KACANOV)).solve()
    assert solver.snes.getConvergedReason() == 3
    assert (history(solver).decay > 0).all()


@pytest.mark.parametrize("p", [1.2, 11])
def test_the_true_energy_falls_on_hard_problems(p):
    F, u, bcs = quasilinear(fd.UnitSquareMesh(24, 24), lambda t: laws.power_law(t, Constant(p), 1e-3), load=4.0)
    energy, energies = ((1e-6 + inner(grad(u), grad(u))) ** Constant(p / 2) / p - 4 * u) * dx, []
    solver = make_solver(F, u, bcs, KACANOV)
    solver.snes.setMonitor(lambda *_: energies.append(fd.assemble(energy)))
    solver.solve()
    assert np.diff(energies).max() < 1e-13 * abs(energies[-1])


def test_a_problem_without_a_solution_says_so():
    F, u, bcs = quasilinear(law=lambda t: 1 / sqrt(1 + t))
    with pytest.raises(fd.ConvergenceError, match="(?s)limit load.*none was found beyond.*Reduce the load"):
        solved(F, u, bcs, KACANOV)
    assert np.isfinite(values(u)).all()


def test_each_acceleration_helps_and_only_when_asked_for():
    problem, steps = gradient_laws.benchmark("mu3", 32), {}
    for acceleration in ("none", "cg", "newton"):
        problem.reset()
        solver = problem.solver(damped("exact", acceleration=acceleration))
        solver.solve()
        steps[acceleration] = history(solver)
    assert len(steps["newton"]) < len(steps["cg"]) < 0.7 * len(steps["none"])
    assert not steps["none"].blend.any() and not steps["cg"].blend.any()
    assert (steps["newton"].blend[0], steps["newton"].blend[-1]) == (0, 1)
