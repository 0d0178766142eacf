"""The linear solver that is chosen where the user has chosen none."""

import ast
import re
from contextlib import suppress
from dataclasses import replace

import firedrake as fd
import pytest
from chosen_solvers import ALGEBRAIC, CASES, GEOMETRIC, chosen, diffusion, lower_sizes, notes, shuffled_flow
from helpers import (
    KACANOV,
    NEWTON,
    assert_close,
    assert_matches_bounded_newton,
    assert_matches_newton,
    load_gradient,
    make_solver,
    quasilinear,
    scalar,
    since_2026_10,
    solved,
    value_at,
    values,
)

from benchmarks.problems import solids
from benchmarks.problems.spaces import scalar_fields, square
from firedrake_kacanov import history, option_sets
from firedrake_kacanov.backend import versions
from firedrake_kacanov.linear import choice

USERS = "the KSP's own"


@pytest.fixture
def large():
    """Small problems count as large."""
    with lower_sizes():
        yield


def plate(cells=24):
    return quasilinear(fd.UnitSquareMesh(cells, cells))


@pytest.mark.parametrize("cells, name", [(8, "LU"), (80, "Cholesky"), (210, ALGEBRAIC)])
def test_it_goes_by_the_size(cells, name):
    assert chosen(assert_matches_newton(*plate(cells))) == name


@pytest.mark.parametrize("name", CASES)
@pytest.mark.slow
@pytest.mark.parallel([1, 2])
def test_each_kind_of_problem_gets_its_solver_and_newtons_answer(large, name):
    build, *names = CASES[name]
    names = [ALGEBRAIC] if names == [GEOMETRIC] and not versions.assemble_prolongation else names
    problem = build()
    problem.solver(NEWTON | {"snes_rtol": 1e-13, "snes_stol": 1e-11, "snes_linesearch_type": "l2"}).solve()
    expected = problem.u.copy(deepcopy=True)
    problem.reset()
    (solver := problem.solver(KACANOV)).solve()
    errors = zip(problem.u.assign(problem.u - expected).subfunctions, expected.subfunctions, strict=True)
    # The constant in a closed cavity's pressure is free.
    assert all(error.dat.norm < 1e-6 * field.dat.norm for error, field in list(errors)[:1 if name == "flow" else None])
    assert names[0] in (notes(solver) or ["LU"])[0] and names[-1] in chosen(solver)


@pytest.mark.parametrize("options", [
    {"snes_kacanov_choose_linear_solver": False}, {"pc_type": "lu"}, {"ksp_type": "preonly"}, {"mat_type": "aij"},
    {"ksp_rtol": 1e-12}, {"pc_factor_mat_solver_type": "mumps"}, {"mat_mumps_icntl_14": 50}, {"snes_lag_jacobian": 2},
    {"snes_kacanov_damping": "taylor"}, {"snes_max_it": 3, "snes_norm_schedule": "none"},
], ids=lambda options: list(options)[-1])
def test_an_option_keeps_lu(large, options):
    solver = solved(*plate(), KACANOV | options)
    assert chosen(solver) == USERS and not notes(solver)


@since_2026_10("regard for an option that is put in the database after start-up")
def test_so_does_one_on_the_command_line_but_not_a_monitor(large):
    database = fd.PETSc.Options()
    database["choice_pc_type"] = "lu"
    try:
        assert chosen(solved(*plate(), KACANOV, options_prefix="choice_")) == USERS
    finally:
        del database["choice_pc_type"]
    assert chosen(solved(*plate(), KACANOV | {"ksp_converged_reason": None})) == ALGEBRAIC


@pytest.mark.parametrize("after_a_solve", [False, True])
@pytest.mark.parametrize("change, ksp_type, pc_type", [
    (lambda ksp: ksp.setType("bcgs"), "bcgs", "lu"), (lambda ksp: ksp.setTolerances(rtol=1e-3), "preonly", "lu"),
    (lambda ksp: ksp.pc.setType("redundant"), "preonly", "redundant"),
], ids=["ksp", "tolerance", "pc"])
def test_a_choice_in_code_is_kept(large, change, ksp_type, pc_type, after_a_solve):
    F, u, bcs = plate()
    solver = make_solver(F, u, bcs, KACANOV)
    if after_a_solve:
        solver.solve()
        u.assign(0)
    change(solver.snes.ksp)
    solver.solve()
    assert (solver.snes.ksp.getType(), solver.snes.ksp.pc.getType(), chosen(solver)) == (ksp_type, pc_type, USERS)


@pytest.mark.parametrize("name", ["diffusion", "fast reactions", "shuffled flow"])
def test_the_view_has_options_that_can_be_pasted(large, tmp_path, name):
    problem = CASES[name][0]()
    (ours := problem.solver(KACANOV | {"snes_view": f":{tmp_path / 'view'}"})).solve()
    expected = values(problem.u)
    options = ast.literal_eval(re.search(r"linear solver: .*?(\{.*\})", (tmp_path / "view").read_text())[1])
    problem.reset()
    (pasted := problem.solver(KACANOV | options)).solve()
    assert_close(values(problem.u), expected, 1e-6)
    assert chosen(pasted) == USERS and pasted.snes.getLinearSolveIterations() < 4 * ours.snes.getLinearSolveIterations()


