"""Adaptive against uniform refinement on the paper's L-shape: python -m benchmarks.timings.adaptive"""

import argparse
import sys
import time
from pathlib import Path
from typing import Any

import firedrake as fd
from firedrake import dx, grad, inner

from benchmarks.peers import parse
from firedrake_kacanov import laws, option_sets, solve_adaptively

sys.path.append(str(Path(__file__).parents[2] / "examples"))
from l_shape import l_shape  # noqa: E402

UNIFORM_SOLVERS = {"LU": {"snes_kacanov_choose_linear_solver": False}, "GAMG": option_sets.GAMG,
                   "multigrid": option_sets.MULTIGRID}


def loaded(mesh: Any) -> fd.NonlinearVariationalProblem:
    """-div(mu1 grad u) = 4, with quadratic elements."""
    V = fd.FunctionSpace(mesh, "CG", 2)
    u, v = fd.Function(V), fd.TestFunction(V)
    F = (laws.mu1(inner(grad(u), grad(u))) * inner(grad(u), grad(v)) - 4 * v) * dx(degree=4)
    return fd.NonlinearVariationalProblem(F, u, fd.DirichletBC(V, 0, "on_boundary"))


def energy(u: fd.Function) -> float:
    t = inner(grad(u), grad(u))
    return fd.assemble((fd.ln(1 + t) / 2 + t / 4 - 4 * u) * dx(degree=4))


def uniform(solver: str, refinements: int) -> fd.Function:
    """Only geometric multigrid pays for a hierarchy."""
    mesh = fd.MeshHierarchy(l_shape(4), refinements)[-1] if solver == "multigrid" else l_shape(4 * 2**refinements)
    problem = loaded(mesh)
    options = {"snes_type": "kacanov", "snes_kacanov_grid_sequence": solver == "multigrid"} | UNIFORM_SOLVERS[solver]
    fd.NonlinearVariationalSolver(problem, solver_parameters=options).solve()
    return problem.u


def adaptive(max_unknowns: int) -> fd.Function:
    return solve_adaptively(loaded(l_shape(4)), max_unknowns=max_unknowns).solution


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--sizes", type=int, nargs="+", default=[6_000, 24_000, 96_000])
    arguments = parse(parser)
    # These compile the kernels.
    for solver in UNIFORM_SOLVERS:
        uniform(solver, 1)
    adaptive(2_000)
    cases = [(f"uniform, {solver}", uniform, (solver, 5)) for solver in UNIFORM_SOLVERS]
    for name, solve, given in cases + [("adaptive", adaptive, (size,)) for size in arguments.sizes]:
        times = []
        for _ in range(arguments.repeats):
            start, u = time.perf_counter(), solve(*given)
            times.append(time.perf_counter() - start)
        print(f"| {name} | {u.function_space().dim():,} | {energy(u):.7f} | {min(times):.1f} s |", flush=True)


if __name__ == "__main__":
    main()
