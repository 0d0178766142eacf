"""Coupled systems in any units, the poles of laws, and the count beside Newton's."""

from contextlib import suppress

import firedrake as fd
import numpy as np
import pytest
from firedrake import Constant, dx, exp, grad, inner
from helpers import ASSEMBLED, KACANOV, assert_close, make_solver, scalar, solved, values

from benchmarks.problems.charges import double_layer
from benchmarks.problems.reactions import uptake
from benchmarks.scorecard.known import MULTIPHYSICS, SCALED
from firedrake_kacanov import history

FULL_STEPS = {"snes_type": "newtonls"}
BLOCKS = {"ksp_type": "gmres", "pc_type": "fieldsplit", "fieldsplit_ksp_type": "preonly", "fieldsplit_pc_type": "lu",
          "ksp_gmres_restart": 200}
MATRIX_FREE = ASSEMBLED | {"assembled_pc_factor_mat_solver_type": "mumps"}


def solve(study, options=KACANOV, **scales):
    """The functional, and each solve's history."""
    case = study.posed(**scales)
    solver, histories = case.problem.solver(options), []
    for _ in case.stages():
        solver.solve(bounds=case.bounds)
        histories.append(history(solver) if options["snes_type"] == "kacanov" else range(solver.snes.its))
    return fd.assemble(case.functional), histories


@pytest.mark.parametrize("name", ["buffer", "membrane", "traps", "uptake", "rubber"])
@pytest.mark.slow
@pytest.mark.parallel([1, 2])
def test_the_physical_root_is_found(name):
    make, right, most = MULTIPHYSICS[name]
    found, histories = solve(make())
    assert found == pytest.approx(right, rel=1e-5)
    assert sum(map(len, histories)) <= most


@pytest.mark.parametrize("make, right", SCALED.values(), ids=SCALED)
@pytest.mark.parametrize("scales", [{"weights": (1e-8, 1, 1e6)}, {"units": (1e7, 1e-5, 1)},
                                    {"weights": (1e7, 1e-5, 1), "units": (1e-6, 1, 1e8)}], ids="+".join)
def test_units_do_not_change_the_steps(make, right, scales):
    (_, (usual,)), (found, (scaled,)) = solve(make()), solve(make(), **scales)
    assert found == pytest.approx(right, rel=1e-5)
    # PETSc's test is in the user's units, so it may ask for a last step more.
    assert abs(len(scaled) - len(usual)) <= 1
    shared = min(len(scaled), len(usual))
    assert scaled.delta[:shared] == pytest.approx(usual.delta[:shared], rel=1e-3)


@pytest.mark.parametrize("name, linear", [
    ("buffer", {"ksp_type": "gmres", "pc_type": "ilu", "pc_factor_levels": 2}),
    ("membrane", BLOCKS), ("membrane", MATRIX_FREE), ("rubber", MATRIX_FREE),
    ("uptake", {"ksp_type": "cg", "pc_type": "gamg"}), ("traps", {"ksp_type": "gmres", "pc_type": "lu"}),
])
def test_iterative_and_matrix_free_linear_solvers(name, linear):
    make, right, most = MULTIPHYSICS[name]
    found, histories = solve(make(), KACANOV | linear)
    assert found == pytest.approx(right, rel=1e-5)
    assert sum(map(len, histories)) <= most


def test_a_reactant_whose_solution_is_negative_costs_few_steps():
    V = fd.FunctionSpace(fd.UnitIntervalMesh(20), "CG", 1)
    z = fd.Function(V * V).assign(1)
    (a, b), (p, q) = fd.split(z), fd.TestFunctions(V * V)
    F = (a.dx(0) * p.dx(0) + b.dx(0) * q.dx(0) + (a * b + 10) * p + (a * b / 4 + a) * q) * dx
    bcs = [fd.DirichletBC(z.function_space().sub(i), 1, ends) for i, ends in enumerate((1, (1, 2)))]
    newtons, expected = solved(F, z, bcs, FULL_STEPS).snes.its, values(z)
    assert solved(F, z.assign(1), bcs, KACANOV).snes.its <= 2 * newtons + 5
    assert_close(values(z), expected, 1e-6)
    assert expected.min() < -1


def test_old_factors_are_judged_by_every_field():
    found, (steps,) = solve(double_layer([-0.02]), KACANOV | {"snes_max_it": 50})
    grahame = 2 * 0.0257 * np.arcsinh(-0.02 / np.sqrt(80 * 6.94e-10 * 96485 * 0.0257))
    assert found == pytest.approx(grahame, rel=1e-2) and found == pytest.approx(-0.06713, abs=1e-5)
    assert len(steps) <= len(solve(double_layer([-0.02]), FULL_STEPS)[1][0]) + 2


