"""``solve_adaptively``."""

import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np
import pytest
from firedrake import Constant, div, ds, dx, grad, inner
from firedrake.adjoint import continue_annotation, pause_annotation, set_working_tape
from firedrake.mg.utils import get_level, has_level
from helpers import NEWTON, assert_close, quasilinear, scalar, since_2026_10, solved, two_materials, values

from benchmarks.problems import gradient_laws
from benchmarks.timings import adaptive
from firedrake_kacanov import estimate_error, laws, option_sets, plot_estimates, solve_adaptively
from firedrake_kacanov.backend.refinement import refined

pytestmark = since_2026_10("local refinement")


def corner(mesh):
    """r^(2/3) sin(2 theta / 3), with the angle's jump in the missing quarter."""
    x, y = fd.SpatialCoordinate(mesh)
    return (x * x + y * y) ** (1 / 3) * fd.sin(2 / 3 * (fd.atan2(-x - y, y - x) + 3 * np.pi / 4))


def flux(w):
    return laws.mu1(inner(grad(w), grad(w))) * grad(w)


def rate(unknowns, errors):
    half = len(errors) // 2
    return np.polyfit(np.log(unknowns[half:]), np.log(errors[half:]), 1)[0]


def assert_solves_its_problem(result):
    """Newton's method on the final mesh, from zero."""
    problem, found = result.problem, values(result.solution)
    solved(problem.F, problem.u.assign(0), problem.bcs, NEWTON)
    assert_close(found, values(problem.u), 1e-6)


@pytest.mark.parametrize("degree", [1, 2])
def test_optimal_rates_for_a_singular_solution(degree):
    u, v = scalar(mesh := adaptive.l_shape(2), degree)
    F = (inner(flux(u), grad(v)) + div(flux(corner(mesh))) * v) * dx(degree=4)
    errors = {}

    def recording(problem):
        error = grad(problem.u - corner(problem.u.function_space().mesh()))
        errors[problem.u.function_space().dim()] = np.sqrt(fd.assemble(inner(error, error) * dx(degree=8)))
        return estimate_error(problem)

    problem = fd.NonlinearVariationalProblem(F, u, fd.DirichletBC(u.function_space(), corner(mesh), "on_boundary"))
    result = solve_adaptively(problem, max_unknowns=8000, indicator=recording)
    error = np.array([errors[size] for size in result.unknowns])
    # Uniform refinement gives -1/3 for both.
    assert rate(result.unknowns, error) < -0.95 * degree / 2
    assert (result.estimate / error).max() < 2 * (result.estimate / error).min()
    assert result.steps[1:-1].max() <= 3 and result.steps.max() <= 7


def test_the_problem_and_its_mesh_are_left_unchanged():
    F, u, bcs = quasilinear(fd.MeshHierarchy(fd.UnitSquareMesh(2, 2), 1)[-1])
    problem, place = fd.NonlinearVariationalProblem(F, u.assign(0.5), bcs), get_level(u.function_space().mesh())
    first, second = (solve_adaptively(problem, max_unknowns=300) for _ in range(2))
    assert (values(u) == 0.5).all() and get_level(u.function_space().mesh()) == place and len(place[0]) == 2
    assert (first.unknowns == second.unknowns).all()
    assert_solves_its_problem(first)
    assert solved(F, u, bcs, NEWTON | option_sets.MULTIGRID).snes.getConvergedReason() > 0


def test_a_mesh_that_was_in_no_hierarchy_is_in_none_afterwards():
    F, u, bcs = quasilinear()
    solve_adaptively(fd.NonlinearVariationalProblem(F, u, bcs), max_unknowns=300)
    assert not has_level(u.function_space().mesh()) and (u.function_space() * u.function_space()).dim() == 162


