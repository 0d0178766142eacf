"""Every derivative of a taped solve is that under Firedrake's default solver."""

from dataclasses import fields

import firedrake as fd
import firedrake.adjoint as adjoint
import numpy as np
import pytest
from chosen_solvers import lower_sizes
from firedrake import dx, grad, inner
from helpers import ASSEMBLED, CG, KACANOV, assert_close, damped, refined_square, taping, values

from benchmarks.problems.spaces import square
from firedrake_kacanov.options import Options

TIGHT = {"snes_rtol": 1e-10}
CONTROLS = ["coefficient", "real", "boundary", "component", "shape"]


def reduced(options, control="coefficient", is_kept=False, mesh=None, is_floating=False, restrict=False):
    """A tiny misfit as a function of one control, that control, and a direction."""
    mesh = mesh or refined_square(1)
    V, Q = fd.VectorFunctionSpace(mesh, "CG", 1), fd.FunctionSpace(mesh, "CG", 1)
    x, y = fd.SpatialCoordinate(mesh)
    u, v = fd.Function(V), fd.TestFunction(V)
    data = {"coefficient": fd.Function(Q).interpolate(1 + x * y), "real": fd.Function(fd.FunctionSpace(mesh, "R", 0)),
            "boundary": fd.Function(V).assign(0.1), "component": fd.Function(V.sub(0)).assign(0.3),
            "shape": fd.Function(V)}
    data["real"].assign(2)
    load, target = (fd.Function(V).interpolate(fd.as_vector(pair)) for pair in ((x - 0.5, 0.5 - y), (x * y, 1)))
    arguments = {}
    if is_floating:
        constants = fd.VectorSpaceBasis([fd.Function(V).assign(fd.Constant(unit)) for unit in np.eye(2)])
        constants.orthonormalize()
        arguments = {"nullspace": constants, "transpose_nullspace": constants}
    with taping():
        if control == "shape":
            mesh.coordinates.assign(mesh.coordinates + data["shape"])
        F = ((data["coefficient"] + inner(grad(u), grad(u))) * inner(grad(u), grad(v))
             - data["real"] * inner(load, v)) * dx(degree=2)
        # A restricted space takes no boundary value that is a Function of the whole one.
        conditions = [(V, 0, 1)] if restrict else [(V, data["boundary"], 1), (V.sub(0), data["component"], 2)]
        bcs = [] if is_floating else [fd.DirichletBC(*condition) for condition in conditions]
        options = TIGHT | options
        if is_kept:
            problem = fd.NonlinearVariationalProblem(F, u, bcs, restrict=restrict)
            fd.NonlinearVariationalSolver(problem, solver_parameters=options, **arguments).solve()
            # Firedrake tapes the restricted unknown, and not its copy to u.
            u = problem.u_restrict
        else:
            # Firedrake would pass restrict on to the adjoint's solve, which refuses it.
            arguments |= {"restrict": True, "adj_kwargs": {"solver_parameters": options}} if restrict else {}
            fd.solve(F == 0, u, bcs, solver_parameters=options, **arguments)
        misfit = fd.assemble(fd.Constant(1e-12) * (u - target) ** 2 * dx)
        functional = adjoint.ReducedFunctional(misfit, adjoint.Control(data[control]))
    direction = fd.Function(data[control].function_space())
    direction.dat.data[...] = np.random.default_rng(0).uniform(0, 1e-2, direction.dat.data.shape)
    return functional, data[control], direction


def gradients(options, **setting):
    """At the taped control, and after a replay at another."""
    functional, control, direction = reduced(options, **setting)
    first = functional.derivative().dat.data_ro.copy()
    functional(control.copy(deepcopy=True).assign(control + direction))
    return np.array([first, functional.derivative().dat.data_ro])


@pytest.mark.parametrize("is_kept", [False, True])
@pytest.mark.parametrize("control", CONTROLS)
def test_each_kind_of_control(control, is_kept):
    assert_close(*(gradients(options, control=control, is_kept=is_kept) for options in (KACANOV, {})), 1e-6)


