"""Success means that every field is solved in every region."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import Constant, ds, dx, grad, inner
from firedrake.petsc import PETSc
from helpers import KACANOV, NEWTON, assert_close, damped, quasilinear, scalar, solved, values
from scipy.optimize import brentq

from benchmarks.problems import charges, fluids, gradient_laws
from benchmarks.problems.problem import posed
from benchmarks.problems.spaces import ends, on_interval
from firedrake_kacanov import option_sets

Reason = PETSc.SNES.ConvergedReason
MATRIX_FREE = {"mat_type": "matfree", "ksp_type": "cg", "pc_type": "jacobi"}
LINEAR = pytest.mark.parametrize("linear", [{}, option_sets.GAMG, MATRIX_FREE], ids=["lu", "gamg", "matrix-free"])


def integral(problem, options=None):
    problem.solver(KACANOV | (options or {})).solve()
    return fd.assemble(problem.u.subfunctions[0] * dx)


@LINEAR
@pytest.mark.parametrize("case, right", [(gradient_laws.contrast, 0.766023), (charges.charged_wall, 2.466504)])
def test_a_few_huge_rows_do_not_hide_the_rest(case, right, linear):
    assert integral(case(), linear) == pytest.approx(right, abs=1e-6)


@pytest.mark.parametrize("linear", [{}, MATRIX_FREE | {
    "ksp_type": "gmres", "pc_type": "python", "pc_python_type": "firedrake.AssembledPC", "assembled_pc_type": "lu",
}], ids=["lu", "matrix-free"])
def test_a_huge_field_does_not_hide_the_others(linear):
    assert integral(charges.ions(), linear) == pytest.approx(2.466306, abs=1e-6)


def two_media(cells, k, where):
    """The problem, and its nodal values from the flux q - 20 x, which falls by the load from cell to cell."""
    u, v, x = on_interval(cells)
    law = fd.conditional(fd.And(x > fd.Constant(where[0]), x < fd.Constant(where[1])), fd.Constant(k), 1 + u.dx(0) ** 2)
    F = (law * u.dx(0) * v.dx(0) - 20 * v) * dx(degree=1)
    problem = posed(F, u, ends(u.function_space(), 1, 0))
    middles = (np.arange(cells) + 0.5) / cells

    def profile(q):
        flux = q - 20 * middles
        # The real root of g + g^3 = flux.
        slopes = np.where((where[0] < middles) & (middles < where[1]), flux / k,
                          2 / 3**0.5 * np.sinh(np.arcsinh(1.5 * 3**0.5 * flux) / 3))
        return 1 + np.cumsum([0, *slopes]) / cells

    return problem, profile(brentq(lambda q: profile(q)[-1], -99, 99, xtol=1e-15))


@LINEAR
@pytest.mark.parametrize("cells", [20, 200])
@pytest.mark.parametrize("k, where", [(1e6, (0, 0.5)), (1e12, (0, 0.5)), (1e10, (0.3, 0.7)), (1e-12, (0.5, 1))],
                         ids=["stiff", "stiffer", "floating", "soft"])
def test_each_region_is_solved_to_its_own_size(k, where, cells, linear):
    problem, right = two_media(cells, k, where)
    problem.solver(KACANOV | linear).solve()
    assert values(problem.u)[:-1] == pytest.approx(right[:-1], rel=1e-3 if k < 1 else 1e-5)


def test_a_limit_that_is_reached_first_is_a_failure():
    with pytest.raises(fd.ConvergenceError, match="DIVERGED_MAX_IT"):
        integral(gradient_laws.contrast(), {"snes_max_it": 3})


@pytest.mark.parametrize("options, reason, steps", [
    ({"snes_atol": 1e3}, Reason.CONVERGED_FNORM_ABS, 1), ({"snes_rtol": 1e-2}, Reason.CONVERGED_FNORM_RELATIVE, 4),
])
def test_a_loose_tolerance_means_what_it_says(options, reason, steps):
    problem = gradient_laws.contrast()
    snes = solved(problem.F, problem.u, problem.bcs, KACANOV | options).snes
    assert snes.reason == reason and snes.its <= steps


def test_a_custom_test_has_the_last_word():
    solver = gradient_laws.contrast().solver(KACANOV)
    solver.snes.setConvergenceTest(lambda _, step, norms: Reason.CONVERGED_FNORM_RELATIVE if step else Reason.ITERATING)
    solver.solve()
    assert solver.snes.its == 1


@pytest.mark.parametrize("cells, rise", [(200, 4), (73, 3.3), (500, 1.7)])
def test_a_repaired_guess_that_is_the_solution_ends_at_once(cells, rise):
    """The law fails at any state that is far from it, so the load is hard to measure."""
    problem = gradient_laws.limited_flux(cells, rise)
    (solver := problem.solver(KACANOV)).solve()
    assert solver.snes.getIterationNumber() <= 7
    assert fd.assemble(problem.u**2 * dx) == pytest.approx(rise**2 / 3, rel=1e-9)


@pytest.mark.parametrize("pose", [fluids.thin_film, lambda: gradient_laws.benchmark("iron")], ids=["film", "iron"])
def test_a_solve_from_the_solution_ends_at_once(pose):
    """As a time loop does once it is steady. The residual is then rounding, and a step may not change u at all."""
    problem = pose()
    problem.solver(KACANOV).solve()
    solution = values(problem.u)
    for _ in range(3):
        problem.solver(KACANOV | {"snes_max_it": 3}).solve()
    assert values(problem.u) == pytest.approx(solution, rel=1e-5, abs=1e-6 * np.abs(solution).max())


@pytest.mark.parametrize("damping", ["auto", "taylor", "prediction_correction", "none"])
def test_a_huge_first_residual_stops_no_damping_early(damping):
    """With the Kirchhoff transform u + u^3 / 3 the problem is linear, and linear elements are exact at the nodes."""
    u, v, x = on_interval(20)
    F = ((1 + u * u) * u.dx(0) * v.dx(0) - 4 * v) * dx + 1e12 * (u - 1) * v * ds(1)
    solved(F, u, [], damped(damping))
    x, found = values(u.function_space().mesh().coordinates), values(u)
    assert found + found**3 / 3 == pytest.approx(4 / 3 + 4 * x - 2 * x**2, rel=1e-5)


@pytest.mark.parametrize("load", [0.0, 1e-13])
def test_a_solid_whose_strain_is_lost_in_the_identity_ends_at_once(load):
    V = fd.VectorFunctionSpace(fd.UnitSquareMesh(4, 4), "CG", 1)
    deformation = fd.Identity(2) + grad(u := fd.Function(V))
    volume = fd.ln(fd.det(deformation))
    energy = (0.385 * (inner(deformation, deformation) / 2 - volume) + 0.3 * volume**2 - Constant(load) * u[0]) * dx
    assert solved(fd.derivative(energy, u), u, fd.DirichletBC(V, 0, 1), KACANOV).snes.its <= 3
    assert np.abs(values(u)).max() == pytest.approx(load / 2, abs=load / 4 + 1e-15)


@pytest.mark.parametrize("strain", [1e-8, 1e-9, 1e-11])
@pytest.mark.parametrize("modulus", [1.0, 1e6])
@pytest.mark.parametrize("walls", [3, "on_boundary"], ids=["held below", "enclosed"])
def test_rubber_under_a_tiny_load_is_linearly_elastic(walls, modulus, strain):
    """The pressure is as large as the modulus, and drifts where the walls leave its level free."""
    mesh = fd.UnitSquareMesh(5, 5)
    Z = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1)
    (u, p), bc, y = fd.split(z := fd.Function(Z)), fd.DirichletBC(Z.sub(0), 0, walls), fd.SpatialCoordinate(mesh)[1]
    G, mu = fd.Identity(2) + grad(u), Constant(modulus)
    energy = mu * (inner(G, G) / 2 - Constant(strain) * y * u[0]) + p * (fd.det(G) - 1)
    solved(fd.derivative(energy * dx(degree=4), z), z, bc, KACANOV)
    w, q = fd.split(linear := fd.Function(Z))
    energy = inner(grad(w), grad(w)) / 2 - fd.det(grad(w)) - y * w[0] + q * fd.div(w) - 1e-8 * q**2
    solved(fd.derivative(energy * dx, linear), linear, bc, NEWTON)
    assert fd.norm(u / strain - w) < 3e-3 * fd.norm(w)


def test_a_fluid_at_rest_is_accepted_with_its_speed_at_rounding():
    mesh = fd.IntervalMesh(10, 1e4)
    w = fd.Function(fd.FunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "DG", 1))
    (speed, density), (a, b) = fd.split(w), fd.TestFunctions(w.function_space())
    F = (speed * a - 3e5 * a.dx(0) * density**0.4 + b * speed.dx(0) + 9.81 * a) * dx(degree=3) - 3e5 * a * ds(1)
    w.sub(1).assign(1)
    solver = solved(F, w, fd.DirichletBC(w.function_space().sub(0), 0, 2), KACANOV)
    solver.solve()
    assert solver.snes.its <= 3 and np.abs(values(w.sub(0))).max() < 1e-9
    assert fd.assemble(density**0.4 * dx(degree=3)) == pytest.approx(1e4 - 9.81e8 / 6e5, rel=1e-10)


def test_rounding_inside_a_law_with_a_conditional_is_noise():
    """Near u = 0 the law 1 - 1 / (1 + u^2) has few digits, as a soil's conductivity has near saturation."""
    u, v, x = on_interval(8)
    law = fd.conditional(u > 0, (1 - 1 / (1 + u * u)) ** 0.25, 0)
    solved((law - fd.sqrt(1e-6 * (1 + x))) * v * dx, u.assign(1e-6), [], KACANOV | {"snes_max_it": 15})
    assert values(u) == pytest.approx(1e-6 * (1 + values(u.function_space().mesh().coordinates)), rel=1e-3)


@pytest.mark.parametrize("linear", [{}, {"ksp_type": "cg", "pc_type": "gamg"}], ids=["lu", "cg"])
def test_a_linear_problem_takes_one_linear_solve(linear):
    u, v = scalar(fd.UnitSquareMesh(30, 30))
    F, bcs = (inner(grad(u), grad(v)) - v) * dx, fd.DirichletBC(u.function_space(), 1, "on_boundary")
    assert solved(F, u, bcs, KACANOV | linear).snes.its == 1
    found = values(u)
    solved(F, u.assign(0), bcs, NEWTON)
    assert_close(found, values(u), 1e-7)


@pytest.mark.parametrize("power", [1.5, 2, 4])
def test_a_solution_that_is_zero_is_reached(power):
    F, u, bcs = quasilinear(law=lambda t: (1e-8 + t) ** Constant(power / 2 - 1), load=0.0)
    solved(F, u.assign(1), bcs, KACANOV)
    assert np.abs(values(u)).max() < 1e-12