def test_markers_coefficients_and_expressions_follow_a_mesh_that_was_moved():
    mesh = two_materials()
    mesh.coordinates.dat.data[:, 0] *= 2
    (u, v), (x, y) = scalar(mesh), fd.SpatialCoordinate(mesh)
    k = fd.Function(u.function_space()).interpolate(1 + y)
    F = (k * inner(flux(u), grad(v)) * dx(1) + 9 * inner(grad(u), grad(v)) * dx(2) - fd.sin(9 * x) * v * dx(degree=4)
         + (u - 1) * v * ds(2))
    problem = fd.NonlinearVariationalProblem(F, u, fd.DirichletBC(u.function_space(), fd.sin(7 * y), 1))
    result = solve_adaptively(problem, max_unknowns=1500)
    (w, v), (x, y) = scalar(result.mesh), fd.SpatialCoordinate(result.mesh)
    afresh = ((fd.conditional(x < 1, (1 + y) * inner(flux(w), grad(v)), 9 * inner(grad(w), grad(v)))
               - fd.sin(9 * x) * v) * dx(degree=4) + (w - 1) * v * ds(2))
    solved(afresh, w, fd.DirichletBC(w.function_space(), fd.sin(7 * y), 1), NEWTON)
    assert fd.assemble(1 * dx(result.mesh)) == pytest.approx(2) and len(result.unknowns) > 3
    assert_close(values(result.solution), values(w), 1e-6)


@pytest.mark.parametrize("limit", [81, 90, 130, 333, 1000])
def test_the_size_never_passes_its_limit(limit):
    result = solve_adaptively(fd.NonlinearVariationalProblem(*quasilinear()), max_unknowns=limit)
    assert 0.7 * limit < result.unknowns[-1] == result.solution.function_space().dim() <= limit
    assert not result.reached_tolerance
    assert_solves_its_problem(result)


def test_it_stops_at_a_tolerance_and_reports_each_level(capfd):
    problem = fd.NonlinearVariationalProblem(*quasilinear())
    result = solve_adaptively(problem, tolerance=0.8, monitor=True)
    assert result.reached_tolerance and result.estimate[-1] <= 0.8 < result.estimate[:-1].min()
    assert result.estimate[-1] == pytest.approx(estimate_error(result.problem).dat.norm)
    assert capfd.readouterr().out.count("Level") == len(result.steps)
    assert not solve_adaptively(problem, tolerance=0.8, max_unknowns=100).reached_tolerance
    (line,) = plot_estimates(result).axes[0].lines
    assert (line.get_xdata() == result.unknowns).all() and (line.get_ydata() == result.estimate).all()
    plt.close("all")


def test_a_vector_field_on_tetrahedra():
    V = fd.VectorFunctionSpace(fd.UnitCubeMesh(2, 2, 2), "CG", 1)
    u, v = fd.Function(V), fd.TestFunction(V)
    F = inner(flux(u), grad(v)) * dx - v[2] * ds(2)
    result = solve_adaptively(fd.NonlinearVariationalProblem(F, u, fd.DirichletBC(V, 0, 3)), max_unknowns=3000)
    assert result.estimate[-1] < 0.6 * result.estimate[0]
    assert_solves_its_problem(result)


def test_scattered_tetrahedra_which_overflow_petscs_queue():
    marker = fd.Function(fd.FunctionSpace(mesh := fd.UnitCubeMesh(10, 10, 10), "DG", 0))
    marker.dat.data[:] = np.random.default_rng(0).random(6000) < 0.02
    fine = refined(mesh, marker)
    assert fine.num_cells() > 7000 and fd.assemble(1 * ds(fine)) == pytest.approx(6)


def test_an_indicator_of_ones_own_serves_a_space_that_the_estimator_refuses():
    u, v = scalar(family="DG")

    def near_the_left(problem):
        mesh = problem.u.function_space().mesh()
        return fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(
            fd.conditional(fd.SpatialCoordinate(mesh)[0] < 0.25, fd.CellVolume(mesh), 0))

    problem = fd.NonlinearVariationalProblem((u + u**3 - 2) * v * dx, u)
    with pytest.raises(NotImplementedError, match="Discontinuous Lagrange.*indicator="):
        solve_adaptively(problem, max_unknowns=2000)
    result = solve_adaptively(problem, max_unknowns=2000, indicator=near_the_left)
    assert values(result.solution) == pytest.approx(1)
    x = result.mesh.coordinates.dat.data_ro[:, 0]
    assert (x < 0.25).sum() > 5 * (x > 0.75).sum()