def test_the_iterates_stay_where_the_law_holds_though_newtons_leave():
    def least_on_the_way(options):
        solver, seen = uptake().posed().problem.solver(options), []
        solver.snes.setMonitor(lambda snes, *_: seen.append(snes.getSolution().array_r.min()))
        with suppress(fd.ConvergenceError):
            solver.solve()
        return min(seen)

    assert least_on_the_way(FULL_STEPS) < -0.01 < least_on_the_way(KACANOV)


def uniform(law, guess, options=KACANOV):
    """The iterates for an equation whose solution is the same everywhere."""
    u, v = scalar(fd.UnitIntervalMesh(4))
    F = (inner(grad(u), grad(v)) + law(u) * v) * dx(degree=2)
    solver, seen = make_solver(F, u.assign(guess), None, options), []
    solver.snes.setMonitor(lambda snes, *_: seen.append(snes.getSolution().array_r.mean()))
    solver.solve()
    return np.array(seen)


@pytest.mark.parametrize("strategy", ["blend", "flow", "watchdog", "newton", "pseudo_transient"])
def test_no_strategy_steps_across_a_pole(strategy):
    iterates = uniform(lambda u: u / (0.01 + u) - 0.5, 1.0, KACANOV | {"snes_kacanov_strategies": strategy})
    assert iterates[-1] == pytest.approx(0.01) and iterates.min() > -0.01


def test_a_removable_singularity_is_no_pole():
    iterates = uniform(lambda u: 2 / (1 - np.exp(-2)) - u / (exp(u) - 1), 1.0)
    assert iterates[-1] == pytest.approx(-2) and len(iterates) < 10


def test_the_flow_tames_a_step_in_an_exponent():
    # Newton's first step is 1e12 long.
    iterates = uniform(lambda u: exp(u) - 1e12, 0.0, KACANOV | {"snes_kacanov_strategies": "flow"})
    assert iterates[-1] == pytest.approx(np.log(1e12)) and len(iterates) < 12


def test_proximal_steps_take_newtons_count():
    """The latent variable psi gives u = obstacle + exp(psi). Such scripts choose alpha from the count."""
    V = fd.FunctionSpace(fd.UnitIntervalMesh(200), "CG", 1)
    z, last, alpha = fd.Function(V * V), fd.Function(V), Constant(1)
    (u, psi), (v, w), x = fd.split(z), fd.TestFunctions(V * V), fd.SpatialCoordinate(V.mesh())[0]
    gap = u - (0.5 - 2 * (2 * x - 1) ** 2)
    F = (alpha * u.dx(0) * v.dx(0) + (psi - last) * v + (gap - exp(psi)) * w) * dx(degree=4)

    def stages(options):
        z.assign(0)
        for size in 2.0 ** np.arange(-2, 12):
            alpha.assign(size), last.assign(z.sub(1))
            ends = fd.DirichletBC(z.function_space().sub(0), 0, "on_boundary")
            yield solved(F, z, ends, options | {"snes_atol": 1e-6}).snes.its

    newtons, expected = sum(stages(FULL_STEPS)), values(z.sub(0))
    assert sum(stages(KACANOV)) <= 1.3 * newtons
    assert_close(values(z.sub(0)), expected, 2e-5)


def test_an_ice_cap_on_a_rough_bed_is_found_with_no_explosion():
    width, year = 1.8e6, 3.156e7
    surface, v = scalar(fd.RectangleMesh(20, 20, width, width, diagonal="crossed"))
    V, (x, y) = surface.function_space(), fd.SpatialCoordinate(surface.function_space().mesh()) / width
    bumps = sum(height * fd.sin(i * np.pi * x) * fd.sin(j * np.pi * y) for height, i, j in ((100, 5, 4), (50, 11, 9)))
    bed = fd.Function(V).interpolate(bumps)
    snow = fd.Function(V).interpolate((1 - width / 7e5 * fd.sqrt((x - 0.5) ** 2 + (y - 0.5) ** 2)) / year)
    diffusivity = 9e-13 * (surface - bed + 20) ** 5 * (inner(grad(surface), grad(surface)) + 1e-8)
    F = diffusivity * inner(grad(surface), grad(v)) * dx(degree=5) - snow * v * dx

    def solve(options):
        surface.interpolate(bed + 400 * year * fd.max_value(snow, 0))
        solver = make_solver(F, surface, fd.DirichletBC(V, bed, "on_boundary"), options | {"snes_stol": 0})
        solver.solve(bounds=(bed, fd.Function(V).assign(np.inf)))
        return solver

    peer = solve({"snes_type": "vinewtonrsls", "snes_linesearch_type": "bt", "snes_linesearch_order": 1})
    expected, steps = values(surface), history(solve(KACANOV))
    assert_close(values(surface), expected, 1e-4)
    assert len(steps) <= 1.5 * peer.snes.its
    assert steps.residual.max() < 1e12 * steps.initial_residual
