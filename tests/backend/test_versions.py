"""Where the supported versions of Firedrake differ."""

import firedrake as fd
import pytest
from helpers import KACANOV, quasilinear

from benchmarks.problems import charges
from firedrake_kacanov import solve_adaptively
from firedrake_kacanov.backend import versions


def test_adaptive_refinement_names_the_firedrake_that_it_needs(monkeypatch):
    monkeypatch.setattr(versions, "refine", None)
    with pytest.raises(NotImplementedError, match="needs Firedrake 2026.10.*your own mesh generator"):
        solve_adaptively(fd.NonlinearVariationalProblem(*quasilinear()), max_unknowns=200)


def test_a_solve_that_goes_on_past_petscs_test_is_no_error():
    problem = charges.ions()
    problem.solver(KACANOV | {"snes_error_if_not_converged": None}).solve()
    assert fd.assemble(problem.u.subfunctions[0] * fd.dx) == pytest.approx(2.466306, abs=1e-6)
