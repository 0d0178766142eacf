"""Spaces, meshes and formulations, each against Newton's answer."""

import firedrake as fd
import pytest
from firedrake import avg, dot, dS, ds, dx, exp, grad, inner, jump, split
from helpers import DAMPINGS, SEARCHING, assert_close, assert_matches_newton, damped, flux, quasilinear, scalar, values

from benchmarks.problems.gradient_laws import cavity
from firedrake_kacanov import frozen, laws


@DAMPINGS
def test_frozen_source(options):
    F, u, bcs = quasilinear(load=0.0)
    assert_matches_newton(F - frozen(2 * exp(u)) * F.arguments()[0] * dx, u, bcs, options)


@DAMPINGS
def test_a_real_block_needs_no_other_option(options):
    mesh = fd.UnitSquareMesh(6, 6)
    z = fd.Function(fd.FunctionSpace(mesh, "CG", 1) * fd.FunctionSpace(mesh, "R", 0))
    (u, r), (v, s) = split(z), fd.TestFunctions(z.function_space())
    F = (inner(flux(u), grad(v)) + r * v + (u - 1) * s) * dx - 3 * v * ds(1)
    bcs = fd.DirichletBC(z.function_space().sub(0), 0, 2)
    fd.solve(F == 0, z, bcs)
    expected = values(z)
    fd.solve(F == 0, z.assign(0), bcs, solver_parameters=options)
    assert_close(values(z), expected, 1e-6)


@DAMPINGS
@pytest.mark.parametrize("symmetry", [1, -1])
def test_interior_penalty(options, symmetry):
    u, v = scalar(fd.UnitSquareMesh(4, 4), 1, "DG")
    n, mu = fd.FacetNormal(u.function_space().mesh()), laws.mu1(inner(grad(u), grad(u)))
    F = (inner(flux(u), grad(v)) - 10 * v) * dx
    F += (80 * jump(u) * jump(v) - dot(avg(flux(u)), jump(v, n)) - symmetry * dot(avg(mu * grad(v)), jump(u, n))) * dS
    F += (80 * (u - 1) * v - dot(flux(u), n) * v - symmetry * mu * dot(grad(v), n) * (u - 1)) * ds
    assert_matches_newton(F, u, None, options)


@DAMPINGS
def test_extruded_mesh(options):
    F, u, _ = quasilinear(fd.ExtrudedMesh(fd.UnitSquareMesh(3, 3), 3))
    F += (1 + u * u) * u * F.arguments()[0] * fd.ds_t
    assert_matches_newton(F, u, fd.DirichletBC(u.function_space(), 0, "bottom"), options)


@pytest.mark.parametrize("options", [*map(damped, SEARCHING), {"snes_linesearch_type": "kacanov_taylor"}])
def test_stokes(options):
    problem = cavity(lambda s: laws.carreau(s, 1, 0.1, 1, 0.5), fd.UnitSquareMesh(4, 4))
    problem.bcs[1] = fd.DirichletBC(problem.u.function_space().sub(0), 0, (1, 3))
    assert_matches_newton(problem.F, problem.u, problem.bcs, options)


@DAMPINGS
@pytest.mark.parametrize("sign", [1, -1])
def test_stabilised_stokes_with_either_sign(options, sign):
    mesh = fd.UnitSquareMesh(6, 6)
    Z = fd.VectorFunctionSpace(mesh, "CG", 1) * fd.FunctionSpace(mesh, "CG", 1)
    z = fd.Function(Z)
    (u, p), (v, q) = split(z), fd.TestFunctions(Z)
    F = (inner(flux(u), grad(v)) - p * fd.div(v) - 9 * v[1] + sign * (q * fd.div(u) + dot(grad(p), grad(q)) / 100)) * dx
    assert_matches_newton(F, z, fd.DirichletBC(Z.sub(0), 0, (1, 3)), options)


@DAMPINGS
def test_mixed_darcy_forchheimer(options):
    mesh = fd.UnitSquareMesh(4, 4)
    z = fd.Function(fd.FunctionSpace(mesh, "RT", 1) * fd.FunctionSpace(mesh, "DG", 0))
    (u, p), (v, q) = split(z), fd.TestFunctions(z.function_space())
    F = (fd.sqrt(1 + dot(u, u)) * dot(u, v) - p * fd.div(v) + (fd.div(u) - 20) * q) * dx(degree=3)
    assert_matches_newton(F, z, None, options)


@pytest.mark.parametrize("damping", [*SEARCHING, "none"])
@pytest.mark.parametrize("linear", [{}, {"ksp_type": "cg", "pc_type": "gamg"}, {"mat_type": "matfree"}])
def test_linear_problems_take_one_step(damping, linear):
    F, u, bcs = quasilinear(law=lambda t: 2, boundary=1.0)
    options = damped(damping) | linear
    assert assert_matches_newton(F, u, bcs, options).snes.getIterationNumber() == 1
    expected, v = values(u), F.arguments()[0]
    problem = fd.LinearVariationalProblem(fd.derivative(F, u), 10 * v * dx, u.assign(0), bcs)
    solver = fd.LinearVariationalSolver(problem, solver_parameters=options | {"ksp_rtol": 1e-11})
    solver.solve()
    assert solver.snes.getIterationNumber() == 1
    assert_close(values(u), expected, 1e-7)
