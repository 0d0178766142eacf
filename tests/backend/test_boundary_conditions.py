"""Each way to give boundary values, or none, against Newton's answer."""

import firedrake as fd
import pytest
from firedrake import Constant, ds, dx, grad, inner
from helpers import (
    DAMPINGS,
    KACANOV,
    assert_close,
    assert_matches_newton,
    flux,
    quasilinear,
    scalar,
    since_2026_10,
    solved,
    values,
)

from benchmarks.problems.gradient_laws import cavity
from firedrake_kacanov import laws


@DAMPINGS
def test_nullspace(options):
    u, v = scalar()
    x, _ = fd.SpatialCoordinate(u.function_space().mesh())
    constants = fd.VectorSpaceBasis(constant=True, comm=u.comm)
    cg = {"ksp_type": "cg", "pc_type": "jacobi"}
    assert_matches_newton(inner(flux(u), grad(v)) * dx - 9 * (x - 0.5) * v * dx, u, None, options | cg, newton=cg,
                          nullspace=constants, transpose_nullspace=constants)


@DAMPINGS
@pytest.mark.parametrize("problem, arguments, cofunction", [
    ({}, {}, False), ({}, {}, True), ({"restrict": True}, {}, False), ({"restrict": True}, {}, True),
    ({}, {"pre_apply_bcs": False}, False),
    pytest.param({}, {"pre_apply_bcs": False}, True, marks=since_2026_10("lifting of a residual with a Cofunction")),
])
def test_boundary_values_and_loads(options, problem, arguments, cofunction):
    u, v = scalar()
    x, y = fd.SpatialCoordinate(u.function_space().mesh())
    F = inner(flux(u), grad(v)) * dx - (fd.assemble(5 * v * dx) if cofunction else 5 * v * dx)
    assert_matches_newton(F, u, [fd.DirichletBC(u.function_space(), 1 + y * x, (1, 2))], options, problem, **arguments)


@pytest.mark.parametrize("p", [1.5, 4])
@pytest.mark.parametrize("problem, arguments", [({"restrict": True}, {}), ({}, {"pre_apply_bcs": False})])
def test_start_up_however_boundary_values_are_applied(p, problem, arguments):
    F, u, bcs = quasilinear(law=lambda t: laws.power_law(t, Constant(p)), boundary=1.0)
    solved(F, u, bcs, KACANOV)
    expected = values(u)
    solved(F, u.assign(0), bcs, KACANOV, problem, **arguments)
    assert_close(values(u), expected, 1e-6)


@pytest.mark.parametrize("problem, arguments", [({"restrict": True}, {}), ({}, {"pre_apply_bcs": False})])
def test_start_up_of_a_flow_however_boundary_values_are_applied(problem, arguments):
    flow = cavity(lambda s: laws.glen(s, 1.0), fd.UnitSquareMesh(4, 4))
    bcs = [flow.bcs[0], fd.DirichletBC(flow.u.function_space().sub(0), 0, (1, 3))]
    solved(flow.F, flow.u, bcs, KACANOV)
    expected = values(flow.u)
    solved(flow.F, flow.u.assign(0), bcs, KACANOV, problem, **arguments)
    assert_close(values(flow.u), expected, 1e-5)


@DAMPINGS
def test_equation_bc(options):
    u, v = scalar()
    V = u.function_space()
    bcs = [fd.EquationBC((u + u**3 - 2) * v * ds(1) == 0, u, 1), fd.DirichletBC(V, 0, 2)]
    assert_matches_newton(inner(flux(u), grad(v)) * dx - 5 * v * dx, u, bcs, options)
