"""Any prefix works, and options reach the solvers that this one makes whole."""

import firedrake as fd
import petsctools
import pytest
from firedrake import dx, grad, inner
from firedrake.petsc import PETSc
from helpers import KACANOV, assert_matches_newton, make_solver, quasilinear, solved

from benchmarks.problems.spaces import scalar_fields, walls
from firedrake_kacanov import diagnose, history, option_sets

NESTED = KACANOV | {"snes_kacanov_grid_sequence": True}


class Counted(fd.PCBase):
    """Notes the size of each problem that it is set up for, and the value of its option ``label``."""

    seen = []

    def initialize(self, pc):
        self.seen.append((pc.getOperators()[0].getSize()[0], petsctools.Options(pc.getOptionsPrefix())["label"]))

    def update(self, pc):
        pass

    def apply(self, pc, x, y):
        x.copy(y)

    applyTranspose = apply


COUNTED = {"ksp_type": "gmres", "pc_type": "python", "pc_python_type": f"{__name__}.Counted"}
takes_objects = pytest.mark.skipif(not hasattr(petsctools, "Options"), reason="needs petsctools 2026.1")


def refined():
    return fd.MeshHierarchy(fd.UnitSquareMesh(4, 4), 1)[-1]


@pytest.mark.parametrize("prefix", ["", "kacanov", "snes"])
@pytest.mark.parametrize("options", [{}, NESTED | option_sets.MULTIGRID], ids=["plain", "nested"])
def test_any_prefix_works(prefix, options):
    before = PETSc.Options().getAll()
    assert_matches_newton(*quasilinear(refined()), KACANOV | options, options_prefix=prefix)
    assert PETSc.Options().getAll() == before


def test_another_python_snes_is_left_alone():
    class Idle:
        def solve(self, snes, rhs, x):
            snes.setConvergedReason(snes.ConvergedReason.CONVERGED_ITS)

    solver = make_solver(*quasilinear(), {"snes_type": "python"}, options_prefix="")
    solver.snes.setPythonContext(Idle())
    solver.solve()
    assert solver.snes.getConvergedReason() == solver.snes.ConvergedReason.CONVERGED_ITS


def test_a_value_with_a_space_reaches_the_coarse_solver():
    V = fd.FunctionSpace(refined(), "CG", 1)
    z = fd.Function(V * V * V)
    F = sum(((1 + u**2) * inner(grad(u), grad(v)) - 10 * v) * dx
            for u, v in zip(fd.split(z), fd.TestFunctions(z.function_space()), strict=True))
    options = {"ksp_type": "gmres", "pc_type": "fieldsplit", "pc_fieldsplit_0_fields": "0, 1",
               "pc_fieldsplit_1_fields": "2"}
    bcs = [fd.DirichletBC(space, 0, "on_boundary") for space in z.function_space()]
    assert history(solved(F, z, bcs, NESTED | options)).strategy[0] == "grid_sequence"


@takes_objects
@pytest.mark.parametrize("label", ["two words", object()], ids=["text", "object"])
def test_options_reach_coarse_solves_and_diagnose(label):
    solver = solved(*quasilinear(refined()), NESTED | COUNTED | {"label": label})
    assert Counted.seen[-2:] == [(25, label), (81, label)]
    Counted.seen.clear()
    assert not diagnose(solver)
    assert set(Counted.seen) == {(81, label)}


@takes_objects
def test_options_from_the_command_line_reach_diagnose():
    database, options = PETSc.Options("given_"), COUNTED | {"label": "outside"}
    for name, value in options.items():
        database[name] = value
    try:
        assert not diagnose(make_solver(*quasilinear(), None, options_prefix="given"))
    finally:
        for name in options:
            del database[name]
    assert Counted.seen[-1] == (81, "outside")


def test_reading_the_options_does_not_hide_an_unused_one():
    solver, seen = make_solver(*quasilinear(), KACANOV | {"unheard_of": 1}, options_prefix="typo"), []
    solver.snes.setMonitor(lambda *_: seen.append(PETSc.Options().used("typo_unheard_of")))
    solver.solve()
    assert seen and not any(seen)


@pytest.mark.parametrize("strategy", ["blend", "pseudo_transient"])
def test_a_fallback_with_a_preconditioner_of_its_own_gets_every_option_whole(strategy):
    z, (a, b, c), (p, q, r) = scalar_fields(fd.UnitSquareMesh(8, 8), 3)
    F = (fd.inner(fd.grad(z), fd.grad(fd.TestFunction(z.function_space())))
         + (a * b - 5) * p + (a * b - 3) * q + (c * a - 1) * r) * fd.dx
    options = {"snes_kacanov_strategies": strategy, "ksp_type": "gmres", "pc_type": "fieldsplit",
               "pc_fieldsplit_0_fields": "0, 1", "pc_fieldsplit_1_fields": "2", "fieldsplit_0_pc_type": "lu",
               "fieldsplit_1_pc_type": "lu"}
    solver, seen = make_solver(F, z, walls(z, *((field, 1, 1) for field in range(3))), KACANOV | options), set()

    def monitor(ksp, iteration, norm):
        seen.add(tuple((sub.pc.getType(), sub.getOperators()[0].size[0]) for sub in ksp.pc.getFieldSplitSubKSP()))

    solver.snes.ksp.setMonitor(monitor)
    solver.solve()
    assert seen == {(("lu", 162), ("lu", 81))}
