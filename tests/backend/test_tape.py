"""The adjoint is never silently wrong."""

from contextlib import contextmanager

import firedrake as fd
import firedrake.adjoint as adjoint
import numpy as np
import pytest
from firedrake import dx, grad, inner
from helpers import KACANOV, make_solver, quasilinear, scalar, values

from benchmarks.obstacles import between


@contextmanager
def taping():
    with adjoint.set_working_tape() as tape:
        adjoint.continue_annotation()
        try:
            yield tape
        finally:
            adjoint.pause_annotation()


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
