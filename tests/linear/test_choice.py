"""The linear solver that is chosen where the user has chosen none."""

import ast
import re

import choice_runs
import firedrake as fd
import pytest
from choice_runs import chosen, lower_sizes, notes
from helpers import (
    KACANOV,
    NEWTON,
    assert_close,
    assert_matches_newton,
    load_gradient,
    make_solver,
    quasilinear,
    results_of,
    since_2026_10,
    solved,
    values,
)

from firedrake_kacanov import history
from firedrake_kacanov.backend import versions


@pytest.fixture
def large():
    """Small problems count as large."""
    with lower_sizes():
        yield


def square(cells=24):
    return quasilinear(fd.UnitSquareMesh(cells, cells))


@pytest.mark.parametrize("cells, pc_type", [(8, "lu"), (80, "cholesky"), (210, "gamg")])
def test_it_goes_by_the_size(cells, pc_type):
    assert chosen(assert_matches_newton(*square(cells))) == pc_type


@pytest.fixture(scope="module")
def results():
    return results_of(choice_runs)


@pytest.mark.parametrize("name", choice_runs.CASES)
@pytest.mark.slow
def test_each_kind_of_problem_gets_its_solver_and_newtons_answer_on_one_and_two_ranks(results, name):
    _, first, last = choice_runs.CASES[name]
    for found in results:
        if "mg" in (first, last) and not versions.assemble_prolongation:
            first = last = "gamg"
        assert found[name]["error"] < 1e-6
        assert f"'pc_type': '{first}'" in found[name]["notes"][0] and found[name]["last"] == last


@pytest.mark.parametrize("options", [
    {"snes_kacanov_choose_linear_solver": False}, {"pc_type": "lu"}, {"ksp_type": "preonly"}, {"mat_type": "aij"},
    {"ksp_rtol": 1e-12}, {"pc_factor_mat_solver_type": "mumps"}, {"mat_mumps_icntl_14": 50}, {"snes_lag_jacobian": 2},
    {"snes_kacanov_damping": "taylor"}, {"snes_max_it": 3, "snes_norm_schedule": "none"},
], ids=lambda options: list(options)[-1])
def test_an_option_keeps_lu(large, options):
    solver = solved(*square(), KACANOV | options)
    assert chosen(solver) == "lu" and not notes(solver)


@since_2026_10("regard for an option that is put in the database after start-up")
def test_so_does_one_on_the_command_line_but_not_a_monitor(large):
    database = fd.PETSc.Options()
    database["choice_pc_type"] = "lu"
    try:
        assert chosen(solved(*square(), KACANOV, options_prefix="choice_")) == "lu"
    finally:
        del database["choice_pc_type"]
    assert chosen(solved(*square(), KACANOV | {"ksp_converged_reason": None})) == "gamg"


@pytest.mark.parametrize("after_a_solve", [False, True])
@pytest.mark.parametrize("change, ksp_type, pc_type", [
    (lambda ksp: ksp.setType("bcgs"), "bcgs", "lu"), (lambda ksp: ksp.setTolerances(rtol=1e-3), "preonly", "lu"),
    (lambda ksp: ksp.pc.setType("redundant"), "preonly", "redundant"),
], ids=["ksp", "tolerance", "pc"])
def test_a_choice_in_code_is_kept(large, change, ksp_type, pc_type, after_a_solve):
    F, u, bcs = square()
    solver = make_solver(F, u, bcs, KACANOV)
    if after_a_solve:
        solver.solve()
        u.assign(0)
    change(solver.snes.ksp)
    solver.solve()
    assert (solver.snes.ksp.getType(), chosen(solver)) == (ksp_type, pc_type)


def test_another_snes_type_gets_firedrakes_solver_back(large):
    F, u, bcs = square()
    solver = solved(F, u, bcs, KACANOV)
    expected = values(u)
    solver.snes.setType("newtonls")
    u.assign(0)
    solver.solve()
    assert (solver.snes.ksp.getType(), chosen(solver)) == ("preonly", "lu")
    assert_close(values(u), expected, 1e-7)