@pytest.mark.parametrize("options", [
    NEWTON, {"snes_type": "kacanov", "snes_kacanov_damping": "taylor"}, option_sets.GAMG,
    option_sets.MATRIX_FREE_MULTIGRID,
], ids=["newton", "taylor", "gamg", "matrix-free"])
def test_other_solver_parameters(options):
    problem = fd.NonlinearVariationalProblem(*quasilinear())
    assert_solves_its_problem(solve_adaptively(problem, max_unknowns=500, solver_parameters=options))


def test_the_first_mesh_gets_multigrids_coarse_solver():
    options = option_sets.MULTIGRID | {"ksp_max_it": 8, "ksp_rtol": 1e-3, "pc_mg_levels": 2}
    problem = fd.NonlinearVariationalProblem(*quasilinear(fd.UnitSquareMesh(30, 30)))
    assert_solves_its_problem(solve_adaptively(problem, max_unknowns=1500, solver_parameters=options))


def test_the_optimal_rate_for_an_obstacle():
    """u = (r^2 - 1) / 2 - ln r outside the unit circle, and 0 inside. Uniform meshes give -3/4."""
    u, v = scalar(fd.RectangleMesh(4, 4, 1.5, 1.5), 2)

    def exact(mesh):
        square = fd.max_value(inner(*[fd.SpatialCoordinate(mesh)] * 2), 1)
        return (square - 1) / 2 - fd.ln(square) / 2

    def recording(problem):
        error = grad(problem.u - exact(problem.u.function_space().mesh()))
        errors[problem.u.function_space().dim()] = np.sqrt(fd.assemble(inner(error, error) * dx(degree=8)))
        return estimate_error(problem, (0, None))

    bc, errors = fd.DirichletBC(u.function_space(), exact(u.function_space().mesh()), (2, 4)), {}
    problem = fd.NonlinearVariationalProblem(inner(grad(u), grad(v)) * dx + 2 * v * dx, u, bc)
    result = solve_adaptively(problem, max_unknowns=8000, bounds=(0, None), indicator=recording)
    error = np.array([errors[size] for size in result.unknowns])
    assert rate(result.unknowns, error) < -0.95 and values(result.solution).min() == 0
    assert (result.estimate / error).max() < 2.5 * (result.estimate / error).min()
    x = fd.Function(fd.VectorFunctionSpace(result.mesh, "DG", 0)).interpolate(fd.SpatialCoordinate(result.mesh))
    assert not values(result.indicator)[np.linalg.norm(x.dat.data_ro, axis=1) < 0.7].any()


@pytest.mark.parametrize("options", [{}, {"snes_type": "vinewtonrsls"}])
def test_an_obstacle_that_is_an_expression_is_resolved(options):
    """The membrane lies on the whole of it."""
    u, v = scalar()
    x, y = fd.SpatialCoordinate(u.function_space().mesh())
    obstacle = fd.exp(-100 * ((x - 0.5) ** 2 + (y - 0.5) ** 2))
    problem = fd.NonlinearVariationalProblem(inner(grad(u), grad(v)) * dx + Constant(1e3) * v * dx, u)
    bounds = obstacle, fd.Function(u.function_space()).assign(1e20)
    result = solve_adaptively(problem, max_unknowns=3000, bounds=bounds, solver_parameters=options)
    assert fd.assemble(result.solution * dx) == pytest.approx(np.pi / 100, rel=0.01)
    assert rate(result.unknowns, result.estimate) < -0.45


def bent_square():
    """Half of a cylinder of radius 1, made from a flat mesh."""
    x, y = fd.SpatialCoordinate(flat := fd.UnitSquareMesh(12, 2))
    return fd.Mesh(fd.Function(fd.VectorFunctionSpace(flat, "CG", 1, dim=3)).interpolate(
        fd.as_vector([fd.cos(np.pi * x), fd.sin(np.pi * x), y])))


