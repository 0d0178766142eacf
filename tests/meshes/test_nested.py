"""Nested iteration."""

import firedrake as fd
import numpy as np
import pytest
from helpers import (
    KACANOV,
    NEWTON,
    assert_close,
    assert_matches_newton,
    load_gradient,
    make_solver,
    quasilinear,
    refined_square,
    since_2026_10,
    solved,
    values,
)

from benchmarks.problems import gradient_laws
from firedrake_kacanov import history, laws, option_sets


@pytest.mark.parametrize("source, options, nests", [
    (lambda u: 0, {}, True), (lambda u: u**3, {}, False), (lambda u: 0, {"snes_kacanov_grid_sequence": False}, False),
], ids=["law in the gradient", "term in u", "switched off"])
def test_a_large_multigrid_solve_is_nested_unasked_where_its_solution_is_unique(source, options, nests):
    F, u, bcs = quasilinear(refined_square(6))
    F += (source(u) - 1) * F.arguments()[0] * fd.dx
    solver = solved(F, u, bcs, KACANOV | option_sets.MULTIGRID | options)
    assert (history(solver).strategy[0] == "grid_sequence") == nests
    assert fd.assemble(F, bcs=bcs).dat.norm <= 1e-8 * history(solver).initial_residual


def test_a_guess_that_only_seems_close_is_nested_after_one_poor_step():
    problem = gradient_laws.minimal_surface(refined_square(6))
    solver = problem.solver(KACANOV | option_sets.MULTIGRID)
    solver.solve()
    assert list(history(solver).strategy[:3]) == ["blend", "grid_sequence", "blend"]
    assert fd.assemble(problem.F, bcs=problem.bcs).dat.norm <= 1e-8 * history(solver).initial_residual


def test_grid_sequencing_saves_steps_on_the_finest_mesh_and_follows_the_data():
    F, u, bcs = quasilinear(refined_square(4), lambda t: laws.power_law(t, fd.Constant(6), 1e-3), load=0.0)
    load = fd.Function(u.function_space())
    F -= load * F.arguments()[0] * fd.dx
    plain, sequenced = (make_solver(F, u, bcs, KACANOV | options)
                        for options in (option_sets.MULTIGRID, option_sets.GRID_SEQUENCING))
    for value in (1, -1000, 30):
        load.assign(value)
        for solver in (plain, sequenced):
            u.assign(0)
            solver.solve()
        assert len(history(sequenced)) < len(history(plain)) - 2


def test_grid_sequencing_needs_a_hierarchy():
    with pytest.raises(ValueError, match="MeshHierarchy"):
        solved(*quasilinear(), KACANOV | {"snes_kacanov_grid_sequence": True})


def reasons(solver):
    return " ".join(event.message for event in history(solver).events if event.kind == "guess")


def test_unasked_it_copes_with_the_scripts_levels_and_appctx():
    options = KACANOV | option_sets.MULTIGRID | {"pc_mg_levels": 7}
    solver = solved(*quasilinear(refined_square(6)), options, appctx={"data": quasilinear()[1]})
    assert history(solver).strategy[0] == "grid_sequence"


@since_2026_10("multigrid that leaves appctx alone")
def test_unasked_it_goes_on_where_the_problem_cannot_be_moved():
    F, u, bcs = quasilinear(refined_square(6))
    traces = fd.Function(fd.FunctionSpace(u.function_space().mesh(), "HDiv Trace", 0))
    solver = solved(F, u, bcs, KACANOV | option_sets.MULTIGRID, appctx={"traces": traces})
    assert "kept, as the coarser mesh could not be used" in reasons(solver) and "trace space" in reasons(solver)
    assert fd.assemble(F, bcs=bcs).dat.norm <= 1e-8 * history(solver).initial_residual


def test_unasked_it_keeps_a_guess_that_is_better_than_the_coarse_solution():
    """The load alternates from node to node, so the coarse mesh sees only one of its signs."""
    F, u, bcs = quasilinear(refined_square(6), load=0.0)
    load, x = fd.Function(u.function_space()), u.function_space().mesh().coordinates.dat.data_ro[:, 0]
    load.dat.data[:] = 100 * np.cos(np.pi * x / np.diff(np.unique(x.round(9))).min())
    solver = solved(F - load * F.arguments()[0] * fd.dx, u, bcs, KACANOV | option_sets.MULTIGRID)
    assert "no better" in reasons(solver) and "grid_sequence" not in history(solver).strategy


def test_the_coarsest_mesh_is_solved_directly_and_writes_to_no_file(tmp_path):
    options = option_sets.GRID_SEQUENCING | {"ksp_max_it": 12, "ksp_rtol": 1e-6, "snes_monitor": f":{tmp_path / 'log'}"}
    solver = solved(*quasilinear(fd.MeshHierarchy(fd.UnitSquareMesh(30, 30), 1)[-1]), KACANOV | options)
    solver.snes.monitorCancel()
    assert history(solver).strategy[0] == "grid_sequence"
    lines = (tmp_path / "log").read_text().splitlines()
    assert [int(line.split()[0]) for line in lines] == list(range(len(history(solver)) + 1))


def test_a_restricted_problem():
    solver = assert_matches_newton(*quasilinear(refined_square(2)), KACANOV | {"snes_kacanov_grid_sequence": True},
                                   {"restrict": True})
    assert history(solver).strategy[0] == "grid_sequence"


@since_2026_10("multigrid for the adjoint's assembled matrix")
def test_the_gradient_is_newtons():
    assert_close(load_gradient(refined_square(2), KACANOV | option_sets.GRID_SEQUENCING),
                 load_gradient(refined_square(2), NEWTON), 1e-4)


@pytest.mark.parametrize("none", [np.inf, 1e20])
def test_a_bound_that_is_absent_in_places_moves_to_cubic_elements(none):
    F, u, bcs = quasilinear(refined_square(1), degree=3)
    V, x = u.function_space(), fd.SpatialCoordinate(u.function_space().mesh())[0]
    lower, upper = fd.Function(V), fd.Function(V).interpolate(x)
    upper.dat.data[:] = np.where(upper.dat.data_ro < 0.4, 0.1, none)
    make_solver(F, u, bcs, {"snes_type": "vinewtonrsls", "snes_rtol": 1e-11}).solve(bounds=(lower, upper))
    expected = values(u)
    (solver := make_solver(F, u.assign(0), bcs, KACANOV | option_sets.GRID_SEQUENCING)).solve(bounds=(lower, upper))
    assert history(solver).strategy[0] == "grid_sequence" and history(solver).residual.max() < 2
    assert_close(values(u), expected, 1e-6)
