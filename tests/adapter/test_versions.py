"""What an older Firedrake cannot do is refused by name."""

import firedrake as fd
import pytest
from helpers import quasilinear

from firedrake_kacanov import solve_adaptively
from firedrake_kacanov.adapter import versions


def test_adaptive_refinement_names_the_firedrake_that_it_needs(monkeypatch):
    monkeypatch.setattr(versions, "refine", None)
    with pytest.raises(NotImplementedError, match="needs Firedrake 2026.10.*estimate_error"):
        solve_adaptively(fd.NonlinearVariationalProblem(*quasilinear()), max_unknowns=200)
