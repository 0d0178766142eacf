"""Every residual is the user's own F, whatever its quadrature and whenever its data change."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import dx, exp, grad, inner, sin
from helpers import (
    KACANOV,
    NEWTON,
    assert_close,
    assert_matches_newton,
    damped,
    make_solver,
    quasilinear,
    scalar,
    solved,
    values,
)


@pytest.mark.parametrize("element, measure, load_measure", [
    (lambda mesh: fd.FunctionSpace(mesh, "Quadrature", 1, quad_scheme="default"), dx(degree=1), dx),
    (lambda mesh: fd.FunctionSpace(mesh, "CG", 1, variant="iso"), dx(degree=2), dx(degree=2)),
], ids=["quadrature element", "macro element"])
def test_a_coefficient_that_changes_the_rule_of_the_load(element, measure, load_measure):
    mesh = fd.UnitSquareMesh(4, 4)
    (u, v), (x, y), k = scalar(mesh), fd.SpatialCoordinate(mesh), fd.Function(element(mesh)).assign(1)
    F = k * (1 + u * u) * inner(grad(u), grad(v)) * measure - 30 * sin(9 * x) * exp(y) * v * load_measure
    assert_matches_newton(F, u, fd.DirichletBC(u.function_space(), 0, "on_boundary"))


@pytest.mark.parametrize("hook", ["update", "monitor", "pre_jacobian_callback", "pre_function_callback"])
@pytest.mark.parametrize("damping", ["auto", "taylor"])
def test_a_hook_that_changes_the_load_behind_firedrakes_back(hook, damping):
    F, u, bcs = quasilinear(load=0.0)
    load = fd.Function(u.function_space()).assign(10)
    F -= load * F.arguments()[0] * dx
    solved(F, u, bcs, NEWTON)
    expected, view = values(u), load.dat.data
    view[:] = 5

    def change(*_):
        if solver.snes.getIterationNumber() == 2:
            view[:] = 10

    solver = make_solver(F, u.assign(0), bcs, damped(damping), **({hook: change} if "callback" in hook else {}))
    if "callback" not in hook:
        getattr(solver.snes, f"set{hook.title()}")(change)
    solver.solve()
    assert_close(values(u), expected, 1e-6)
    assert solver.snes.norm == pytest.approx(fd.assemble(F, bcs=bcs).dat.norm, rel=1e-6)


def test_a_coefficient_that_the_jacobians_callback_refreshes():
    F, u, bcs = quasilinear(law=lambda t: 1 + t / 9)
    solved(F, u, bcs, NEWTON)
    expected, v = values(u), F.arguments()[0]
    mu = fd.Function(fd.FunctionSpace(u.function_space().mesh(), "DG", 0)).assign(1)
    solved((mu * inner(grad(u), grad(v)) - 10 * v) * dx, u.assign(0), bcs, KACANOV,
           pre_jacobian_callback=lambda _: mu.interpolate(1 + inner(grad(u), grad(u)) / 9))
    assert_close(values(u), expected, 1e-6)


def test_rows_that_no_term_covers():
    mesh = fd.UnitSquareMesh(4, 4)
    left = fd.conditional(fd.SpatialCoordinate(mesh)[0] < 0.5, 1, 0)
    u, v = scalar(fd.RelabeledMesh(mesh, [fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(left)], [11]))
    solved(((1 + u * u) * inner(grad(u), grad(v)) + (u - 5) * v) * dx(11), u, None,
           KACANOV | {"ksp_type": "gmres", "pc_type": "none"})
    assert np.sort(values(u)) == pytest.approx([0] * 10 + [5] * 15, abs=1e-6)


@pytest.mark.parametrize("cells", [6, 16, 32])
def test_a_solution_that_is_zero_to_rounding(cells):
    w, v = scalar(fd.UnitSquareMesh(cells, cells))
    x, y = fd.SpatialCoordinate(w.function_space().mesh())
    u = fd.Function(w.function_space()).interpolate(x + y / 3) + w
    w.interpolate(0.1 * sin(fd.pi * x) * sin(fd.pi * y))
    solver = solved((1 + inner(grad(u), grad(u))) * inner(grad(u), grad(v)) * dx, w,
                    fd.DirichletBC(w.function_space(), 0, "on_boundary"), KACANOV)
    assert solver.snes.its <= 10 and np.abs(values(w)).max() < 1e-12


@pytest.mark.parametrize("limit", [30, 33])
def test_a_residual_at_rounding_is_not_said_to_be_falling(limit):
    with pytest.raises(fd.ConvergenceError) as error:
        solved(*quasilinear(), KACANOV | {"snes_rtol": 1e-18, "snes_atol": 0, "snes_stol": 0, "snes_max_it": limit})
    assert "Raise snes_max_it" not in str(error.value)
