"""Where the supported versions of Firedrake differ."""

from dataclasses import replace
from types import SimpleNamespace

import firedrake as fd
import numpy as np
import pytest
from chosen_solvers import lower_sizes
from helpers import CG, KACANOV, assert_matches_newton, damped, make_solver, python, quasilinear, solved

from benchmarks.problems import charges
from benchmarks.problems.spaces import square
from firedrake_kacanov import diagnose, solve_adaptively
from firedrake_kacanov.backend import compatibility, structs, versions
from firedrake_kacanov.backend.compatibility import Feature
from firedrake_kacanov.meshes import nested
from firedrake_kacanov.snes import refusals


def test_adaptive_refinement_names_the_firedrake_that_it_needs(monkeypatch):
    monkeypatch.setattr(versions, "refine", None)
    with pytest.raises(NotImplementedError, match="needs Firedrake 2026.10.*your own mesh generator"):
        solve_adaptively(fd.NonlinearVariationalProblem(*quasilinear()), max_unknowns=200)


def test_a_solve_that_goes_on_past_petscs_test_is_no_error():
    problem = charges.ions()
    problem.solver(KACANOV | {"snes_error_if_not_converged": None}).solve()
    assert fd.assemble(problem.u.subfunctions[0] * fd.dx) == pytest.approx(2.466306, abs=1e-6)


def test_this_firedrake_has_every_feature_that_its_release_allows():
    missing = {feature for feature in Feature if not compatibility.is_available(feature)}
    assert missing <= (set() if versions.refine else {Feature.REFINEMENT})


@pytest.fixture
def without(monkeypatch):
    """Makes a feature need a name that no Firedrake has."""
    def remove(feature):
        monkeypatch.setitem(compatibility._NEEDED_FOR, feature, {"firedrake.mesh": ["no_such_name"]})
        compatibility.is_available.cache_clear()

    yield remove
    compatibility.is_available.cache_clear()


@pytest.mark.parametrize("feature", Feature)
def test_a_solve_goes_on_without_a_feature_and_the_view_says_so(without, monkeypatch, feature, capfd):
    without(feature)
    monkeypatch.setattr(nested, "NESTING", replace(nested.NESTING, least_unknowns=50))
    with lower_sizes():
        assert_matches_newton(*quasilinear(square(24, 2)), KACANOV | {"snes_view": None})
    assert f"lacks names that it needs: {feature.value}" in capfd.readouterr().out


@pytest.mark.parametrize("feature, ask", [
    (Feature.OTHER_MESHES, lambda: solved(*quasilinear(square(8, 1)), KACANOV | {"snes_kacanov_grid_sequence": True})),
    (Feature.FORWARDED_OPTIONS, lambda: diagnose(make_solver(*quasilinear(), KACANOV))),
])
def test_a_missing_feature_that_is_asked_for_is_named(without, feature, ask):
    without(feature)
    with pytest.raises(NotImplementedError, match=f"lacks firedrake.mesh.no_such_name, which {feature.value} needs"):
        ask()


WITHOUT_PRIVATE_NAMES = """
import firedrake.adjoint_utils.blocks, firedrake.mg.ufl_utils, firedrake.mg.utils, pyop2.types
del firedrake.adjoint_utils.blocks.GenericSolveBlock, firedrake.mg.utils.set_level, pyop2.types.DatView
del firedrake.mg.ufl_utils.coarsen
from helpers import KACANOV, NEWTON, assert_close, load_gradient
assert_close(load_gradient(None, KACANOV | {"snes_atol": 1e-8}), load_gradient(None, NEWTON), 1e-6)
"""


@pytest.mark.slow
def test_the_package_imports_and_differentiates_without_names_that_only_features_need():
    assert python("-c", WITHOUT_PRIVATE_NAMES, check=False).returncode == 0


def test_a_petsc_whose_counters_have_moved_still_solves_and_fails(monkeypatch):
    for counter in structs.linear_iterations, structs.linear_failures, structs.requested_norm, structs.requested_side:
        monkeypatch.setitem(vars(counter), "_offset", None)
    assert assert_matches_newton(*quasilinear(), KACANOV | CG).snes.getLinearSolveIterations() == 0
    with pytest.raises(fd.ConvergenceError, match="DIVERGED_LINEAR_SOLVE"):
        solved(*quasilinear(), damped("taylor") | CG | {"ksp_max_it": 1})


@pytest.mark.parametrize("options", [KACANOV, {"snes_linesearch_type": "kacanov_taylor"}])
def test_single_precision_is_refused_by_name(monkeypatch, options):
    solver = make_solver(*quasilinear(), options)
    monkeypatch.setattr(refusals, "PETSc", SimpleNamespace(ScalarType=np.float32))
    with pytest.raises(NotImplementedError, match="single precision.*double-precision build"):
        solver.solve()
