"""Setting up, reconfiguring and freeing a solver."""

import gc
import weakref

import firedrake as fd
import pytest
from firedrake.petsc import PETSc
from helpers import KACANOV, NEWTON, assert_close, damped, make_solver, quasilinear, solved, values

from firedrake_kacanov import option_sets


@pytest.mark.parametrize("options", [KACANOV, {"snes_linesearch_type": "kacanov_taylor"}])
def test_an_owner_that_gave_its_solver_a_method_is_collected(options):
    class Model:
        def __init__(self):
            self.solver = make_solver(*quasilinear(), options, pre_jacobian_callback=self.update, appctx={"me": self})
            self.solver.solve()

        def update(self, x):
            pass

    model = weakref.ref(Model())
    for _ in range(3):
        gc.collect()
        PETSc.garbage_cleanup(fd.COMM_WORLD)
    assert model() is None


@pytest.mark.parametrize("linear", [{}, option_sets.MULTIGRID], ids=["lu", "mg"])
@pytest.mark.parametrize("change", ["options", "type", "damping"])
def test_a_solver_can_be_reconfigured_between_solves(linear, change):
    F, u, bcs = quasilinear(fd.MeshHierarchy(fd.UnitSquareMesh(3, 3), 1)[-1])
    steps = solved(F, u, bcs, {"snes_linesearch_type": "bt"} | linear).snes.its
    expected, solver = values(u), solved(F, u.assign(0), bcs, KACANOV | linear)
    if change == "type":
        solver.snes.setType("newtonls")
    else:
        if change == "damping":
            solver.parameters["snes_kacanov_damping"] = "taylor"
            solver.to_delete.add("snes_kacanov_damping")
        with solver.inserted_options(), fd.dmhooks.add_hooks(solver.snes.getDM(), solver, appctx=solver._ctx):
            solver.snes.setFromOptions()
    u.assign(0)
    solver.solve()
    assert_close(values(u), expected, 1e-6)
    assert change != "type" or solver.snes.its == steps


def test_a_solver_can_be_destroyed_and_its_problem_solved_again():
    F, u, bcs = quasilinear()
    solved(F, u, bcs, KACANOV).snes.destroy()
    expected = values(u)
    solved(F, u.assign(0), bcs, NEWTON)
    assert_close(values(u), expected, 1e-6)


@pytest.mark.parametrize("options", [KACANOV | {"snes_kacanov_acceleration": "none"}, damped("taylor")])
@pytest.mark.slow
@pytest.mark.parallel(2)
def test_a_step_makes_no_petsc_object_and_one_rank_may_touch_the_data(options):
    def monitor(snes, step, norm):
        # Objects are numbered as they are made.
        numbers.append(PETSc.Vec().create(PETSc.COMM_SELF).getId())
        if u.comm.rank == 0:
            assert factor.dat.data[0] == 10

    F, u, bcs = quasilinear(load=0.0)
    factor = fd.Function(fd.FunctionSpace(u.function_space().mesh(), "R", 0)).assign(10)
    F -= factor * F.arguments()[0] * fd.dx
    solver, numbers = make_solver(F, u, bcs, options | {"snes_lag_preconditioner": -2, "ksp_type": "gmres"}), []
    solver.snes.setMonitor(monitor)
    solver.solve()
    assert fd.assemble(F, bcs=bcs).dat.norm < 1e-7
    assert len(numbers) > 8 and numbers[-2] - numbers[3] == len(numbers) - 5