def test_a_surface():
    u, v = scalar(mesh := bent_square())
    problem = fd.NonlinearVariationalProblem(inner(grad(u), grad(v)) * dx - 2 * v * dx, u,
                                             fd.DirichletBC(u.function_space(), 0, (1, 2)))
    result = solve_adaptively(problem, max_unknowns=2000)
    width = fd.assemble(1 * dx(mesh))
    assert fd.assemble(result.solution * dx) == pytest.approx(width**3 / 6, rel=1e-3)
    assert rate(result.unknowns, result.estimate) < -0.4 and mesh.topology_dm.getCoordinateDim() == 2


def test_it_is_refused_under_the_tape_and_the_estimator_leaves_nothing_there():
    problem = fd.NonlinearVariationalProblem(*quasilinear())
    with set_working_tape() as tape:
        continue_annotation()
        try:
            estimate_error(problem)
            with pytest.raises(NotImplementedError, match="stop_annotating"):
                solve_adaptively(problem, max_unknowns=500)
        finally:
            pause_annotation()
    assert not tape.get_blocks()


def test_a_solve_that_fails_is_an_error():
    problem = fd.NonlinearVariationalProblem(*quasilinear(load=np.nan))
    with pytest.raises(fd.ConvergenceError):
        solve_adaptively(problem, max_unknowns=500)


def test_an_exact_solution_needs_no_refinement():
    F, u, bcs = quasilinear(load=0.0, boundary=Constant(0))
    assert list(solve_adaptively(fd.NonlinearVariationalProblem(F, u, bcs), max_unknowns=500).unknowns) == [81]


@pytest.mark.parametrize("arguments, error, message", [
    ({}, ValueError, "give max_unknowns, tolerance"), ({"max_unknowns": 10}, ValueError, "has 81 already"),
    ({"tolerance": 0}, ValueError, "positive"), ({"tolerance": 1, "fraction": 2}, ValueError, "fraction"),
    ({"tolerance": 1, "bounds": (0,)}, ValueError, r"bounds must be \(lower, upper\)"),
])
def test_bad_arguments_are_named(arguments, error, message):
    with pytest.raises(error, match=message):
        solve_adaptively(fd.NonlinearVariationalProblem(*quasilinear()), **arguments)


@pytest.mark.parametrize("make, named", [
    (lambda: fd.UnitSquareMesh(3, 3, quadrilateral=True), "quadrilateral"),
    (lambda: fd.PeriodicUnitSquareMesh(3, 3, direction="x"), "periodic"),
])
def test_a_mesh_that_cannot_be_refined_is_refused(make, named):
    with pytest.raises(NotImplementedError, match=named):
        solve_adaptively(fd.NonlinearVariationalProblem(*quasilinear(make())), max_unknowns=500)


@pytest.mark.parametrize("options", [{}, option_sets.MULTIGRID], ids=["lu", "mg"])
@pytest.mark.slow
@pytest.mark.parallel([1, 2])
def test_the_l_shape_beats_a_uniform_mesh_of_thirty_times_the_size(options):
    result = solve_adaptively(adaptive.loaded(adaptive.l_shape(4)), max_unknowns=6000, solver_parameters=options)
    assert result.unknowns[-1] <= 6000
    assert -1.69461 < adaptive.energy(result.solution) < -1.694487


