"""What one residual, or one solve, leaves for the next."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import Constant, ds, dx, grad, inner
from helpers import KACANOV, NEWTON, assert_close, make_solver, quasilinear, scalar, solved, values

from firedrake_kacanov import history
from firedrake_kacanov.adapter import load
from firedrake_kacanov.adapter.forms import quadratures_of
from firedrake_kacanov.linearization.load import split_load


def assemblies():
    fd.PETSc.Log.begin()
    return fd.PETSc.Log.Event("SNESJacobianEval").getPerfInfo()["count"]


def time_loop(options, forcing, is_remade=False):
    """The solution and the number of matrices assembled at each time, with boundary values that move."""
    u, v = scalar()
    old, time, found = u.copy(deepcopy=True), Constant(0), []
    F = ((u - old) / 0.01 * v + (1 + u * u) * inner(grad(u), grad(v)) - (source := Constant(0)) * v) * dx
    bcs = fd.DirichletBC(u.function_space(), fd.sin(time), 1)
    solver = make_solver(F, u, bcs, options)
    for value in forcing:
        time.assign(float(time) + 0.01)
        source.assign(value)
        solver = make_solver(F, u, bcs, options) if is_remade else solver
        before = assemblies()
        solver.solve()
        found.append((values(old.assign(u)), assemblies() - before))
    return map(np.array, zip(*found, strict=True))


@pytest.mark.parametrize("is_remade", [False, True])
def test_a_smooth_time_loop_is_predicted_and_assembles_less_than_newton(is_remade):
    forcing = 20 * np.sin(0.05 * np.arange(30))
    ours, matrices = time_loop(KACANOV, forcing, is_remade)
    newton, newton_matrices = time_loop(NEWTON | {"snes_rtol": 1e-8}, forcing)
    assert_close(ours, newton, 1e-7)
    assert matrices[10:].mean() < 0.5 * newton_matrices[10:].mean()


def test_a_time_loop_that_cannot_be_predicted_still_gives_newtons_answer():
    forcing = np.random.default_rng(0).choice([0, 50, -200], 20)
    (ours, _), (newton, _) = time_loop(KACANOV, forcing), time_loop(NEWTON, forcing)
    assert_close(ours, newton, 1e-7)


def test_a_prediction_that_meets_a_loose_tolerance_is_checked_by_one_step():
    u, v = scalar()
    F = ((1 + u * u) * inner(grad(u), grad(v)) + (u - (source := Constant(0))) * v) * dx
    solver = make_solver(F, u, None, KACANOV | {"snes_rtol": 1e-3})
    for step in range(1, 5):
        source.assign(0.1 * step)
        solver.solve()
    assert list(history(solver).strategy) == ["prediction", "blend"]
    assert values(u) == pytest.approx(0.4, rel=1e-4)


def test_a_prediction_leaves_the_boundary_values_of_another_solver_alone():
    u, v = scalar()
    F = ((1 + u * u) * inner(grad(u), grad(v)) + (u - (source := Constant(0))) * v) * dx
    for step in range(1, 5):
        source.assign(0.1 * step)
        solved(F, u, None, KACANOV)
    source.assign(0.5)
    held = u.copy(deepcopy=True)
    solved(F, u, bc := fd.DirichletBC(u.function_space(), held, 1), KACANOV)
    assert (values(u)[bc.nodes] == values(held)[bc.nodes]).all()


@pytest.fixture
def loaded(monkeypatch):
    """A problem whose load has a Constant and a Function in it, on a mesh that counts as large."""
    monkeypatch.setattr(load, "WORTH_SPLITTING", 0)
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
    assert solver._ctx.kacanov_problem._assemble_with_kept_load and len(history(solver)) > 2
    found = values(u)
    solved(F, u.assign(0), bcs, NEWTON)
    assert_close(found, values(u), 1e-7)
