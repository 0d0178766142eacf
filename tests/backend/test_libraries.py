"""Irksome and pyadjoint drive this solver as they do Newton's."""

import firedrake as fd
import irksome
import pytest
from firedrake import Constant, dx, grad, inner
from helpers import KACANOV, NEWTON, assert_close, flux, python, scalar, values


@pytest.mark.parametrize("tableau, stage_type", [
    (irksome.RadauIIA(2), "deriv"), (irksome.RadauIIA(2), "value"), (irksome.Alexander(), "dirk"),
])
def test_irksome(tableau, stage_type):
    def integrate(options):
        u, v = scalar(fd.UnitSquareMesh(4, 4))
        time, step = Constant(0), Constant(0.1)
        F = (irksome.Dt(u) * v + inner(flux(u), grad(v)) - 10 * v) * dx
        stepper = irksome.TimeStepper(F, tableau, time, step, u, bcs=fd.DirichletBC(u.function_space(), time, 1),
                                      stage_type=stage_type, solver_parameters=options)
        for _ in range(3):
            stepper.advance()
            time.assign(float(time) + float(step))
        return values(u)

    assert_close(integrate(KACANOV), integrate(NEWTON), 1e-7)


ADJOINT = """
from firedrake import *
from firedrake.adjoint import *
from helpers import KACANOV, NEWTON, damped, quasilinear, solved

continue_annotation()
for reusable in (False, True):
    blocks = []
    for options in (NEWTON, KACANOV, damped("taylor"), damped("constant", delta=0.9)):
        get_working_tape().clear_tape()
        F, u, bcs = quasilinear()
        f = Function(u.function_space()).assign(3)
        F -= f * F.arguments()[0] * dx
        options = options | {"snes_rtol": 1e-12}
        solved(F, u, bcs, options) if reusable else solve(F == 0, u, bcs, solver_parameters=options)
        functional = ReducedFunctional(assemble(u**4 * dx), Control(f))
        blocks.append(len(get_working_tape().get_blocks()))
        with stop_annotating():
            assert taylor_test(functional, f, Function(f.function_space()).assign(1)) > 1.95
    assert len(set(blocks)) == 1
print("checked")
"""


def test_adjoint_has_order_two_and_tapes_nothing_extra():
    assert "checked" in python("-c", ADJOINT).stdout
