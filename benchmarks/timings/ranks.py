"""Peak memory and the speed-up from one rank to two, beside Newton's: python -m benchmarks.timings.ranks

Solves p = 1.5 with 263k unknowns. It starts mpiexec itself.
"""

import argparse
import resource
import subprocess
import sys

from firedrake import COMM_WORLD
from firedrake.petsc import PETSc

from benchmarks.peers import child_environment, parse, run
from benchmarks.timings import speed

METHODS = {"kacanov": {"snes_type": "kacanov", "snes_kacanov_choose_linear_solver": False},
           "newton": {"snes_linesearch_type": "none", "ksp_rtol": 1e-3}}


def options_of(method: str, solver: str) -> dict:
    return METHODS[method] | speed.linear_options("p1.5", solver) | speed.SAME_RESIDUAL


def print_times(solver: str) -> None:
    """Each method's best of three, in turns."""
    problem = speed.build("p1.5")
    rounds = [[run(problem, options_of(method, solver)) for method in METHODS] for _ in range(3)]
    assert all(result.converged for results in rounds for result in results)
    PETSc.Sys.Print(*(min(result.seconds for result in results) for results in zip(*rounds, strict=True)))


def peak_memory() -> float:
    """The sum of the ranks' peaks so far, in MB."""
    return COMM_WORLD.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)


def print_memory(solver: str, method: str) -> None:
    assert run(speed.build("p1.5"), options_of(method, solver)).converged
    PETSc.Sys.Print(peak_memory())


def print_growth(solver: str) -> None:
    """The peaks after five steps and after the last, and the number of steps, on a problem that takes many."""
    options, peaks = options_of("kacanov", solver) | {"snes_kacanov_grid_sequence": False}, []
    nonlinear = speed.build("p11").solver(options)
    nonlinear.snes.setMonitor(lambda *_: peaks.append(peak_memory()))
    nonlinear.solve()
    PETSc.Sys.Print(peaks[5], peaks[-1], len(peaks) - 1)


TASKS = {"times": print_times, "memory": print_memory, "growth": print_growth}


def child(ranks: int, *task: str) -> list[float]:
    command = ["mpiexec", "-n", str(ranks), sys.executable, "-m", "benchmarks.timings.ranks", "--child", *task]
    output = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True, env=child_environment()).stdout
    return [float(word) for word in output.splitlines()[0].split()]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--child", nargs="+", help=argparse.SUPPRESS)
    parser.add_argument("--only", choices=("times", "memory"))
    arguments = parse(parser)
    if task := arguments.child:
        return TASKS[task[0]](*task[1:])
    if arguments.only != "memory":
        compare_times()
    if arguments.only != "times":
        compare_memory()


def compare_times() -> None:
    for solver in ("mg", "gamg"):
        for method, one, two in zip(METHODS, child(1, "times", solver), child(2, "times", solver), strict=True):
            print(f"Speed-up, {solver}, {method}: {one:.1f} s over {two:.1f} s, {one / two:.2f}", flush=True)


def compare_memory() -> None:
    for solver in ("mg", "gamg", "lu"):
        for ranks in (1, 2):
            (ours,), (newton,) = (child(ranks, "memory", solver, method) for method in METHODS)
            print(f"Peak memory, {solver} on {ranks}: {ours:.0f} MB over {newton:.0f} MB, {ours / newton:.2f}")
    print("Peak memory, p = 11: {:.0f} MB after 5 steps, {:.0f} MB after {:.0f}".format(*child(2, "growth", "mg")))


if __name__ == "__main__":
    main()
