"""The adjoint is never silently wrong."""

import gc
import weakref

import firedrake as fd
import firedrake.adjoint as adjoint
import numpy as np
import pytest
from firedrake import dx, grad, inner
from helpers import KACANOV, assert_close, make_solver, quasilinear, scalar, solved, taping, values

from benchmarks.problems.problem import between


def test_bounds_from_an_earlier_solve_are_refused_until_they_are_lifted():
    F, u, bcs = quasilinear()
    solver, lifted = make_solver(F, u, bcs, KACANOV), between(u)
    solver.solve(bounds=between(u, upper=0.3))
    with taping() as tape:
        with pytest.raises(ValueError, match="still has bounds"):
            solver.solve()
        assert not tape.get_blocks() and values(u).max() == 0.3
        with adjoint.stop_annotating():
            solver.solve(bounds=lifted)
        solver.solve()
        assert tape.get_blocks()[-1].func is u and values(u).max() > 0.3


@pytest.mark.parametrize("solve", [lambda *problem: make_solver(*problem, KACANOV).solve(),
                                   lambda F, *rest: fd.solve(F == 0, *rest, solver_parameters=KACANOV)],
                         ids=["solver", "solve"])
def test_an_unregularised_law_gives_an_error_whose_advice_works(solve):
    def functional(epsilon):
        u, v = scalar()
        q, bc = fd.Function(u.function_space()), fd.DirichletBC(u.function_space(), 0, "on_boundary")
        mu = fd.exp(q) * (inner(grad(u), grad(u)) + fd.Constant(epsilon) ** 2) ** -0.25
        with taping():
            solve((mu * inner(grad(u), grad(v)) - 2 * v) * dx(degree=1), u, bc)
            return adjoint.ReducedFunctional(fd.assemble(u * dx), adjoint.Control(q)), fd.assemble(u * dx)

    with pytest.raises(FloatingPointError, match="regularised"):
        functional(0)[0].derivative()
    # With p = 1.5, u is proportional to exp(-2 q) for a uniform q.
    reduced, integral = functional(1e-8)
    assert np.sum(values(reduced.derivative())) == pytest.approx(-2 * integral, rel=1e-5)


def replays(reaction, loads, is_kept):
    """The mean of u and the decisions about the guess, at each replay of a solve from zero."""
    u, v = scalar(fd.UnitIntervalMesh(20))
    load, seen = fd.Function(u.function_space()).assign(loads[0]), []
    F = (fd.Constant(1e-2) * u.dx(0) * v.dx(0) + (reaction(u) - load) * v) * fd.dx(degree=4)
    options = KACANOV | {"snes_kacanov_monitor": None}
    with adjoint.set_working_tape():
        adjoint.continue_annotation()
        try:
            solved(F, u, None, options) if is_kept else fd.solve(F == 0, u, solver_parameters=options)
            mean = adjoint.ReducedFunctional(fd.assemble(u * fd.dx), adjoint.Control(load))
        finally:
            adjoint.pause_annotation()
        for value in loads[1:]:
            seen.append(mean(fd.Function(u.function_space()).assign(value)))
    return seen


@pytest.mark.parametrize("is_kept", [True, False])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_replay_starts_from_the_last_one_where_the_solution_is_unique(capfd, is_kept, sign):
    assert replays(lambda u: u + u**3, sign * np.array([2, 10, 30]), is_kept) == pytest.approx([2 * sign, 3 * sign])
    assert capfd.readouterr().out.count("the last replay's solution") == 2


@pytest.mark.parametrize("is_kept", [True, False])
def test_a_replay_of_a_bistable_problem_does_not_depend_on_the_last_one(capfd, is_kept):
    # The second load has three roots. The least, 0.1, is nearest to the taped guess, and the greatest to the last, 3.
    assert replays(lambda u: u * (u - 1) * (u - 2), [6, 0.171], is_kept) == pytest.approx([0.1])
    assert "the taped one, as F is not known to be monotone" in capfd.readouterr().out


def test_clearing_the_tape_frees_a_block_at_once():
    with taping() as tape:
        solved(*quasilinear(), KACANOV)
    block = weakref.ref(tape.get_blocks()[-1])
    tape.clear_tape()
    assert not gc.isenabled() and block() is None


def smagorinsky_loop(options, control):
    """The derivative for the last step's state is NaN in the corner cells, all of whose nodes are fixed."""
    u, v = scalar(fd.UnitSquareMesh(5, 5))
    V = u.function_space()
    old, data = fd.Function(V), {"load": fd.Function(V).assign(10), "start": fd.Function(V)}
    F = ((10 * (u - old) + u**3 - data["load"]) * v + (1 + fd.sqrt(grad(old) ** 2)) * inner(grad(u), grad(v))) * dx
    with taping():
        old.assign(data["start"])
        solver = make_solver(F, u, fd.DirichletBC(V, 0, "on_boundary"), options)
        for _ in range(3):
            solver.solve()
            old.assign(u)
        return adjoint.ReducedFunctional(fd.assemble(u * u * dx), adjoint.Control(data[control]))


def test_a_nan_is_refused_only_if_it_reaches_a_control():
    assert_close(*(values(smagorinsky_loop(options, "load").derivative()) for options in (KACANOV, {})), 1e-6)
    assert np.isnan(values(smagorinsky_loop({}, "start").derivative())).any()
    with pytest.raises(FloatingPointError, match="regularised"):
        smagorinsky_loop(KACANOV, "start").derivative()
