"""Nothing but snes_type, beside Newton with bt and Firedrake's LU.

    python -m benchmarks.timings.choice [--only NAME ...] [--growth]

Each solve has a process and a mesh of its own, and its kernels are in the disk cache. A time includes making the
solver. The tuned Newton gets the linear solver that was chosen, with the line search and tolerance that are fastest on
a mesh of half the size. With --growth there is no peer, and each problem is solved again at ten times the size.
"""

import argparse
import ast
import json
import re
import subprocess
import sys
from pathlib import Path
from statistics import geometric_mean
from typing import NamedTuple

from benchmarks.peers import child_environment, parse, run
from benchmarks.timings import large
from benchmarks.timings.speed import rank_peers
from firedrake_kacanov.history import Record

OURS, NEWTON = {"snes_type": "kacanov"}, {"snes_linesearch_type": "bt"}


class Result(NamedTuple):
    seconds: float
    steps: int
    linear_iterations: int
    megabytes: float
    unknowns: int
    #: The norm of the first field, by which answers are compared.
    answer: float


def measure(name: str, factor: float, options: dict) -> Result:
    build = large.PROBLEMS[name]
    run(build(0.2), options | {"snes_max_it": 2})
    result = run(problem := build(factor), options)
    # getrusage would give the parent's peak if that is higher.
    peak = int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])
    return Result(result.seconds if result.converged else float("inf"), result.iterations, result.linear_iterations,
                  peak / 1024, problem.u.function_space().dim(), problem.u.subfunctions[0].dat.norm)


def in_child(name: str, options: dict, factor: float = 1.0) -> Result:
    task = json.dumps([name, factor, options]).encode().hex()
    command = [sys.executable, "-m", "benchmarks.timings.choice", "--child", task]
    output = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True, env=child_environment()).stdout
    return Result(*json.loads(output.splitlines()[0]))


def chosen_options(name: str) -> dict:
    """This also compiles the kernels."""
    (solver := large.PROBLEMS[name](1.0).solver(OURS)).solve()
    return ast.literal_eval((re.findall(r"\{.*\}", Record.of(solver.snes).choices[0]) or ["{}"])[0])


def tuned_newton(name: str, linear: dict) -> float:
    peers = rank_peers(large.PROBLEMS[name](0.5), linear, patience=10)
    return min((in_child(name, options | linear).seconds for options in peers[:2]), default=float("inf"))


def compare(name: str, repeats: int) -> tuple[float, float]:
    linear = chosen_options(name)
    rounds = [(in_child(name, OURS), in_child(name, NEWTON)) for _ in range(repeats)]
    ours, newton = map(min, zip(*rounds, strict=True))
    is_multigrid = linear.get("ksp_type", "preonly") != "preonly"
    over_tuned = ours.seconds / tuned_newton(name, linear) if is_multigrid else float("nan")
    row = [name, f"{ours.unknowns / 1e3:.0f}k", "multigrid" if is_multigrid else linear.get("pc_type", "lu"),
           f"{ours.seconds:.1f} s, {ours.steps}, {ours.linear_iterations}",
           f"{newton.seconds:.1f} s, {newton.steps}", f"{ours.seconds / newton.seconds:.2f}", f"{over_tuned:.2f}",
           f"{ours.megabytes / newton.megabytes:.2f}", f"{abs(ours.answer / newton.answer - 1):.0e}"]
    print("|", " | ".join(row), "|", flush=True)
    return ours.seconds / newton.seconds, over_tuned


def growth(name: str) -> None:
    dimension = large.PROBLEMS[name](0.2).u.function_space()[0].mesh().geometric_dimension
    small, larger = (in_child(name, OURS, factor) for factor in (1.0, 10 ** (1 / dimension)))
    ratios = (getattr(larger, field) / getattr(small, field)
              for field in ("unknowns", "linear_iterations", "seconds", "megabytes"))
    print(f"| {name} |", " | ".join(f"{ratio:.2f}" for ratio in ratios), "|", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=large.PROBLEMS, default=list(large.PROBLEMS))
    parser.add_argument("--repeats", type=int, default=1, help="keep the best of this many runs, taken in turns")
    parser.add_argument("--growth", action="store_true")
    parser.add_argument("--child", help=argparse.SUPPRESS)
    arguments = parse(parser)
    if arguments.child:
        # In hexadecimal, which PETSc does not take for options of its own.
        return print(json.dumps(measure(*json.loads(bytes.fromhex(arguments.child)))))
    if arguments.growth:
        print("| Problem | Unknowns | Linear iterations | Time | Memory |")
        for name in arguments.only:
            growth(name)
        return None
    print("| Problem | Unknowns | Chosen | Kačanov | Newton | Ratio | Over tuned Newton | Memory | Gap |")
    ratios = {name: compare(name, arguments.repeats) for name in arguments.only}
    for title, group in ("main", large.MAIN), ("coupled", large.COUPLED), ("applied", large.APPLICATIONS):
        if rows := [ratios[name] for name in group if name in ratios]:
            means = (geometric_mean(column) for column in zip(*rows, strict=True))
            print("Geometric means of the {} problems: {:.3f}, and {:.2f} over tuned Newton".format(title, *means))


if __name__ == "__main__":
    main()
