"""A costly load is assembled once, and again when its data change."""

import gc
import weakref

import firedrake as fd
import numpy as np
import pytest
import ufl
from firedrake import Constant, ds, dx
from helpers import KACANOV, NEWTON, assert_close, assert_matches_newton, make_solver, quasilinear, solved, values

from firedrake_kacanov import history
from firedrake_kacanov.backend import user
from firedrake_kacanov.forms.assembly import quadratures_of
from firedrake_kacanov.linearization.load import split_load


@pytest.fixture
def loaded(monkeypatch):
    """A problem whose load has a Constant and a Function in it, on a mesh that counts as large."""
    monkeypatch.setattr(user, "WORTH_SPLITTING", 0)
    F, u, bcs = quasilinear()
    v, (x, y), k, f = F.arguments()[0], fd.SpatialCoordinate(u.function_space().mesh()), Constant(9), u.copy(True)
    F += (u**3 * v - fd.sin(k * x + f) * v) * dx - fd.exp(y) * v * ds(2)
    return F, u, [bcs[0].reconstruct(sub_domain=1)], k, f


def test_the_load_and_the_rest_sum_to_the_residual(loaded):
    F, u, *_ = loaded
    kept, rest = split_load(F, u.assign(0.3), quadratures_of(F, None)[0])
    assert u not in kept.coefficients() and len(kept.integrals()) == 2
    assert_close(values(fd.assemble(kept)) + values(fd.assemble(rest)), values(fd.assemble(F)), 1e-14)


@pytest.mark.parametrize("changed", ["constant", "function", "mesh"])
def test_a_kept_load_follows_data_that_a_monitor_changes(loaded, changed):
    F, u, bcs, k, f = loaded
    data = {"constant": k, "function": f, "mesh": u.function_space().mesh().coordinates}[changed].dat.data
    solver = make_solver(F, u, bcs, KACANOV)
    solver.snes.setMonitor(lambda _, step, norm: np.add(data, 0.25 * (step == 1), out=data))
    solver.solve()
    assert isinstance(solver._ctx.kacanov_problem._assemble_cheaply, user._KeptLoad) and len(history(solver)) > 2
    found = values(u)
    solved(F, u.assign(0), bcs, NEWTON)
    assert_close(found, values(u), 1e-7)


@pytest.mark.parametrize("measure", [dx, ds])
@pytest.mark.parametrize("loads_are_marked", [False, True])
def test_regions_that_overlap_count_as_in_the_users_own_form(monkeypatch, measure, loads_are_marked):
    monkeypatch.setattr(user, "WORTH_SPLITTING", 0)
    plain = fd.UnitSquareMesh(6, 6)
    space = fd.FunctionSpace(plain, "DG" if measure is dx else "HDiv Trace", 0)
    regions = [fd.Function(space).interpolate(fd.conditional(x < 0.6, 1, 0)) for x in fd.SpatialCoordinate(plain)]
    F, u, _ = quasilinear(mesh := fd.RelabeledMesh(plain, regions, [11, 12]))
    v, wave = F.arguments()[0], fd.sin(3 * fd.SpatialCoordinate(mesh)[0])
    marked = (wave if loads_are_marked else u) * v
    F += (u - wave) * v * dx + (u - wave) * v * ds + marked * measure(11) + marked * measure(12)
    assert_matches_newton(F, u, None)


def test_a_kept_load_keeps_no_boundary_condition_alive(loaded):
    F, u, *_ = loaded
    conditions = []
    for value in range(5):
        bc = fd.DirichletBC(u.function_space(), value, 1)
        # Firedrake keeps each condition on the form that it was used with, so the form is written anew.
        fd.solve(ufl.Form(F.integrals()) == 0, u, bc, solver_parameters=KACANOV)
        conditions.append(weakref.ref(bc))
    del bc
    for _ in range(3):
        gc.collect()
        fd.PETSc.garbage_cleanup(u.comm)
    assert not any(condition() for condition in conditions[1:-1])
