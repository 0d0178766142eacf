"""A linear solver of our choice leaves the user's objects, and other solvers, as newtonls would."""

import firedrake as fd
import pytest
from chosen_solvers import chosen, lower_sizes, notes, shuffled_flow
from helpers import KACANOV, assert_matches_newton, make_solver, python, quasilinear, since_2026_10

from benchmarks.problems import heat_transfer
from benchmarks.problems.spaces import square
from firedrake_kacanov import history
from firedrake_kacanov.linear import split


@pytest.fixture(autouse=True)
def small_problems_count_as_large():
    with lower_sizes():
        yield


def test_monitors_and_views_show_the_work(tmp_path, capfd):
    options = {"ksp_monitor_true_residual": None, "ksp_converged_reason": None, "ksp_view": f":{tmp_path / 'view'}"}
    solver = heat_transfer.joule(square(16)).solver(KACANOV | options)
    solver.solve()
    printed = capfd.readouterr().out
    counts = [int(line.split()[-1]) for line in printed.splitlines() if "solve converged" in line]
    assert printed.count("true resid norm") == sum(counts) + len(counts)
    assert sum(counts) == solver.snes.getLinearSolveIterations() > 2 * solver.snes.getIterationNumber()
    assert "block 1, fields [1]: algebraic multigrid" in (tmp_path / "view").read_text()


def test_a_systems_matrix_can_be_saved(tmp_path):
    (solver := heat_transfer.joule(square(16)).solver(KACANOV | {"ksp_view_mat": f"binary:{tmp_path / 'A'}"})).solve()
    saved = fd.PETSc.Mat().load(fd.PETSc.Viewer().createBinary(str(tmp_path / "A")))
    assert saved.getSize() == solver.snes.getJacobian()[0].getSize() and saved.norm() > 0


def test_another_solvers_null_space_changes_nothing():
    problem, counts = shuffled_flow(), []
    space = problem.u.function_space()
    constants = fd.MixedVectorSpaceBasis(space, [fd.VectorSpaceBasis(constant=True, comm=space.comm), *space[1:]])
    for _ in range(2):
        problem.reset()
        (solver := problem.solver(KACANOV)).solve()
        counts.append(solver.snes.getLinearSolveIterations())
        make_solver(problem.F, problem.u, problem.bcs, {}, nullspace=constants)
    assert counts[0] == counts[1]


@since_2026_10("assembled prolongation")
@pytest.mark.parametrize("move", ["a new mesh", "the top", "one node of the bottom"])
def test_only_an_intact_hierarchy_is_used(move):
    bottom, _, top = fd.MeshHierarchy(fd.UnitSquareMesh(6, 6), 2)
    if move == "a new mesh":
        top = fd.Mesh(fd.Function(top.coordinates).assign(30 * top.coordinates))
    elif move == "the top":
        top.coordinates.dat.data[:] += 100
    else:
        bottom.coordinates.dat.data[20] += 0.01
    assert chosen(assert_matches_newton(*quasilinear(top, load=0.1))) == "algebraic multigrid"


@pytest.mark.parametrize("handler", ["python", "abort"])
@pytest.mark.parametrize("stage, why", [("set_up", "could not be set up"), ("apply", "met DIVERGED")])
def test_a_preconditioner_that_raises_gives_way_to_factors(monkeypatch, handler, stage, why):
    monkeypatch.setattr(split.Split, stage, lambda *_: fd.PETSc.PC().create().setType("no such type"))
    fd.PETSc.Sys.pushErrorHandler(handler)
    try:
        solver = assert_matches_newton(*quasilinear(square(24)))
    finally:
        fd.PETSc.Sys.popErrorHandler()
    assert chosen(solver) == "Cholesky" and why in notes(solver)[-1]
    assert any(event.message.startswith("multigrid raised Error") for event in history(solver).events)


AFTER_A_FAILED_SET_UP = """
import pytest
from chosen_solvers import lower_sizes
from helpers import KACANOV, fd, quasilinear, solved
from firedrake_kacanov.linear import split
split.Split.set_up = lambda *_: fd.PETSc.PC().create().setType("no such type")
with lower_sizes():
    solved(*quasilinear(fd.UnitSquareMesh(24, 24)), KACANOV)
with pytest.raises(fd.PETSc.Error):
    solved(*quasilinear(), {"ksp_type": "cg", "pc_type": "none", "ksp_max_it": 1, "ksp_error_if_not_converged": True})
"""


@pytest.mark.slow
def test_other_solvers_still_raise_their_errors_after_that():
    """PETSc counts nested solves in a static variable, so this needs a process of its own."""
    assert python("-c", AFTER_A_FAILED_SET_UP, check=False).returncode == 0


def test_a_monitors_exception_is_raised_and_the_solver_still_works():
    def monitor(ksp, iteration, norm):
        if iteration == 1 and errors:
            raise errors.pop()

    errors = [TimeoutError]
    (solver := make_solver(*quasilinear(square(24)), KACANOV)).snes.ksp.setMonitor(monitor)
    with pytest.raises(TimeoutError):
        solver.solve()
    solver.solve()
    assert chosen(solver) == "algebraic multigrid"
