"""PETSc's own solvers, and one way to run them and this one."""

import argparse
import os
import time
from dataclasses import dataclass

import firedrake as fd
from firedrake.mg.utils import get_level
from firedrake.petsc import PETSc
from firedrake.solving_utils import set_defaults

from benchmarks.problems.problem import Problem
from firedrake_kacanov.backend import galerkin, versions
from firedrake_kacanov.forms.spaces import is_real

#: Newton's method can recover from a residual that PETSc's default would call divergence.
LIMITS = {"snes_max_it": 200, "snes_divergence_tolerance": 1e100}
BOUNDED_PEER = {"snes_type": "vinewtonrsls", "snes_max_it": 999}
LINE_SEARCHES = ("none", "bt", "cp", "secant", "nleqerr", "bisection")
_ANDERSON = {"snes_type": "anderson", "snes_anderson_m": 5, "npc_snes_type": "newtonls",
             "npc_snes_linesearch_type": "none", "npc_ksp_type": "preonly", "npc_pc_type": "lu",
             "npc_pc_factor_mat_solver_type": "mumps"}

#: Options, and whether the hand-written frozen form is passed as J.
SOLVERS: dict[str, tuple[dict, bool]] = {
    "kacanov": ({"snes_type": "kacanov"}, False),
    **{("newton" if name == "none" else name): ({"snes_linesearch_type": name}, False) for name in LINE_SEARCHES},
    "picard": ({"snes_linesearch_type": "none"}, True),
    "picard+cp": ({"snes_linesearch_type": "cp"}, True),
    "picard+AA": (_ANDERSON, True),
}


def real_block_options(problem: Problem) -> dict:
    """Firedrake chooses a linear solver for Real blocks only if it is given no options."""
    if not any(map(is_real, problem.u.function_space())):
        return {}
    return set_defaults({}, fd.derivative(problem.F, problem.u).arguments())


def parse(parser: argparse.ArgumentParser) -> argparse.Namespace:
    """Read the ``--name`` arguments, which PETSc would report as unused, and leave it the others."""
    arguments, _ = parser.parse_known_args()
    for name in vars(arguments):
        PETSc.Options().delValue(f"--{name}")
    return arguments


def child_environment() -> dict[str, str]:
    """A child process that inherits MPI's variables believes that it is one of this job's ranks."""
    return {name: value for name, value in os.environ.items()
            if not name.startswith(("PMIX_", "OMPI_MCA_ess", "OMPI_MCA_orte", "OMPI_MCA_pmix"))}


@dataclass
class Run:
    converged: bool
    iterations: int
    linear_iterations: int
    seconds: float


def _forget_transfers(problem: Problem) -> None:
    """A peer assembles its prolongations for each new solver, so this solver must too."""
    for mesh in get_level(problem.u.function_space().mesh().unique())[0] or ():
        mesh._shared_data_cache.pop(galerkin.CACHE, None)


def run(problem: Problem, options: dict, picard: bool = False, deadline: float = float("inf"),
        guess: fd.Function | None = None) -> Run:
    """Solve from ``guess`` or else the problem's own, giving up after ``deadline`` seconds."""
    problem.reset()
    if guess is not None:
        problem.u.assign(guess)
    _forget_transfers(problem)
    start = time.perf_counter()
    solver = problem.solver(LIMITS | options, picard)

    if "mg" in options.values() and options.get("snes_type") != "kacanov" and versions.assemble_prolongation:
        solver.set_transfer_manager(fd.TransferManager(mat_type="aij"))

    def give_up_when_late(snes, iteration, norm):
        if not snes.getConvergedReason() and time.perf_counter() - start > deadline:
            snes.setConvergedReason(snes.ConvergedReason.DIVERGED_MAX_IT)

    def stop_iterating_when_late(ksp, iteration, norm):
        if time.perf_counter() - start > deadline:
            ksp.setTolerances(max_it=1)

    if deadline < float("inf"):
        solver.snes.setMonitor(give_up_when_late)
        # A monitor would make a direct solve compute residuals.
        if solver.snes.ksp.getType() != "preonly":
            solver.snes.ksp.setMonitor(stop_iterating_when_late)
    try:
        solver.solve()
    except fd.ConvergenceError:
        pass
    snes = solver.snes
    return Run(snes.getConvergedReason() > 0, snes.getIterationNumber(), snes.getLinearSolveIterations(),
               time.perf_counter() - start)
