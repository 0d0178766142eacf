"""``solver.solve(bounds=(lower, upper))``."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import Constant, dx, grad, inner
from helpers import (
    KACANOV,
    NEWTON,
    RSLS,
    SEARCHING,
    assert_close,
    damped,
    make_solver,
    quasilinear,
    scalar,
    solved,
    values,
)

from benchmarks.problems.obstacles import ball, ball_mesh, dome
from benchmarks.problems.problem import between
from firedrake_kacanov import history, laws, option_sets
from firedrake_kacanov.options import STRATEGY_NAMES


def bounded(F, u, bcs, bounds, options=KACANOV, problem=None, **arguments):
    solver = make_solver(F, u, bcs, options, problem, **arguments)
    solver.solve(bounds=bounds)
    return solver


def projected_residual(F, u, bcs, bounds):
    f, x, (lower, upper) = values(fd.assemble(F, bcs=bcs)), values(u), map(values, bounds)
    return np.where(((x == lower) & (f > 0)) | ((x == upper) & (f < 0)), 0, f)


def assert_complementary(F, u, bcs, bounds, tolerance=1e-8):
    assert (values(bounds[0]) <= values(u)).all() and (values(u) <= values(bounds[1])).all()
    assert np.abs(projected_residual(F, u, bcs, bounds)).max() < tolerance


def assert_matches_petsc(F, u, bcs, bounds, options=KACANOV, problem=None, **arguments):
    guess = u.copy(deepcopy=True)
    bounded(F, u, bcs, bounds, RSLS)
    expected = values(u)
    assert any((expected == values(bound)).any() for bound in bounds)
    bounded(F, u.assign(guess), bcs, bounds, {"snes_rtol": 1e-10} | options, problem, **arguments)
    assert_close(values(u), expected, 1e-7)


@pytest.mark.parametrize("cells, right", [(32, 3.6948348), (64, 3.7113135), (128, 3.7134356)])
def test_the_ball(cells, right):
    problem, bounds = ball(ball_mesh(cells))
    problem.solver(KACANOV).solve(bounds=bounds)
    assert fd.assemble(problem.u * dx) == pytest.approx(right, abs=2e-7)


@pytest.mark.parametrize("refinements", [2, 3, 4, 5])
def test_nested_iteration_keeps_the_count_on_the_finest_mesh_flat(refinements):
    problem, bounds = ball(ball_mesh(8 * 2**refinements, refinements))
    solver = problem.solver(KACANOV | option_sets.GRID_SEQUENCING)
    solver.solve(bounds=bounds)
    assert len(history(solver)) <= 6 and solver.snes.getLinearSolveIterations() <= 40
    assert fd.assemble(problem.u * dx) == pytest.approx([3.6948348, 3.7113135, 3.7134356, 3.7140866][refinements - 2],
                                                        abs=2e-7)


@pytest.mark.parametrize("p, right, defeats", [(1.3, 0.0232903, "none"), (4, 0.001385, None), (8, -0.0128225, "bt")])
def test_the_dome(p, right, defeats):
    problem, bounds = dome(fd.UnitSquareMesh(32, 32), p)
    if defeats:
        with pytest.raises(fd.ConvergenceError):
            problem.solver({"snes_type": "vinewtonrsls", "snes_linesearch_type": defeats}).solve(bounds=bounds)
    problem.reset()
    problem.solver(KACANOV).solve(bounds=bounds)
    assert fd.assemble(problem.u * dx) == pytest.approx(right, abs=5e-7)


@pytest.mark.parametrize("options", [
    *map(damped, [*SEARCHING, "none", "constant"]), damped("exact", acceleration="cg"),
    damped("taylor", alpha=0.375, lipschitz=4.5),
    *(KACANOV | {"snes_kacanov_strategies": name} for name in STRATEGY_NAMES[1:]),
], ids=lambda options: "-".join(map(str, list(options.values())[1:])))
def test_every_way_of_stepping_stays_within_the_bounds_and_gives_petscs_answer(options):
    F, u, bcs = quasilinear(load=0.0)
    x, y = fd.SpatialCoordinate(u.function_space().mesh())
    F -= 60 * fd.sin(6 * x) * F.arguments()[0] * dx(degree=2)
    bounds, seen = between(u, -0.3 - y * y / 5, 0.4), []
    assert_matches_petsc(F, u.assign(7), bcs, bounds, options,
                         pre_function_callback=lambda vector: seen.append(vector.array_r.copy()))
    assert (values(bounds[0]) <= np.array(seen)).all() and np.max(seen) == 0.4


@pytest.mark.parametrize("damping", SEARCHING)
def test_the_energy_falls_and_the_monitor_shows_the_projected_residual(damping):
    problem, bounds = dome(fd.UnitSquareMesh(16, 16), 1.5)
    u, solver, seen = problem.u, problem.solver(damped(damping)), []
    energy = ((1e-12 + inner(grad(u), grad(u))) ** 0.75 / 1.5 + 2 * u) * dx(degree=1)
    solver.snes.setMonitor(lambda _, step, norm: seen.append(
        (fd.assemble(energy), norm, np.linalg.norm(projected_residual(problem.F, u, problem.bcs, bounds)))))
    solver.solve(bounds=bounds)
    energies, reported, projected = np.array(seen).T
    assert np.diff(energies).max() < 1e-14
    assert reported == pytest.approx(projected, rel=1e-5) and reported[-1] <= 1e-8 * reported[0]


LAWS = [
    lambda u, t, c: laws.power_law(t, 1.2 + 6 * c, 1e-4), lambda u, t, c: laws.bingham(t, 0.1, c, 1e-3),
    lambda u, t, c: laws.mu2(c * t), lambda u, t, c: 0.5 + fd.exp(4 * c * u),
]


def random_problem(seed):
    rng, mesh = np.random.default_rng(seed), fd.UnitSquareMesh(14, 14)
    (u, v), (x, y) = scalar(mesh), fd.SpatialCoordinate(mesh)

    def wave():
        a, b, phase = (Constant(value) for value in rng.uniform(2, 9, 3))
        return fd.sin(a * x + phase) * fd.cos(b * y)

    law = LAWS[seed % len(LAWS)](u, inner(grad(u), grad(u)), Constant(rng.random()))
    F = (law * inner(grad(u), grad(v)) - Constant(rng.uniform(5, 50)) * wave() * v) * dx(degree=2)
    middle, gap = 3 * x * (1 - x) * y * (1 - y) * wave(), Constant(rng.uniform(0, 0.1))
    bounds = between(u, middle - gap, middle + gap)
    for bound, infinity in zip(bounds, (-np.inf, np.inf), strict=True):
        bound.dat.data[rng.random(len(values(u))) < rng.choice([0, 0.3, 1])] = infinity
    u.dat.data[:] = rng.choice([0, 0.5]) * rng.normal(size=len(values(u)))
    return F, u, [fd.DirichletBC(u.function_space(), 0, "on_boundary")], bounds


@pytest.mark.parametrize("seed", range(24))
def test_complementarity_for_random_laws_and_obstacles(seed):
    case = random_problem(seed)
    bounded(*case)
    assert_complementary(*case, tolerance=1e-6)


def test_a_law_that_is_undefined_outside_the_bounds():
    u, v = scalar(fd.UnitIntervalMesh(200))
    bcs = fd.DirichletBC(u.function_space(), 1, "on_boundary")
    # A dead core: u = (1 - 3x)^4 up to x = 1/3.
    bounded((u.dx(0) * v.dx(0) + 108 * fd.sqrt(u) * v) * dx(degree=2), u.assign(-1), bcs, between(u, 0))
    assert fd.assemble(u * dx) == pytest.approx(2 / 15, rel=1e-3)


@pytest.mark.parametrize("linear", [{}, option_sets.MATRIX_FREE_MULTIGRID], ids=["lu", "matrix-free"])
def test_contact_of_one_component_of_a_vector_field(linear):
    mesh = fd.MeshHierarchy(fd.UnitSquareMesh(4, 4, quadrilateral=True), 1)[-1]
    V, (x, y) = fd.VectorFunctionSpace(mesh, "CG", 1), fd.SpatialCoordinate(mesh)
    u, v = fd.Function(V), fd.TestFunction(V)
    strain = fd.sym(grad(u))
    F = (laws.mu1(inner(strain, strain)) * inner(strain, grad(v)) + fd.div(u) * fd.div(v)) * dx(degree=2)
    bcs = fd.DirichletBC(V, (0, -0.1), 4)
    bounds = between(u, fd.as_vector([-1, fd.conditional(y < 1e-9, -((x - 0.5) ** 2), -1)]))
    bounded(F, u, bcs, bounds, KACANOV | linear)
    assert_complementary(F, u, bcs, bounds)
    assert (values(u) == values(bounds[0])).any()


def test_bounds_may_change_between_solves():
    F, u, bcs = quasilinear()
    solved(F, u, bcs, NEWTON)
    free, solver = values(u), make_solver(F, u.assign(0), bcs, KACANOV)
    solver.solve()
    lower, upper = between(u)
    for ceiling in (0.3, 0.2, 0.21, 0.0, 0.5):
        solver.solve(bounds=(lower, upper.assign(ceiling)))
        assert_complementary(F, u, bcs, (lower, upper))
        assert values(u).max() == ceiling
    solver.solve(bounds=between(u))
    assert_close(values(u), free, 1e-6)


@pytest.mark.parametrize("arguments", [{}, {"pre_apply_bcs": False}], ids=["applied", "lifted"])
def test_boundary_values_on_a_bound_and_bounds_that_meet(arguments):
    F, u, bcs = quasilinear(boundary=1.0, degree=2)
    x, _ = fd.SpatialCoordinate(u.function_space().mesh())
    assert_matches_petsc(F, u, bcs, between(u, 1, fd.conditional(x < 0.3, 1, 1.3)), **arguments)


def test_a_solution_that_lies_on_its_bound_everywhere():
    F, u, bcs = quasilinear(law=lambda t: laws.power_law(t, 1.5, 1e-6))
    for guess in (0, -1):
        bounded(F, u.assign(guess), bcs, between(u, upper=0))
        assert not values(u).any()


@pytest.mark.parametrize("load, limits", [(1.0, (0, np.inf)), (-1.0, (-np.inf, 0))])
def test_a_guess_on_its_bound_where_the_law_is_singular(load, limits):
    mesh = fd.UnitSquareMesh(8, 8, diagonal="crossed")
    F, u, bcs = quasilinear(mesh, lambda t: laws.power_law(t, Constant(1.5)), load)
    bounded(F, u, bcs, bounds := between(u, *limits))
    assert_complementary(F, u, bcs, bounds)


def test_a_law_that_is_not_finite_where_the_solution_lies_on_its_bound_is_an_error():
    F, u, bcs = quasilinear(fd.UnitSquareMesh(8, 8, diagonal="crossed"), lambda t: laws.power_law(t, Constant(1.5)))
    with pytest.raises(fd.ConvergenceError):
        bounded(F, u, bcs, between(u, upper=0))


@pytest.mark.parametrize("lower, upper, message", [
    (lambda near: fd.conditional(near, 2, -1), lambda near: 1, r"lower bound is above.* 1 of .*near \(0.25, 0.75\)"),
    (lambda near: -1, lambda near: fd.conditional(near, fd.sqrt(Constant(-1)), 1), r"NaN.*near \(0.25, 0.75\)"),
    (lambda near: 0.1, lambda near: 1, "boundary values are outside the bounds at 32 .*near.*DirichletBC"),
])
def test_bounds_that_cannot_be_met_are_an_error_that_says_where(lower, upper, message):
    F, u, bcs = quasilinear()
    x, y = fd.SpatialCoordinate(u.function_space().mesh())
    near, solver = abs(x - 0.25) + abs(y - 0.75) < 0.01, make_solver(F, u, bcs, KACANOV)
    with pytest.raises(ValueError, match=message):
        solver.solve(bounds=between(u, lower(near), upper(near)))
    assert not values(u).any()
    solver.solve(bounds=(bounds := between(u, 0, 0.2)))
    assert_complementary(F, u, bcs, bounds)


def test_an_equation_of_the_wrong_sign_is_an_error():
    F, u, bcs = quasilinear()
    with pytest.raises(ValueError, match="change the sign"):
        bounded(-F, u, bcs, between(u, -1, 0.2))


def test_the_line_searches_refuse_bounds():
    F, u, bcs = quasilinear()
    with pytest.raises(NotImplementedError, match='bounds.*"snes_type": "kacanov"'):
        bounded(F, u, bcs, between(u, 0, 0.2), {"snes_type": "vinewtonrsls", "snes_linesearch_type": "kacanov_taylor"})
