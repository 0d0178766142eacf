"""Nested iteration."""

import firedrake as fd
import pytest
from helpers import KACANOV, make_solver, quasilinear, solved
from large_runs import mesh

from benchmarks import problems
from firedrake_kacanov import history, laws, option_sets


@pytest.mark.parametrize("source, options, nests", [
    (lambda u: 0, {}, True), (lambda u: u**3, {}, False), (lambda u: 0, {"snes_kacanov_grid_sequence": False}, False),
], ids=["law in the gradient", "term in u", "switched off"])
def test_a_large_multigrid_solve_is_nested_unasked_where_its_solution_is_unique(source, options, nests):
    F, u, bcs = quasilinear(mesh(6))
    F += (source(u) - 1) * F.arguments()[0] * fd.dx
    solver = solved(F, u, bcs, KACANOV | option_sets.MULTIGRID | options)
    assert (history(solver).strategy[0] == "grid_sequence") == nests
    assert fd.assemble(F, bcs=bcs).dat.norm <= 1e-8 * history(solver).initial_residual


def test_a_guess_that_only_seems_close_is_nested_after_one_poor_step():
    problem = problems.minimal_surface(mesh(6))
    solver = problem.solver(KACANOV | option_sets.MULTIGRID)
    solver.solve()
    assert list(history(solver).strategy[:3]) == ["blend", "grid_sequence", "blend"]
    assert fd.assemble(problem.F, bcs=problem.bcs).dat.norm <= 1e-8 * history(solver).initial_residual


def test_grid_sequencing_saves_steps_on_the_finest_mesh_and_follows_the_data():
    F, u, bcs = quasilinear(mesh(4), lambda t: laws.power_law(t, fd.Constant(6), 1e-3), load=0.0)
    load = fd.Function(u.function_space())
    F -= load * F.arguments()[0] * fd.dx
    plain, sequenced = (make_solver(F, u, bcs, KACANOV | options)
                        for options in (option_sets.MULTIGRID, option_sets.GRID_SEQUENCING))
    for value in (1, -1000):
        load.assign(value)
        for solver in (plain, sequenced):
            u.assign(0)
            solver.solve()
        assert len(history(sequenced)) < len(history(plain)) - 2


def test_grid_sequencing_needs_a_hierarchy():
    with pytest.raises(ValueError, match="MeshHierarchy"):
        solved(*quasilinear(), KACANOV | {"snes_kacanov_grid_sequence": True})
