"""The solvers for edge elements and flat cells, and the operator's cheaper quadrature."""

from dataclasses import replace

import firedrake as fd
import numpy as np
import pytest
from chosen_solvers import COLUMNS, EDGES, chosen, lower_sizes
from firedrake import curl, dx, grad, inner
from helpers import KACANOV, NEWTON, assert_matches_bounded_newton, assert_matches_newton, make_solver, scalar

from benchmarks.problems import applications
from benchmarks.problems.spaces import cube, square
from firedrake_kacanov.backend import extrusion
from firedrake_kacanov.history import Record
from firedrake_kacanov.linear import choice


@pytest.fixture(autouse=True)
def small_problems_count_as_large():
    with lower_sizes():
        yield


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("family, degree", [("CG", 1), ("CG", 2), ("CG", 3), ("DG", 1)])
@pytest.mark.parametrize("is_prism", [False, True])
def test_each_group_of_nodes_is_a_whole_column(family, degree, is_prism):
    mesh = fd.ExtrudedMesh(fd.SquareMesh(3, 3, 30, quadrilateral=not is_prism), 4)
    points = fd.Function(fd.VectorFunctionSpace(mesh, family, degree)).interpolate(fd.SpatialCoordinate(mesh))
    sizes = extrusion.column_sizes(fd.FunctionSpace(mesh, family, degree))
    for column in np.split(points.dat.data_ro, np.cumsum(sizes)[:-1]):
        assert np.ptp(column[:, 2]) > 0.8 and np.ptp(column[:, :2], axis=0).max() < 10.01
    assert sizes.sum() == len(points.dat.data_ro) and extrusion.aspect_ratio(mesh) == pytest.approx(40, rel=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("conductivities", [(0, 0), (0, 10)], ids=["no conductor", "conducting iron"])
def test_curl_curl_with_no_gauge_gives_the_same_field(conductivities):
    gauged = applications.iron_core(mesh := cube(6), conductivities=(1e-7, conductivities[1] + 1e-7))
    gauged.solver(NEWTON | {"snes_linesearch_type": "bt"}).solve()
    problem = applications.iron_core(mesh, conductivities=conductivities)
    (solver := problem.solver(KACANOV)).solve()
    assert chosen(solver) == EDGES and fd.norm(curl(problem.u - gauged.u)) < 1e-5 * fd.norm(curl(gauged.u))


def test_a_small_gauge_costs_no_more_iterations_than_a_large_one():
    counts = []
    for conductivity in 1e-3, 1e-8:
        (solver := applications.iron_core(cube(6), conductivities=(conductivity,) * 2).solver(KACANOV)).solve()
        assert chosen(solver) == EDGES
        counts.append(solver.snes.getLinearSolveIterations())
    assert counts[1] <= 2 * counts[0]


def flat_heat():
    u, v = scalar(fd.ExtrudedMesh(fd.SquareMesh(8, 8, 100), 6))
    F = ((1 + u**2) * inner(grad(u), grad(v)) - v) * dx(degree=2)
    return F, u, fd.DirichletBC(u.function_space(), 0, "bottom")


def test_columns_serve_the_steady_state(monkeypatch):
    monkeypatch.setattr(choice, "SIZES", replace(choice.SIZES, price=1000))
    assert chosen(assert_matches_newton(*flat_heat(), KACANOV | {"snes_kacanov_steady_state": True})) == COLUMNS


def test_columns_serve_under_bounds():
    assert chosen(assert_matches_bounded_newton(*flat_heat())) == COLUMNS


@pytest.mark.parametrize("case, is_rough", [("plain", True), ("a named degree", False), ("a thin seal", False)])
def test_the_operator_gets_a_cheaper_rule_only_where_that_is_safe(case, is_rough):
    (u, v), x = scalar(mesh := square(12), degree=2), fd.SpatialCoordinate(mesh)[0]
    seal = fd.conditional(abs(x - 0.52) < 0.01, 1e-3, 1) if case == "a thin seal" else 1
    F = (seal * fd.exp(u) * (1 + inner(grad(u), grad(u))) ** -0.2 * inner(grad(u), grad(v)) - 8 * v)
    solver = assert_matches_newton(F * (dx(degree=10) if case == "a named degree" else dx), u,
                                   fd.DirichletBC(u.function_space(), 0, "on_boundary"))
    assert any("quadrature" in line for line in Record.of(solver.snes).choices) == is_rough


@pytest.mark.slow
def test_a_strongly_nonlinear_law_on_unstructured_hexahedra(monkeypatch):
    monkeypatch.setattr("firedrake_kacanov.methods.tangent.Tangent._can_repay_kernels", lambda self: True)
    u, v = scalar(fd.UnitCubeMesh(3, 3, 3, hexahedral=True))
    F = ((1e-6 + inner(grad(u), grad(u))) ** -0.4 * inner(grad(u), grad(v)) - v) * dx(degree=3)
    (solver := make_solver(F, u, bcs := fd.DirichletBC(u.function_space(), 0, 1), KACANOV)).solve()
    assert any("primal-dual" in event.message for event in Record.of(solver.snes).events)
    assert fd.assemble(F, bcs=bcs).dat.norm < 1e-8
