"""Time loops, first solves, Python's share and global reductions: python -m benchmarks.overhead"""

import argparse
import cProfile
import pstats
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from itertools import product

import firedrake as fd
import numpy as np
from firedrake import dx, grad, inner
from firedrake.petsc import PETSc

from benchmarks import problems, speed
from benchmarks.peers import child_environment, parse, run
from firedrake_kacanov import laws

OURS, NEWTON = {"snes_type": "kacanov"}, {"snes_linesearch_type": "none"}


def first_solve(name: str, options: dict) -> float:
    """The seconds that a solve takes in a new process with empty kernel caches."""
    problem = "large_problems.ice()" if name == "ice" else f"problems.benchmark({name!r})"
    code = f"from benchmarks import large_problems, peers, problems; print(peers.run({problem}, {options!r}).seconds)"
    with tempfile.TemporaryDirectory() as cache:
        caches = {"PYOP2_CACHE_DIR": cache, "FIREDRAKE_TSFC_KERNEL_CACHE_DIR": cache, "XDG_CACHE_HOME": cache}
        return float(subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True,
                                    env=child_environment() | caches).stdout.split()[0])


def reductions() -> None:
    """Count the vector reductions that PETSc logs, and those that this package makes through mpi4py."""
    PETSc.Log.begin()
    taylor = OURS | {"snes_kacanov_damping": "taylor"}
    for name, options in {"kacanov": OURS, "taylor": taylor, "newton": NEWTON}.items():
        def logged() -> int:
            events = ("VecNorm", "VecDot", "VecMDot", "VecTDot", "VecReduceComm")
            return sum(PETSc.Log.Event(event).getPerfInfo()["count"] for event in events)

        before, profile = logged(), cProfile.Profile()
        # With a direct solve, which has no vector reductions, and no kept factors.
        result = profile.runcall(run, problems.benchmark("p1.5"), options | {"snes_lag_preconditioner": 1})
        own = sum(row[0] for (path, _, function), row in pstats.Stats(profile).stats.items()
                  if path.endswith("core/vectors.py") and function == "_reduce")
        print(f"Vector reductions a step, {name}: {(logged() - before + own) / result.iterations:.1f}")


def python_share() -> float:
    """The time in our own frames and in NumPy, less the frames that only wait for PETSc's solvers."""
    problem, options = speed.build("p1.5"), OURS | speed.linear_options("p1.5", "gamg")
    run(problem, options | {"snes_max_it": 2})
    profile = cProfile.Profile()
    seconds = profile.runcall(run, problem, options).seconds
    own = sum(row[2] for (path, _, name), row in pstats.Stats(profile).stats.items()
              if ("firedrake_kacanov/" in path and name != "run") or "numpy" in path + name)
    return own / seconds


def time_loop(law, options: dict, cells: int, is_remade: bool) -> Iterator[tuple[float, int]]:
    """The seconds and nonlinear iterations of each step of backward Euler."""
    u, t = problems.unknown(fd.UnitSquareMesh(cells, cells))
    old, v, clock = u.copy(deepcopy=True), fd.TestFunction(u.function_space()), fd.Constant(0)
    F = ((u - old) / 0.01 * v + law(u, t) * inner(grad(u), grad(v)) - 20 * fd.sin(5 * clock) * v) * dx
    bcs = fd.DirichletBC(u.function_space(), 0, "on_boundary")

    def make_solver() -> fd.NonlinearVariationalSolver:
        return fd.NonlinearVariationalSolver(fd.NonlinearVariationalProblem(F, u, bcs), solver_parameters=options)

    solver = make_solver()
    for _ in range(6400 // cells):
        start = time.perf_counter()
        clock.assign(float(clock) + 0.01)
        if is_remade:
            solver = make_solver()
        solver.solve()
        old.assign(u)
        yield time.perf_counter() - start, solver.snes.getIterationNumber()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", default=["loop", "first", "python", "reductions"])
    arguments = parse(parser)
    if "loop" in arguments.only:
        heat = {"k = 1 + u^2": lambda u, t: 1 + u * u, "mu1": lambda u, t: laws.mu1(t)}
        for (name, law), case in product(heat.items(), [(32, False), (160, False), (320, False), (32, True)]):
            # In turns, so that both see the same machine. The first steps compile.
            steps = list(zip(time_loop(law, OURS, *case), time_loop(law, NEWTON, *case), strict=True))
            ours, newton = np.mean(steps[5:], axis=0)
            print(f"Time loop, {name}, {case[0]} cells{', new solvers' * case[1]}: "
                  f"{1e3 * ours[0]:.1f} ms and {ours[1]:.1f} steps against "
                  f"{1e3 * newton[0]:.1f} ms and {newton[1]:.1f}, ratio {ours[0] / newton[0]:.2f}")
    if "first" in arguments.only:
        for name in ("mu2", "p1.5", "carreau", "ice"):
            ours, newton = (first_solve(name, options) for options in (OURS, {"snes_linesearch_type": "bt"}))
            print(f"First solve, {name}: {ours:.1f} s against {newton:.1f} s, ratio {ours / newton:.2f}", flush=True)
    if "python" in arguments.only:
        print(f"Our Python in p = 1.5 with GAMG: {python_share():.1%}")
    if "reductions" in arguments.only:
        reductions()


if __name__ == "__main__":
    main()
