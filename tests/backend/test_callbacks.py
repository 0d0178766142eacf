"""Callbacks that change the problem during a solve."""

import firedrake as fd
import pytest
from firedrake import Constant, dx, grad, inner
from helpers import DAMPINGS, KACANOV, assert_close, assert_matches_newton, make_solver, quasilinear, solved, values

from firedrake_kacanov import history, laws


@DAMPINGS
def test_a_coefficient_refreshed_in_a_callback_is_right_at_trial_points(options):
    F, u, bcs = quasilinear()
    expected = history(solved(F, u, bcs, options))
    answer, v = values(u), F.arguments()[0]
    mu = fd.Function(fd.FunctionSpace(u.function_space().mesh(), "DG", 0))
    law = laws.mu1(inner(grad(u), grad(u)))
    solver = solved(mu * inner(grad(u), grad(v)) * dx - 10 * v * dx, u.assign(0), bcs, options,
                    pre_function_callback=lambda _: mu.interpolate(law))
    assert_close(values(u), answer, 1e-6)
    assert_close(values(mu), values(fd.Function(mu.function_space()).interpolate(law)), 1e-13)
    if options["snes_kacanov_damping"] != "auto":
        assert history(solver).delta[:6] == pytest.approx(expected.delta[:6], rel=1e-4)


def test_post_callbacks_shape_the_problem():
    F, u, bcs = quasilinear()
    load, matrices = fd.assemble(3 * F.arguments()[0] * dx, bcs=bcs), []

    def add_load(_, residual):
        with load.dat.vec_ro as vector:
            residual.axpy(-1, vector)

    # Holding each matrix stops the next solver's from taking its address.
    assert_matches_newton(F, u, bcs, post_function_callback=add_load,
                          post_jacobian_callback=lambda _, matrix: matrices.append(matrix))
    assert len({matrix.handle for matrix in matrices}) == 2


def test_a_load_that_changes_during_the_solve_is_assembled_again():
    F, u, bcs = quasilinear(load=0.0)
    load = Constant(5)
    F -= load * F.arguments()[0] * dx
    solver = make_solver(F, u, bcs, KACANOV)
    solver.snes.setUpdate(lambda _, step: step == 1 and load.assign(10))
    solver.solve()
    assert fd.assemble(F, bcs=bcs).dat.norm < 1e-8
