"""What a script may do before, between and after two solves, and what it then sees of a linear solver of our choice."""

from dataclasses import replace
from functools import partial

import firedrake as fd
import numpy as np
import pytest
from chosen_solvers import lower_sizes
from firedrake import PETSc
from helpers import KACANOV, NEWTON, make_solver, quasilinear

from benchmarks.problems.spaces import square
from firedrake_kacanov.meshes import nested


def set_iterative(solver):
    solver.snes.ksp.setType("cg")
    solver.snes.ksp.pc.setType("jacobi")


def set_a_mumps_control(solver):
    ksp = solver.snes.ksp
    ksp.setOperators(*solver.snes.getJacobian()[:2])
    ksp.pc.setFactorSetUpSolverType()
    ksp.pc.getFactorMatrix().setMumpsIcntl(24, 1)


def solve_with_the_ksp(solver):
    ksp = solver.snes.ksp
    (x, b), matrix = ksp.getOperators()[0].createVecs(), ksp.getOperators()[0]
    b.set(1)
    ksp.solve(b, x)
    return bool((matrix * x - b).norm() < 1e-10 * b.norm()), matrix.getDiagonal().max()[1]


def solve_beside_it(solver):
    """Newton's multigrid on a coarser mesh of the same hierarchy."""
    mesh = solver._problem.u.function_space().mesh()
    other = make_solver(*quasilinear(fd.mg.utils.get_level(mesh)[0][1]), NEWTON | {"ksp_type": "cg", "pc_type": "mg"})
    other.solve()
    return other.snes.ksp.pc.getMGLevels(), other.snes.getLinearSolveIterations()


def set_in_a_monitor(solver):
    solver.snes.setMonitor(lambda snes, step, norm: set_iterative(solver) if step == 1 else None)


def monitor_the_ksp(solver):
    solver.seen = []
    solver.snes.ksp.setMonitor(lambda ksp, iteration, norm, *, to: to.append(norm), kargs={"to": solver.seen})


def stretch(solver, levels):
    for mesh in fd.mg.utils.get_level(solver._problem.u.function_space().mesh())[0][levels]:
        mesh.coordinates.dat.data[:, 0] *= 3


def nothing(solver):
    pass


def types(solver):
    return solver.snes.ksp.getType(), solver.snes.ksp.pc.getType()


def has_run_as_set(solver):
    """Jacobi's method needs far more iterations than multigrid."""
    return types(solver), solver.snes.getLinearSolveIterations() > 60


def factors(solver):
    return solver.snes.ksp.pc.getFactorMatrix()


def has_factorised(solver):
    return factors(solver).getMumpsIcntl(24), factors(solver).getInfo()["nz_used"] > 0


def left_behind(solver):
    ksp, matrix = solver.snes.ksp, solver.snes.getJacobian()[0]
    return (types(solver), ksp.getTolerances(), ksp.getPCSide(), ksp.getConvergedReason() > 0, ksp.getConvergenceTest(),
            bool(matrix.getNearNullSpace()), ksp.getOperators()[0] == matrix, bool(ksp.pc.getFactorMatrix()),
            [name for name in PETSc.Options().getAll() if "kacanov" in name])


#: What is done before the first solve and between the two, and what is looked at after the second.
SCRIPTS = {
    "nothing": (nothing, nothing, left_behind),
    "types before": (set_iterative, nothing, has_run_as_set),
    "types between": (nothing, set_iterative, has_run_as_set),
    "types in a monitor": (nothing, set_in_a_monitor, has_run_as_set),
    "side": (lambda solver: solver.snes.ksp.setPCSide(PETSc.PC.Side.RIGHT), nothing, left_behind),
    "tolerances": (nothing, lambda solver: solver.snes.ksp.setTolerances(rtol=1e-3, max_it=7), left_behind),
    "MUMPS before": (set_a_mumps_control, nothing, has_factorised),
    "MUMPS between": (nothing, lambda solver: factors(solver).setMumpsIcntl(24, 1), has_factorised),
    "reset": (nothing, lambda solver: solver.snes.ksp.reset(), left_behind),
    "sensitivity": (nothing, nothing, solve_with_the_ksp),
    "sensitivity between": (nothing, solve_with_the_ksp, left_behind),
    "another type": (nothing, lambda solver: solver.snes.setType("newtontr"), types),
    "another solver": (solve_beside_it, solve_beside_it, solve_beside_it),
    "the top mesh moves": (nothing, partial(stretch, levels=slice(2, 3)), left_behind),
    "the bottom mesh moves": (nothing, partial(stretch, levels=slice(1)), left_behind),
    "every mesh moves": (nothing, partial(stretch, levels=slice(3)), left_behind),
    "every mesh moves before another solver": (nothing, partial(stretch, levels=slice(3)), solve_beside_it),
    "monitor": (monitor_the_ksp, nothing, lambda solver: len(solver.seen) > solver.snes.getLinearSolveIterations()),
}


@pytest.mark.parametrize("name", SCRIPTS)
@pytest.mark.slow
@pytest.mark.parallel([1, 2])
def test_a_script_acts_as_under_newtonls(name, monkeypatch):
    def run(options):
        F, u, bcs = quasilinear(square(24, 2))
        solver = make_solver(-F if name == "sensitivity" else F, u, bcs, options)
        before(solver)
        solver.solve()
        between(solver)
        u.assign(0)
        solver.solve()
        seen = after(solver)
        return repr(np.round(seen, 6) if name == "sensitivity" else seen), u.dat.norm

    before, between, after = SCRIPTS[name]
    if "moves" in name:
        monkeypatch.setattr(nested, "NESTING", replace(nested.NESTING, least_unknowns=50))
    with lower_sizes():
        (expected, expected_norm), (seen, norm) = run(NEWTON), run(KACANOV)
    assert seen == expected and norm == pytest.approx(expected_norm, rel=1e-6)
