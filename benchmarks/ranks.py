"""The speed-up from one rank to two, beside Newton's: python -m benchmarks.ranks

Solves p = 1.5 with a million unknowns. It starts mpiexec itself.
"""

import argparse
import subprocess
import sys

from firedrake.petsc import PETSc

from benchmarks import speed
from benchmarks.peers import child_environment, parse, run

METHODS = {"kacanov": {"snes_type": "kacanov"}, "newton": {"snes_linesearch_type": "basic", "ksp_rtol": 1e-3}}
SOLVERS = ("gamg", "mg")


def print_times() -> None:
    problem = speed.build("p1.5", coarser_by=-1)
    for solver in SOLVERS:
        for method in METHODS.values():
            options = method | speed.linear_options("p1.5", solver) | speed.SAME_RESIDUAL
            # Two steps compile the kernels, and build what the mesh keeps.
            run(problem, options | {"snes_max_it": 2})
            result = run(problem, options)
            PETSc.Sys.Print(result.seconds if result.converged else "nan")


def times_on(ranks: int) -> list[float]:
    command = ["mpiexec", "-n", str(ranks), sys.executable, "-m", "benchmarks.ranks", "--child"]
    output = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True, env=child_environment()).stdout
    return [float(word) for word in output.split()[:len(SOLVERS) * len(METHODS)]]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--child", action="store_true", help=argparse.SUPPRESS)
    if parse(parser).child:
        return print_times()
    labels = [f"{solver} | {method}" for solver in SOLVERS for method in METHODS]
    for label, one, two in zip(labels, times_on(1), times_on(2), strict=True):
        print(f"| {label} | {one:.1f} s | {two:.1f} s | {one / two:.2f} |")


if __name__ == "__main__":
    main()
