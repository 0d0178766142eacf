"""Bounds and matrices that change after the solver has read them, and PETSc's options for bounds."""

import re

import firedrake as fd
import numpy as np
import pytest
from firedrake import dx, grad, inner
from helpers import KACANOV, RSLS, assert_close, make_solver, quasilinear, scalar, values

from benchmarks.problems.problem import between


def petscs_answer(F, u, bcs, bounds):
    make_solver(F, u.assign(0), bcs, RSLS).solve(bounds=bounds)
    return values(u)


@pytest.mark.parametrize("hook", ["pre_function_callback", "pre_jacobian_callback", "monitor", "update"])
@pytest.mark.parametrize("first, last", [(0.1, 0.3), (0.3, 0.1), (0.1, np.inf), (np.inf, 0.2)])
def test_a_bound_that_a_hook_moves_is_the_one_that_is_met(hook, first, last):
    F, u, bcs = quasilinear()
    lower, upper = between(u, upper=first)

    def move(*_):
        upper.dat.data[:] = last if values(u).any() else first

    solver = make_solver(F, u, bcs, KACANOV, **({hook: move} if "callback" in hook else {}))
    if "callback" not in hook:
        getattr(solver.snes, f"set{hook.title()}")(move)
    solver.solve(bounds=(lower, upper))
    assert_close(values(u), petscs_answer(F, u, bcs, between(u, upper=last)), 1e-6)


@pytest.mark.parametrize("fixed", [True, False], ids=["partly in contact", "wholly in contact"])
def test_an_obstacle_that_depends_on_the_solution(fixed):
    F, u, bcs = quasilinear()
    bcs, (lower, upper) = bcs if fixed else [], between(u, upper=0.1)
    F += u * F.arguments()[0] * dx
    solver = make_solver(F, u, bcs, KACANOV,
                         pre_function_callback=lambda _: upper.assign(0.1 + fd.assemble(u * dx) / 2))
    solver.solve(bounds=(lower, upper))
    found, height = values(u), 0.1 + fd.assemble(u * dx) / 2
    assert_close(found, petscs_answer(F, u, bcs, between(u, upper=height)), 1e-6)
    assert fixed or found == pytest.approx(0.2, rel=1e-6)


@pytest.mark.parametrize("linear", [{}, {"mat_type": "matfree", "ksp_type": "cg", "pc_type": "jacobi"}])
def test_a_constant_jacobian_is_assembled_again_once_it_is_invalidated(linear):
    u, v = scalar()
    V, k, matrices = u.function_space(), fd.Function(u.function_space()).assign(1), []
    a, L = k * inner(grad(fd.TrialFunction(V)), grad(v)) * dx, fd.Constant(10) * v * dx
    bcs, bounds = fd.DirichletBC(V, 0, "on_boundary"), between(u, 0, 0.2)
    solver = fd.LinearVariationalSolver(fd.LinearVariationalProblem(a, L, u, bcs, constant_jacobian=True),
                                        solver_parameters=KACANOV | linear,
                                        post_jacobian_callback=lambda *_: matrices.append(0))
    solver.solve(bounds=bounds)
    k.interpolate(1 + 1e4 * fd.SpatialCoordinate(V.mesh())[0] ** 4)
    solver.invalidate_jacobian()
    solver.solve(bounds=bounds)
    assert solver.snes.its <= 3 and (linear or len(matrices) == 2)
    assert_close(values(u), petscs_answer(fd.action(a, u) - L, u, bcs, bounds), 1e-6)


def test_the_vi_monitors_show_what_petscs_show(capfd, tmp_path):
    F, u, bcs = quasilinear()
    shown = []
    for number, base in enumerate((RSLS, KACANOV)):
        files = {f"snes_vi_monitor_{name}": tmp_path / f"{name}{number}" for name in ("active", "residual")}
        options = {"snes_vi_monitor": None} | {option: f":{path}" for option, path in files.items()}
        solver = make_solver(F, u.assign(0), bcs, base | options)
        solver.solve(bounds=between(u, -1, 0.2))
        lines = re.findall(r"(\d+) SNES VI Function norm \S+ (.*? bounded [\d.]+)", capfd.readouterr().out)
        steps = solver.snes.its
        solver.snes.destroy()
        assert [int(step) for step, _ in lines] == list(range(steps + 1))
        vectors = [np.array(path.read_text().split()[-81:], dtype=float) for path in files.values()]
        shown.append([lines[-1][1], *vectors])
    assert shown[1][0] == shown[0][0] and (shown[1][1] == shown[0][1]).all() and np.abs(shown[1][2]).max() < 1e-7


def test_an_entry_within_the_zero_tolerance_counts_as_on_its_bound():
    F, u, _ = quasilinear()
    solver = make_solver(F, u.assign(0.199), None, KACANOV | {"snes_vi_zero_tolerance": 0.01})
    solver.solve(bounds=between(u, upper=0.2))
    assert solver.snes.its == 0
