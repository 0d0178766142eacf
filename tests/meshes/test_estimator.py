"""``estimate_error``, against estimators written by hand."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import Constant, avg, div, dot, dS, ds, dx, grad, inner, jump, sym
from helpers import NEWTON, assert_close, quasilinear, scalar, since_2026_10, solved, two_materials, values

from benchmarks.problems import gradient_laws
from firedrake_kacanov import estimate_error, laws, solve_adaptively


def estimate(F, u, bcs=None, **arguments):
    return values(estimate_error(fd.NonlinearVariationalProblem(F, u, bcs, **arguments)))


def geometry(mesh):
    return fd.CellDiameter(mesh), fd.FacetNormal(mesh), fd.TestFunction(fd.FunctionSpace(mesh, "DG", 0))


def randomised(u):
    for field in u.subfunctions:
        field.dat.data[...] = np.random.default_rng(0).normal(size=field.dat.data.shape)
    return u


@pytest.mark.parametrize("dimension, degree", [(2, 1), (2, 3), (3, 2)])
def test_it_is_the_textbook_estimator_with_neumann_and_robin_terms(dimension, degree):
    mesh = fd.UnitSquareMesh(3, 3) if dimension == 2 else fd.UnitCubeMesh(2, 1, 1)
    (u, v), (h, n, w), x = scalar(mesh, degree), geometry(mesh), fd.SpatialCoordinate(mesh)[0]
    F = (3 * inner(grad(u), grad(v)) + (u - x) * v) * dx - 2 * v * ds(2) + 5 * (u - 1) * v * ds(3)
    flux = 3 * grad(randomised(u))
    by_hand = (h**2 * (u - x - div(flux)) ** 2 * w * dx + jump(flux, n) ** 2 * avg(h * w) * dS
               + h * (dot(flux, n) - 2) ** 2 * w * ds(2) + h * (dot(flux, n) + 5 * (u - 1)) ** 2 * w * ds(3)
               + h * dot(flux, n) ** 2 * w * ds(tuple(range(4, 2 * dimension + 1))))
    assert_close(estimate(F, u, fd.DirichletBC(u.function_space(), 0, 1)) ** 2, values(fd.assemble(by_hand)) / 3, 1e-10)


def test_a_nonlinear_law_weighs_each_cell_by_its_coefficient():
    F, u, bcs = quasilinear()
    (h, n, w), mu = geometry(u.function_space().mesh()), laws.mu1(inner(grad(u), grad(u)))
    solved(F, u, bcs, NEWTON)
    by_hand = h**2 * 100 / mu * w * dx + jump(mu * grad(u), n) ** 2 / fd.max_value(mu("+"), mu("-")) * avg(h * w) * dS
    assert_close(estimate(F, u, bcs) ** 2, values(fd.assemble(by_hand)), 1e-10)


def test_stokes_flow_with_one_component_fixed():
    problem = gradient_laws.cavity(lambda s: Constant(2), mesh := fd.UnitSquareMesh(3, 3))
    (u, p), (h, n, w), Z = fd.split(randomised(problem.u)), geometry(mesh), problem.u.function_space()
    stress, mu = 4 * sym(grad(u)) - p * fd.Identity(2), 3
    by_hand = ((h**2 * div(stress) ** 2 / mu + mu * div(u) ** 2) * w * dx + jump(stress, n) ** 2 / mu * avg(h * w) * dS
               + h * dot(stress, n)[0] ** 2 / mu * w * ds(4))
    bcs = [problem.bcs[1], fd.DirichletBC(Z.sub(0).sub(1), 0, 4)]
    assert_close(estimate(problem.F, problem.u, bcs) ** 2, values(fd.assemble(by_hand)), 1e-10)


def test_it_vanishes_for_an_exact_solution_across_a_jump_in_the_coefficient():
    u, v = scalar(two_materials())
    x, _ = fd.SpatialCoordinate(u.function_space().mesh())
    F = inner(grad(u), grad(v)) * dx(1) + 1e6 * inner(grad(u), grad(v)) * dx(2) - v * ds(2)
    bcs = fd.DirichletBC(u.function_space(), 0, 1)
    assert estimate(F, u.interpolate(fd.min_value(x, 0.5 + (x - 0.5) / 1e6)), bcs).max() < 1e-10
    assert estimate(F, u.interpolate(x), bcs).max() > 1


def test_it_is_finite_where_an_unregularised_law_is_singular():
    F, u, bcs = quasilinear(law=lambda t: laws.power_law(t, Constant(1.5)))
    x, _ = fd.SpatialCoordinate(u.function_space().mesh())
    assert np.isfinite(found := estimate(F, u.interpolate(fd.max_value(x, 0.5)), bcs)).all() and found.min() > 0


def laplace(mesh=None, family="CG", extra=lambda u, v: v * dx):
    u, v = scalar(mesh, 2, family)
    return inner(grad(u), grad(v)) * dx + extra(u, v), u


@pytest.mark.parametrize("make, named", [
    (lambda: laplace(fd.UnitSquareMesh(2, 2, quadrilateral=True)), "quadrilateral cells"),
    (lambda: laplace(fd.UnitIcosahedralSphereMesh(0, degree=2)), "curved cells"),
    (lambda: laplace(extra=lambda u, v: fd.assemble(v * dx)), "Cofunction"),
])
def test_an_indicator_is_not_advised_where_the_mesh_cannot_be_refined(make, named):
    with pytest.raises(NotImplementedError, match=f"{named}.*Nor can solve_adaptively") as error:
        estimate(*make())
    assert "indicator=" not in str(error.value)


@since_2026_10("local refinement")
@pytest.mark.parametrize("make, named", [
    (lambda: laplace(family="DG", extra=lambda u, v: (u - 1) * v * dx), "Discontinuous Lagrange"),
    (lambda: laplace(extra=lambda u, v: (u - 1) * (v + v.dx(0) / 10) * ds), "Nitsche"),
    (lambda: laplace(extra=lambda u, v: (div(grad(u)) * div(grad(v)) + (u - 1) * v) * dx), "second derivatives"),
])
def test_elsewhere_it_is_advised_and_works(make, named):
    F, u = make()
    with pytest.raises(NotImplementedError, match=f"{named}.*indicator="):
        estimate(F, u)

    def uniform(problem):
        return fd.Function(fd.FunctionSpace(problem.u.function_space().mesh(), "DG", 0)).assign(1)

    problem = fd.NonlinearVariationalProblem(F, u)
    result = solve_adaptively(problem, max_unknowns=2 * u.function_space().dim(), indicator=uniform)
    assert len(result.unknowns) > 1 and values(result.solution) == pytest.approx(1)


def test_a_dirichlet_facet_gives_the_error_of_interpolating_its_data():
    """On the one facet x (1 - x) has the interpolant zero. Its square has the integral 1 / 30 and the peak 1 / 16."""
    u, v = scalar(mesh := fd.UnitSquareMesh(1, 1))
    x, y = fd.SpatialCoordinate(mesh)
    bc = fd.DirichletBC(u.function_space(), x * (1 - x) * fd.sqrt(1 - 2 * y), 3)
    squares = estimate(3 * inner(grad(u), grad(v)) * dx, u, bc) ** 2
    assert squares.sum() == pytest.approx(3 * np.pi * (4 / 2**0.5 / 30 + 1 / 16), rel=1e-4)
