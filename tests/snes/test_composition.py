"""This solver inside and around PETSc's other nonlinear solvers."""

import firedrake as fd
import pytest
from firedrake import dx
from helpers import (
    KACANOV,
    NEWTON,
    assert_close,
    assert_matches_newton,
    damped,
    make_solver,
    quasilinear,
    solved,
    values,
)

from firedrake_kacanov import history


@pytest.mark.parametrize("outer", ["anderson", "ngmres", "newtonls"])
@pytest.mark.parametrize("damping", ["auto", "taylor", "none"])
def test_as_a_nonlinear_preconditioner(outer, damping):
    options = {"snes_type": outer, "npc": damped(damping) | {"pc_type": "lu"}}
    solver = assert_matches_newton(*quasilinear(), options)
    assert solver.snes.getIterationNumber() < 20
    assert len(history(solver)) == 1


def test_with_a_nonlinear_preconditioner():
    assert_matches_newton(*quasilinear(), damped("taylor") | {"npc_snes_type": "newtonls"})


@pytest.mark.parametrize("damping", ["auto", "taylor"])
def test_as_a_fas_smoother(damping):
    mesh = fd.MeshHierarchy(fd.UnitSquareMesh(4, 4), 2)[-1]
    smoother = damped(damping) | {"snes_max_it": 1, "ksp_type": "richardson", "pc_type": "sor", "ksp_max_it": 3,
                                  "ksp_convergence_test": "skip"}
    options = {"snes_type": "fas", "fas_levels": smoother, "fas_coarse": damped(damping) | {"pc_type": "lu"}}
    assert assert_matches_newton(*quasilinear(mesh, boundary=1.0), options).snes.getIterationNumber() < 15


def test_a_right_hand_side_is_honoured():
    F, u, bcs = quasilinear(load=0.0)
    load = fd.assemble(10 * F.arguments()[0] * dx, bcs=bcs)
    solved(F - load, u, bcs, NEWTON)
    solver = make_solver(F, u, bcs, KACANOV)
    with load.dat.vec_ro as b, fd.dmhooks.add_hooks(solver.snes.getDM(), solver, appctx=solver._ctx):
        expected, x = values(u), b.duplicate()
        solver.snes.solve(b, x)
    assert_close(x.array, expected, 1e-7)


@pytest.mark.parametrize("options", [
    {"snes_mf_operator": True}, {"npc_snes_type": "newtonls", "snes_npc_side": "left"},
])
def test_what_cannot_be_honoured_is_refused(options):
    with pytest.raises((ValueError, NotImplementedError), match="snes_type kacanov"):
        solved(*quasilinear(), KACANOV | options)