def test_the_view_has_options_that_give_the_same_solve(large, tmp_path):
    before = fd.PETSc.Options().getAll()
    ours = solved(*square(), KACANOV | {"snes_view": f":{tmp_path / 'view'}"})
    text = re.search(r"linear solver: algebraic multigrid, as .*?(\{.*\})", (tmp_path / "view").read_text())[1]
    pasted = solved(*square(), KACANOV | ast.literal_eval(text))
    assert list(history(pasted).linear_iterations) == list(history(ours).linear_iterations)
    assert fd.PETSc.Options().getAll() == before


def test_a_poor_rate_is_remembered(large):
    problem = choice_runs.CASES["incompressible"][0]()
    solver = problem.solver(KACANOV)
    solver.solve()
    assert "too slow" in notes(solver)[-1]
    problem.reset()
    solver.solve()
    assert chosen(solver) == "cholesky" and not notes(solver)


@pytest.mark.parametrize("mesh, last", [(lambda: fd.UnitSquareMesh(24, 24), "cholesky"),
                                        (lambda: fd.UnitCubeMesh(8, 8, 8), "gamg")], ids=["2D", "3D"])
def test_a_time_loop_changes_to_factors_in_two_dimensions(large, mesh, last):
    F, u, bcs = quasilinear(mesh())
    old = u.copy(deepcopy=True)
    solver, seen = make_solver(F + 100 * (u - old) * F.arguments()[0] * fd.dx, u, bcs, KACANOV), []
    for _ in range(6):
        solver.solve()
        old.assign(u)
        seen.append(chosen(solver))
    assert seen[0] == "gamg" and seen[-2:] == [last, last]


@since_2026_10("assembled prolongation")
def test_a_hierarchy_brings_nested_iteration_unless_its_top_has_been_moved():
    mesh = fd.MeshHierarchy(fd.UnitSquareMesh(52, 52), 2)[-1]
    solver = solved(*quasilinear(mesh), KACANOV)
    assert chosen(solver) == "mg" and history(solver).strategy[0] == "grid_sequence"
    mesh.coordinates.dat.data[:] += 100
    assert chosen(solved(*quasilinear(mesh), KACANOV)) == "gamg"


def test_the_adjoint_gradient_is_newtons(large):
    mesh = fd.UnitSquareMesh(24, 24)
    assert_close(load_gradient(mesh, KACANOV), load_gradient(mesh, NEWTON), 1e-7)


def test_a_preconditioner_that_cannot_be_set_up_is_given_up(large):
    F, u, _ = quasilinear(degree=3)

    class Walls(fd.DirichletBC):
        def __init__(self, V):
            super().__init__(V, 0, "on_boundary")

    solver = assert_matches_newton(F, u, [Walls(u.function_space())])
    assert "p-multigrid could not be set up" in notes(solver)[-1]


def test_a_monitors_exception_is_not_taken_for_that(large):
    def monitor(ksp, iteration, norm):
        if iteration == 1:
            raise TimeoutError

    (solver := make_solver(*square(), KACANOV)).snes.ksp.setMonitor(monitor)
    with pytest.raises(TimeoutError):
        solver.solve()


def test_a_callback_sees_only_the_users_vectors(large):
    F, u, bcs = quasilinear(degree=3)
    sizes = set()
    assert chosen(solved(F, u, bcs, KACANOV, pre_jacobian_callback=lambda x: sizes.add(x.getSize()))) == "gamg"
    assert sizes == {u.function_space().dim()}


def test_under_bounds(large):
    F, u, bcs = square()
    bounds = fd.Function(u.function_space()), fd.Function(u.function_space()).assign(0.3)
    make_solver(F, u, bcs, {"snes_type": "vinewtonrsls", "snes_rtol": 1e-11}).solve(bounds=bounds)
    expected = values(u)
    (solver := make_solver(F, u.assign(0), bcs, KACANOV)).solve(bounds=bounds)
    assert chosen(solver) == "gamg"
    assert_close(values(u), expected, 1e-7)


def test_a_broken_model_is_still_named(large):
    F, u, _ = square()
    with pytest.raises(fd.ConvergenceError, match="out of balance"):
        solved(F, u, [], KACANOV)