@pytest.mark.slow
@pytest.mark.parallel([1, 2])
def test_stokes_flow_agrees_with_newton_on_a_fine_mesh():
    coarse, fine = (gradient_laws.cavity(laws.mu1, fd.UnitSquareMesh(cells, cells)) for cells in (4, 32))
    result = solve_adaptively(fd.NonlinearVariationalProblem(coarse.F, coarse.u, coarse.bcs), max_unknowns=3000,
                              **coarse.solver_arguments)
    fine.solver(NEWTON).solve()
    found, expected = (fd.assemble(u.subfunctions[0] ** 2 * dx) for u in (result.solution, fine.u))
    assert found == pytest.approx(expected, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parallel(2)
def test_an_error_is_raised_on_every_rank():
    with pytest.raises(TypeError, match="DG0"):
        solve_adaptively(adaptive.loaded(adaptive.l_shape(4)), max_unknowns=1000, indicator=lambda problem: problem.u)


def energy(u):
    return fd.assemble(inner(grad(u), grad(u)) * dx)


@pytest.mark.parallel([1, 2])
def test_boundary_data_that_vanish_at_the_nodes_are_resolved():
    """The solution is sin(k x) sinh(k (1 - y)) / sinh(k), whose energy is k coth(k) / 2."""
    u, v = scalar(mesh := fd.UnitSquareMesh(4, 4))
    (x, y), k = fd.SpatialCoordinate(mesh), 4 * np.pi
    bc = fd.DirichletBC(u.function_space(), fd.sin(k * x) * (1 - y), "on_boundary")
    result = solve_adaptively(fd.NonlinearVariationalProblem(inner(grad(u), grad(v)) * dx, u, bc), tolerance=1.0)
    assert result.reached_tolerance and energy(result.solution) == pytest.approx(k / 2, rel=0.02)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("place", ["cell", "boundary", "obstacle"])
def test_data_between_the_usual_quadrature_points_are_found(place):
    u, v = scalar(mesh := fd.UnitSquareMesh(4, 4))
    x, y = fd.SpatialCoordinate(mesh)
    spot = fd.conditional((x - 0.3) ** 2 + (y - Constant(0 if place == "boundary" else 0.5)) ** 2 < 1e-4, 1, 0)
    load = {"cell": 1e4 / np.pi * spot * v * dx, "boundary": 50 * spot * v * ds(3), "obstacle": Constant(0) * v * dx}
    bump = 0.5 - 1e4 * ((x - 0.3) ** 2 + (y - 0.6) ** 2)
    problem = fd.NonlinearVariationalProblem(inner(grad(u), grad(v)) * dx - load[place], u,
                                             fd.DirichletBC(u.function_space(), 0, 4))
    result = solve_adaptively(problem, tolerance=0.5, max_unknowns=3000,
                              bounds=(bump, None) if place == "obstacle" else None)
    # By reciprocity, a unit load at the height y gives the mean (1 - y^2) / 2.
    mean = {"cell": pytest.approx(0.375, rel=0.1), "boundary": pytest.approx(0.5, rel=0.1)}
    if place in mean:
        assert fd.assemble(result.solution * dx) == mean[place]
    else:
        assert mesh.comm.allreduce(values(result.solution).max(), op=max) > 0.4


@pytest.mark.slow
@pytest.mark.parallel([1, 2])
def test_the_result_hands_over_functions_and_forms():
    """For -div(k grad u) = 1 with a conductivity of 2, the integral of u on the unit square is 0.0351442 / 2."""
    u, v = scalar(degree=2)
    V, x = u.function_space(), fd.SpatialCoordinate(u.function_space().mesh())[0]
    k, weight = fd.Function(V).assign(2), fd.Function(V).interpolate(x)
    F = (k * inner(grad(u), grad(v)) - v) * dx
    problem = fd.NonlinearVariationalProblem(F, u, fd.DirichletBC(V, 0, "on_boundary"))
    result = solve_adaptively(problem, max_unknowns=2000)
    assert result.transfer(u) is result.solution and result.transfer(k) in result.problem.F.coefficients()
    assert fd.assemble(result.transfer(k * u * dx)) == pytest.approx(0.0351442, rel=1e-5)
    for factor in 1, 3:
        weight.interpolate(factor * x)
        assert fd.assemble(result.transfer(weight * u * dx)) == pytest.approx(factor * 0.0351442 / 4, rel=1e-4)
    assert result.transfer({"x": weight})["x"].function_space().mesh() is result.mesh and not u.dat.norm