def test_the_chosen_preconditioner_serves_newton_and_takes_options_for_a_block():
    problem = solids.hot_solid(square(16))
    options = NEWTON | option_sets.BLOCK_MULTIGRID
    counts = []
    for more in {}, {"block_0_pc_type": "lu", "block_1_pc_type": "lu"}:
        problem.reset()
        (solver := problem.solver(options | more)).solve()
        counts.append(solver.snes.getLinearSolveIterations())
    assert counts[1] < counts[0] / 2 < 100
    with pytest.raises(fd.PETSc.Error) as error:
        problem.reset()
        problem.solver(options | {"mat_type": "nest"}).solve()
    assert '"mat_type": "aij"' in str(error.value.__cause__)


def test_units_and_signs_do_not_change_the_linear_iterations(large):
    counts = []
    for units in (1, 1, 1, 1), (1e9, 1e-7, -1e5, 1e-3), (-1e-6, 1e8, 1e-4, -1e12):
        (solver := shuffled_flow(units).solver(KACANOV)).solve()
        counts.append(solver.snes.getLinearSolveIterations())
        assert "pressure mass matrix" in chosen(solver)
    assert max(counts) < 1.5 * min(counts)


@pytest.mark.parametrize("tolerances", [{}, {"snes_rtol": 1e-3}, {"snes_rtol": 1e-5}, {"snes_atol": 1e-5}], ids=str)
@pytest.mark.parametrize("contrast", [1e4, 1e8, 1e10, 1e12])
@pytest.mark.parametrize("levels", [0, 2])
def test_the_level_between_two_seals_is_as_accurate_as_under_lu(large, levels, contrast, tolerances):
    mesh = square(60, levels)
    x = fd.SpatialCoordinate(mesh)[0]
    is_seal = fd.Or(abs(x - 18.5 / 60) < 1 / 120, abs(x - 42.5 / 60) < 1 / 40)
    k = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(fd.conditional(is_seal, fd.Constant(1 / contrast), 1))
    u, v = scalar(mesh)
    F = k * (1 + 1e-12 * u * u) * fd.inner(fd.grad(u), fd.grad(v)) * fd.dx
    bcs = [fd.DirichletBC(u.function_space(), 0, 1), fd.DirichletBC(u.function_space(), 1, 2)]
    # Resistances in series, of one cell and of three.
    expected, errors = (contrast + 29) / (4 * contrast + 56), []
    for options in {"snes_type": "newtonls"}, KACANOV:
        solver = solved(F, u.assign(0), bcs, options | tolerances)
        errors.append(abs(value_at(u, 0.5, 0.5) - expected))
    assert "multigrid" in notes(solver)[0]
    assert errors[1] <= max(10 * errors[0], tolerances.get("snes_rtol", 1e-5), 1e-15 * contrast)


@pytest.mark.parametrize("strategy", ["pseudo_transient", "homotopy", "watchdog", "picard"])
def test_other_methods_keep_a_working_multigrid(large, strategy):
    assert chosen(assert_matches_newton(*plate(), KACANOV | {"snes_kacanov_strategies": strategy})) == ALGEBRAIC


@pytest.mark.parametrize("price, last", [(40, "Cholesky"), (1000, ALGEBRAIC)])
def test_a_matrix_that_serves_many_solves_is_factorised_if_that_is_cheaper(large, monkeypatch, price, last):
    """The steady state's search for growing modes makes many solves with each matrix."""
    monkeypatch.setattr(choice, "SIZES", replace(choice.SIZES, price=price))
    solver = assert_matches_newton(*plate(), KACANOV | {"snes_kacanov_steady_state": True})
    assert ALGEBRAIC in notes(solver)[0] and chosen(solver) == last


def test_a_poor_rate_is_remembered_while_the_matrix_is_alike(large):
    problem = CASES["incompressible"][0]()
    solver = problem.solver(KACANOV)
    solver.solve()
    assert "too slow" in notes(solver)[-1]
    problem.reset()
    solver.solve()
    assert chosen(solver) == "Cholesky" and not notes(solver)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("strong", [2e3, 1e5, 1e30])
def test_multigrid_comes_back_when_the_wind_drops(large, strong):
    wind = fd.Constant(strong)
    problem = diffusion(square(24), term=lambda u: wind * u.dx(0))
    solver, seen = problem.solver(KACANOV | {"snes_max_it": 20}), []
    for value in strong, 1:
        wind.assign(value)
        problem.reset()
        with suppress(fd.ConvergenceError):
            solver.solve()
        seen.append(chosen(solver))
    assert seen == ["LU", ALGEBRAIC] and solver.snes.getConvergedReason() > 0


