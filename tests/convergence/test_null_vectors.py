"""A singular but consistent problem, given no null space, has a null vector of any size in each direction."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import Constant, dx, grad, inner
from helpers import KACANOV, NEWTON, assert_close, failure_of, make_solver, solved, values

from firedrake_kacanov import history, laws


def insulated(cells, p, load=1.0, floor=1e-2):
    mesh = fd.UnitSquareMesh(cells, cells)
    u = fd.Function(fd.FunctionSpace(mesh, "CG", 1))
    v, x = fd.TestFunction(u.function_space()), fd.SpatialCoordinate(mesh)[0]
    mu = (Constant(floor) + inner(grad(u), grad(u))) ** Constant(p / 2 - 1)
    return (mu * inner(grad(u), grad(v)) - Constant(load) * (x - 0.5) * v) * dx(degree=2), u


def assert_right_up_to_a_constant(F, u):
    found = values(u)
    u.interpolate(fd.SpatialCoordinate(u.function_space().mesh())[0] / 10)
    solved(F, u, [], NEWTON | {"pc_type": "svd", "ksp_type": "preonly"})
    assert_close(found - found.mean(), values(u) - values(u).mean(), 1e-6)


@pytest.mark.parametrize("p", [1.5, 3])
@pytest.mark.parametrize("load", [0.3, 1, 7])
def test_no_search_follows_a_slope_that_is_rounding(p, load):
    steps, longest = [], []
    for cells in 5, 6, 8, 9, 12:
        F, u = insulated(cells, p, load)
        solver = solved(F, u, [], KACANOV)
        steps.append(solver.snes.getIterationNumber())
        longest.append(np.nanmax(history(solver).delta))
        assert_right_up_to_a_constant(F, u)
    # A pivot may happen to be tiny, and send one of the solves to a fallback.
    assert np.median(steps) <= 10 and max(longest) < 100


def test_a_restart_does_not_follow_the_null_vector():
    F, u = insulated(6, 4, floor=0)
    solved(F, u.assign(3), [], KACANOV)
    assert_right_up_to_a_constant(F, u)


@pytest.mark.parametrize("cells", [3, 5, 7])
def test_a_field_that_grows_from_zero_to_rounding_has_not_run_away(cells):
    """The guess is a layer at rest that conducts heat, which is the solution."""
    mesh = fd.UnitSquareMesh(cells, cells)
    Z = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1) * fd.FunctionSpace(mesh, "CG", 1)
    z, y = fd.Function(Z), fd.SpatialCoordinate(mesh)[1]
    (u, p, T), (v, q, s) = fd.split(z), fd.TestFunctions(Z)
    F = (inner(grad(u), grad(v)) - p * fd.div(v) - q * fd.div(u) - 100 * (T - 1 + y) * v[1]
         + inner(grad(T), grad(s)) + inner(u, grad(T)) * s) * dx(degree=4)
    z.sub(2).interpolate(1 - y)
    rest, bcs = values(z), [fd.DirichletBC(Z.sub(0), 0, (1, 2, 3)), fd.DirichletBC(Z.sub(2), 1 - y, (3, 4))]
    assert solved(F, z, bcs, KACANOV).snes.getIterationNumber() <= 5
    assert_close(values(z), rest, 1e-12)


@pytest.mark.parametrize("constant", [1e14, 1e16, 1e100])
def test_a_constant_whose_rounding_hides_the_load_is_no_solution(constant):
    F, u = insulated(8, 3)
    solver, shifts = make_solver(F, u, [], KACANOV), [constant]

    def add_once(x, direction):
        direction.shift(shifts.pop() if shifts else 0)

    solver.snes.setLineSearchPreCheck(add_once)
    solver.solve()
    assert np.abs(values(u)).max() < 1e8
    assert_right_up_to_a_constant(F, u)


@pytest.mark.parametrize("restrict", [False, True])
@pytest.mark.parallel([1, 2])
def test_boundary_values_that_cancel_in_every_row_are_no_load(restrict):
    """With the lid's speed in its corners too, the zero guess is free of divergence but for rounding."""
    mesh = fd.UnitSquareMesh(16, 16)
    Z = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1)
    (u, p), (v, q) = fd.split(z := fd.Function(Z)), fd.TestFunctions(Z)
    D = fd.sym(grad(u))
    mu = laws.carreau(inner(D, D) / 2, 1, 0.01, 10, 0.3)
    F = (2 * mu * inner(D, grad(v)) - p * fd.div(v) - q * fd.div(u)) * dx(degree=4)
    bcs = [fd.DirichletBC(Z.sub(0), 0, (1, 2, 3)), fd.DirichletBC(Z.sub(0), (1, 0), 4)]
    report = failure_of(make_solver(F, z, bcs, KACANOV | {"snes_max_it": 2}, {"restrict": restrict}))
    assert "out of balance" not in str(report)
    solved(F, z.assign(0), bcs, KACANOV, {"restrict": restrict})
    found = z.sub(0).copy(deepcopy=True)
    solved(F, z.assign(0), bcs, NEWTON | {"mat_mumps_icntl_24": 1})
    assert fd.errornorm(found, z.sub(0)) < 1e-7