@pytest.mark.parametrize("is_kept", [False, True])
def test_a_null_space_with_an_adjoint_load_that_is_out_of_balance(is_kept):
    linear = CG | {"ksp_rtol": 1e-12}
    assert_close(*(gradients(options | linear, is_floating=True, is_kept=is_kept) for options in (KACANOV, {})), 1e-6)


@pytest.mark.parametrize("is_kept", [False, True])
def test_a_restricted_space(is_kept):
    found, expected = (gradients(options, restrict=True, is_kept=is_kept)
                       for options in (KACANOV | {"snes_atol": 1e-10}, {}))
    assert expected.any()
    assert_close(found, expected, 1e-6)


OPTIONS = [
    *(damped(name) for name in ("taylor", "prediction_correction", "exact")), damped("none", acceleration="newton"),
    damped("constant", delta=0.5), damped("taylor", sigma=0.8, theta=0.2, norm="h1", alpha=1, lipschitz=30),
    damped("auto", delta_min=0.1, delta_max=0.7), damped("auto", acceleration="cg", operator="jacobian"),
    damped("auto", strategies="pseudo_transient"), damped("auto", strategies="homotopy"),
    damped("auto", steady_state=True, steady_state_dt=0.1), damped("auto", grid_sequence=True),
    damped("auto", choose_linear_solver=False, report=False, monitor=True),
    KACANOV | {"snes_atol": 1e-9}, KACANOV | {"snes_stol": 1e-9, "snes_lag_preconditioner": 2},
    KACANOV | CG | {"snes_ksp_ew": None}, KACANOV | ASSEMBLED,
]


def test_the_list_has_each_of_our_options():
    assert {f"snes_kacanov_{option.name}" for option in fields(Options)} <= {name for each in OPTIONS for name in each}


@pytest.mark.parametrize("is_kept", [False, True])
@pytest.mark.parametrize("options", OPTIONS, ids=lambda options: ",".join(map(str, list(options.items())[-1])))
def test_no_option_reaches_the_adjoints_solve(options, is_kept):
    assert_close(gradients(options, is_kept=is_kept), gradients({}, is_kept=is_kept), 1e-5)


@pytest.mark.parametrize("is_kept", [False, True])
def test_the_tangent_and_the_hessian(is_kept):
    def derivatives(options):
        functional, _, direction = reduced(options, is_kept=is_kept)
        functional.derivative()
        return np.append(values(functional.hessian(direction)), functional.tlm(direction))

    assert_close(derivatives(KACANOV | {"snes_atol": 1e-9}), derivatives({}), 1e-6)


@pytest.mark.parametrize("is_kept", [False, True])
@pytest.mark.parallel([1, 2])
def test_a_large_adjoint_gets_multigrid_and_is_as_accurate_as_with_factors(is_kept, capfd):
    # The forward solves are tight, so that only the adjoint's error is left.
    tight = {"snes_rtol": 1e-12}
    with lower_sizes():
        functional, *_ = reduced(damped("auto", monitor=True) | tight, is_kept=is_kept, mesh=square(24))
        capfd.readouterr()
        found = values(functional.derivative())
    assert fd.COMM_WORLD.rank or "solver chosen: algebraic multigrid" in capfd.readouterr().out
    assert_close(found, values(reduced(tight, is_kept=is_kept, mesh=square(24))[0].derivative()), 1e-8)


def test_a_linear_solve_of_the_users_own_still_has_its_tolerances():
    V = fd.FunctionSpace(fd.UnitIntervalMesh(4), "CG", 1)
    u, v = fd.Function(V), fd.TestFunction(V)
    fd.solve(fd.TrialFunction(V) * v * dx == 1e-9 * v * dx, u, solver_parameters=KACANOV | {"snes_atol": 1e-6})
    assert not values(u).any()
