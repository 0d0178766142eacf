"""What one solve leaves for the next."""

import gc

import firedrake as fd
import numpy as np
import pytest
from firedrake import Constant, dx, grad, inner
from helpers import KACANOV, NEWTON, assert_close, make_solver, scalar, solved, values

from firedrake_kacanov import history, linearize


def heat(options):
    u, v = scalar(fd.UnitSquareMesh(4, 4))
    old, time = u.copy(deepcopy=True), Constant(0)
    F = ((u - old) / 0.1 * v + (1 + u * u) * inner(grad(u), grad(v)) - fd.cos(time) * v) * dx
    solver = make_solver(F, u, fd.DirichletBC(u.function_space(), fd.sin(time), 1), options)

    def advance(steps):
        for _ in range(steps):
            time.assign(float(time) + 0.1)
            solver.solve()
            old.assign(u)
        return values(u)

    return advance


def test_a_time_loop_neither_recompiles_nor_grows(monkeypatch):
    advance = heat(KACANOV)
    assert_close(advance(70), heat(NEWTON)(70), 1e-7)

    def live_objects():
        gc.collect()
        return len(gc.get_objects())

    compiled, compile_form = [], fd.tsfc_interface.compile_form
    monkeypatch.setattr(fd.tsfc_interface, "compile_form", lambda *a, **k: compiled.append(a) or compile_form(*a, **k))
    before = live_objects()
    advance(1000)
    assert live_objects() - before < 200
    assert not compiled


def test_a_residual_that_is_written_again_is_not_analysed_again():
    u, v = scalar()
    k = fd.Constant(2)
    first, second, other = ((k + u**power) * fd.inner(fd.grad(u), fd.grad(v)) * fd.dx for power in (2, 2, 4))
    assert linearize(first, u) is linearize(second, u) is not linearize(other, u)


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
    F = ((1 + u * u) * inner(grad(u), grad(v)) + (u + 1e-4 * u**3 - (source := Constant(0))) * v) * dx
    solver = make_solver(F, u, None, KACANOV | {"snes_rtol": 1e-3})
    for step in range(1, 5):
        source.assign(0.1 * step)
        solver.solve()
    assert list(history(solver).strategy) == ["blend"]
    assert any("predicted from" in event.message for event in history(solver).events)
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


def test_a_prediction_adds_no_steps_where_newton_takes_one():
    def steps(options):
        """Proximal steps towards a rising obstacle. The latent field is far less certain than its residual shows."""
        V = fd.FunctionSpace(fd.UnitIntervalMesh(200), "CG", 1)
        z, last, weight, lift = fd.Function(V * V), fd.Function(V * V), Constant(1), Constant(0)
        (u, psi), (v, w), (x,) = fd.split(z), fd.TestFunctions(V * V), fd.SpatialCoordinate(V.mesh())
        gap = u - 0.4 - lift + 6 * (x - 0.5) ** 2
        F = (weight * u.dx(0) * v.dx(0) + (psi - last[1]) * v + (gap - fd.exp(psi)) * w) * dx(degree=4)
        solver = make_solver(F, z, fd.DirichletBC(z.function_space().sub(0), 0, "on_boundary"),
                             options | {"snes_atol": 1e-6})
        for number in range(30):
            lift.assign(number // 10 * 0.04), weight.assign(2.0 ** (number % 10 - 2)), last.assign(z)
            solver.solve()
            yield solver.snes.its

    pairs = zip(steps(KACANOV), steps({"snes_linesearch_type": "basic"}), strict=True)
    assert [ours for ours, newton in pairs if newton == 1] == [1] * 20


@pytest.mark.parametrize("changed", ["nothing", "constant", "function", "mesh", "matrix"])
def test_a_linear_problem_takes_one_linear_solve_and_keeps_its_matrix_until_that_changes(changed):
    u, v = scalar(fd.UnitSquareMesh(8, 8))
    k, c, load = Constant(1), u.copy(deepcopy=True).assign(1), Constant(1)
    F = (k * inner(grad(u), grad(v)) + (c * u - load) * v) * dx
    bcs = fd.DirichletBC(u.function_space(), 1, 1)
    solver = solved(F, u, bcs, KACANOV)
    load.assign(30)
    if changed == "matrix":
        solver.snes.getJacobian()[0].scale(3)
    elif changed != "nothing":
        {"constant": k, "function": c, "mesh": u.function_space().mesh().coordinates}[changed].dat.data[:] *= 3
    before = assemblies()
    solver.solve()
    assert assemblies() - before == (changed != "nothing")
    assert solver.snes.its == solver.snes.getLinearSolveIterations() == 1
    found = values(u)
    solved(F, u.assign(0), bcs, NEWTON)
    assert_close(found, values(u), 1e-12)
