"""The option sets in any units, and their counts under refinement."""

import firedrake as fd
import numpy as np
import pytest
from helpers import KACANOV, assert_close, assert_matches_newton, damped, quasilinear, refined_square, solved, values

from benchmarks.problems import gradient_laws
from firedrake_kacanov import history, laws, option_sets


@pytest.mark.parametrize("name", ["GAMG", "MULTIGRID", "MATRIX_FREE_MULTIGRID", "P_MULTIGRID", "STOKES_GAMG",
                                  "STOKES_MULTIGRID"])
def test_option_sets_take_coefficients_as_large_as_a_mantles(name):
    square = refined_square()

    def diffusion(unit, options):
        F, u, bcs = quasilinear(square, degree=4 if name == "P_MULTIGRID" else 1)
        solved(fd.Constant(unit) * F, u, bcs, options)
        return values(u)

    def flow(unit, options):
        problem = gradient_laws.cavity(lambda s: fd.Constant(unit) * laws.mu1(s), square)
        problem.solver(options).solve()
        velocity, pressure = problem.u.dat.data_ro
        return np.concatenate([velocity.ravel(), (pressure - pressure.mean()) / unit])

    answer, options = flow if "STOKES" in name else diffusion, KACANOV | {"snes_rtol": 1e-10}
    assert_close(answer(1.0, options), answer(1e21, options | getattr(option_sets, name)), 1e-7)


@pytest.mark.parametrize("terms", [
    lambda viscous, u, v: viscous * fd.dx + 10 * fd.inner(u, v) * fd.dx(11),
    lambda viscous, u, v: viscous * fd.dx((11, 12)) + 1e3 * viscous * fd.dx(12) - v[1] * fd.dx(11),
], ids=["drag in a subdomain", "viscosity by subdomain"])
def test_the_viscosity_is_found_in_every_subdomain(terms):
    square = fd.UnitSquareMesh(4, 4)
    x, cells = fd.SpatialCoordinate(square)[0], fd.FunctionSpace(square, "DG", 0)
    halves = [fd.Function(cells).interpolate(fd.conditional(side, 1, 0)) for side in (x < 0.5, x > 0.5)]
    square = fd.RelabeledMesh(square, halves, [11, 12])
    z = fd.Function(fd.VectorFunctionSpace(square, "CG", 2) * fd.FunctionSpace(square, "CG", 1))
    (u, p), (v, q), D = fd.split(z), fd.TestFunctions(z.function_space()), fd.sym(fd.grad(fd.split(z)[0]))
    F = terms(2 * (1 + fd.inner(D, D)) * fd.inner(D, fd.grad(v)), u, v)
    F -= (p * fd.div(v) + q * fd.div(u) + 5 * v[0]) * fd.dx
    bcs = fd.DirichletBC(z.function_space().sub(0), 0, (3, 4))
    steps = history(assert_matches_newton(F, z, bcs, KACANOV | option_sets.STOKES_GAMG))
    assert steps.linear_iterations.max() <= 60


@pytest.mark.parametrize("law, options", [
    (laws.mu1, option_sets.MULTIGRID), (laws.mu2, option_sets.MULTIGRID), (laws.mu3, option_sets.MULTIGRID),
    (laws.mu1, option_sets.MATRIX_FREE_MULTIGRID), (laws.mu1, option_sets.MULTIGRID | damped("taylor")),
])
def test_counts_stay_flat_over_four_refinements(law, options):
    counts = []
    for level in fd.MeshHierarchy(fd.UnitSquareMesh(8, 8), 5)[1:]:
        solver = solved(*quasilinear(level, law), KACANOV | options)
        counts.append((solver.snes.getIterationNumber(), solver.snes.getLinearSolveIterations()))
    steps, linear = np.array(counts).T
    assert steps.max() <= 1.2 * steps[:2].max() + 1, counts
    assert linear.max() <= 1.7 * linear[:2].max(), counts


@pytest.mark.parametrize("law, options", [
    (laws.mu1, option_sets.GAMG), (lambda t: laws.power_law(t, fd.Constant(4), 1e-4), option_sets.MULTIGRID),
], ids=["algebraic multigrid", "degenerate law"])
def test_counts_grow_slowly_where_they_are_not_flat(law, options):
    counts = []
    for level in fd.MeshHierarchy(fd.UnitSquareMesh(8, 8), 5)[1:]:
        solver = solved(*quasilinear(level, law), KACANOV | options | {"snes_kacanov_grid_sequence": False})
        counts.append((solver.snes.getIterationNumber(), solver.snes.getLinearSolveIterations()))
    steps, linear = np.array(counts).T
    assert (steps <= steps[0] + 1 + np.arange(5)).all(), counts
    assert (linear <= linear[0] * 1.4 ** np.arange(5)).all(), counts