@pytest.mark.parallel([1, 2])
def test_only_the_block_that_is_slow_gives_way(large):
    z, (a, b, c), (p, q, r) = scalar_fields(square(16), 3)
    F = (fd.inner(fd.grad(z), fd.grad(fd.TestFunction(z.function_space()))) + (a**3 - 1) * p - a * q
         + (2e3 * c.dx(0) - b) * r) * fd.dx
    solver = assert_matches_newton(F, z, [fd.DirichletBC(space, 0, "on_boundary") for space in z.function_space()])
    assert re.findall("(multigrid|factors) for field", chosen(solver)) == ["multigrid", "multigrid", "factors"]
    assert "'block_2_pc_type': 'lu'" in notes(solver)[-1]


def test_a_fluid_at_rest_keeps_its_multigrid(large):
    mesh = square(12)
    z = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1))
    (u, p), (v, q) = fd.split(z), fd.TestFunctions(z.function_space())
    F = (fd.inner(fd.grad(u), fd.grad(v)) + fd.inner(fd.grad(u) * u, v) - p * fd.div(v) - q * fd.div(u) + v[1]) * fd.dx
    solver = make_solver(F, z, fd.DirichletBC(z.function_space().sub(0), 0, (1, 2, 3)), KACANOV)
    for _ in range(2):
        solver.solve()
        assert "multigrid" in chosen(solver)
    assert fd.errornorm(1 - fd.SpatialCoordinate(mesh)[1], z.sub(1)) < 1e-8


def test_coarse_levels_are_made_anew_for_an_unlike_coefficient(large):
    mesh = square(48)
    (u, v), x, k = scalar(mesh), fd.SpatialCoordinate(mesh), fd.Function(fd.FunctionSpace(mesh, "DG", 0)).assign(1)
    F = (k * (1 + u**2) * fd.inner(fd.grad(u), fd.grad(v)) - v) * fd.dx
    kept, new = (make_solver(F, u, fd.DirichletBC(u.function_space(), 0, "on_boundary"), KACANOV) for _ in range(2))
    kept.solve()
    k.interpolate(fd.exp(6 * fd.sin(11 * x[0]) * fd.sin(13 * x[1])))
    for solver in kept, new:
        u.assign(0)
        solver.solve()
    assert kept.snes.getLinearSolveIterations() <= 1.1 * new.snes.getLinearSolveIterations()


@pytest.mark.parametrize("mesh, last", [(lambda: fd.UnitSquareMesh(24, 24), "Cholesky"),
                                        (lambda: fd.UnitCubeMesh(8, 8, 8), ALGEBRAIC)], ids=["2D", "3D"])
def test_a_time_loop_changes_to_factors_in_two_dimensions(large, mesh, last):
    F, u, bcs = quasilinear(mesh())
    old = u.copy(deepcopy=True)
    solver, seen = make_solver(F + 100 * (u - old) * F.arguments()[0] * fd.dx, u, bcs, KACANOV), []
    for _ in range(6):
        solver.solve()
        old.assign(u)
        seen.append(chosen(solver))
    assert seen[0] == ALGEBRAIC and seen[-2:] == [last, last]


@since_2026_10("assembled prolongation")
def test_a_hierarchy_brings_nested_iteration_unless_its_top_has_been_moved():
    mesh = fd.MeshHierarchy(fd.UnitSquareMesh(52, 52), 2)[-1]
    solver = solved(*quasilinear(mesh), KACANOV)
    assert chosen(solver) == GEOMETRIC and history(solver).strategy[0] == "grid_sequence"
    mesh.coordinates.dat.data[:] += 100
    assert chosen(solved(*quasilinear(mesh), KACANOV)) == ALGEBRAIC


def test_the_adjoint_gets_multigrid_and_newtons_gradient(large, capfd):
    mesh = fd.UnitSquareMesh(24, 24)
    gradient = load_gradient(mesh, KACANOV | {"snes_view": None})
    assert re.findall("linear solver: (.*?),", capfd.readouterr().out) == [ALGEBRAIC] * 2
    assert_close(gradient, load_gradient(mesh, NEWTON), 1e-7)


def test_a_callback_sees_only_the_users_vectors(large):
    F, u, bcs = quasilinear(degree=3)
    sizes = set()
    assert chosen(solved(F, u, bcs, KACANOV, pre_jacobian_callback=lambda x: sizes.add(x.getSize()))) == "p-multigrid"
    assert sizes == {u.function_space().dim()}


def test_under_bounds(large):
    assert chosen(assert_matches_bounded_newton(*plate())) == ALGEBRAIC


def test_a_broken_model_is_still_named(large):
    F, u, _ = plate()
    with pytest.raises(fd.ConvergenceError, match="out of balance"):
        solved(F, u, [], KACANOV)
