"""A sweep of currents in an iron actuator, with empty kernel caches: python -m benchmarks.timings.tables

Each sweep has a process and caches of its own, and its time includes the compiler's. The peer is Firedrake's default.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from typing import Any

import firedrake as fd
import numpy as np
from firedrake import Constant, conditional, dx, grad, inner
from scipy.interpolate import PchipInterpolator

from benchmarks.peers import child_environment, parse
from firedrake_kacanov import laws

STEEL = PchipInterpolator([0, 0.2, 0.4, 0.6, 0.8, 1, 1.2, 1.4, 1.5, 1.6, 1.7, 1.8, 2],
                          [0, 45, 62, 78, 98, 130, 200, 520, 1300, 3300, 6700, 11500, 31000])
VACUUM = 795775.0
CURRENTS = (1, 2, 4, 6, 8, 10, 15, 20, 30, 50, 100, 200, 100, 50, 30, 20, 15, 10)
LAWS = (("formula", 0), ("conditionals", 25), ("table", 25), ("table", 100), ("table", 1000))


def reluctivity(t: Any, kind: str, rows: int) -> Any:
    B = np.linspace(0, 2, rows)
    if kind != "conditionals":
        return laws.bh_curve(t, B, STEEL(B)) if rows else laws.brauer(t)
    density, H = fd.sqrt(t + 1e-12), STEEL(B)
    field = float(H[-1]) + VACUUM * (density - 2)
    for row in reversed(range(rows - 1)):
        line = float(H[row]) + float((H[row + 1] - H[row]) / B[1]) * (density - float(B[row]))
        field = conditional(density < float(B[row + 1]), line, field)
    return field / density


def sweep(kind: str, rows: int, snes_type: str) -> float:
    mesh = fd.RectangleMesh(60, 60, 0.12, 0.12)
    x, y = 1000 * fd.SpatialCoordinate(mesh)
    V, cells = fd.FunctionSpace(mesh, "CG", 1), fd.FunctionSpace(mesh, "DG", 0)

    def box(left: int, right: int, bottom: int, top: int) -> Any:
        return conditional(fd.And(fd.And(x > left, x < right), fd.And(y > bottom, y < top)), 1.0, 0.0)

    iron = fd.Function(cells).interpolate(box(30, 90, 30, 70) - box(42, 78, 42, 70) + box(30, 90, 72, 82))
    turns = fd.Function(cells).interpolate(200 / 448e-6 * (box(46, 74, 44, 60) - box(46, 74, 12, 28)))
    start = time.perf_counter()
    A, v, current = fd.Function(V), fd.TestFunction(V), Constant(0)
    nu = iron * reluctivity(inner(grad(A), grad(A)), kind, rows) + (1 - iron) * VACUUM
    F = (nu * inner(grad(A), grad(v)) - current * turns * v) * dx(degree=1)
    solver = fd.NonlinearVariationalSolver(fd.NonlinearVariationalProblem(F, A, fd.DirichletBC(V, 0, "on_boundary")),
                                           solver_parameters={"snes_type": snes_type})
    for value in CURRENTS:
        current.assign(value)
        solver.solve()
    return time.perf_counter() - start


def in_child(*arguments: Any) -> float:
    with tempfile.TemporaryDirectory() as folder:
        caches = dict.fromkeys(("PYOP2_CACHE_DIR", "FIREDRAKE_TSFC_KERNEL_CACHE_DIR", "XDG_CACHE_HOME"), folder)
        command = [sys.executable, "-m", "benchmarks.timings.tables", "--child", *map(str, arguments)]
        return float(subprocess.check_output(command, text=True, env=child_environment() | caches).split()[0])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--child", nargs=3, help=argparse.SUPPRESS)
    if child := parse(parser).child:
        return print(sweep(child[0], int(child[1]), child[2]))
    print("| Law | Rows | Kačanov | Newton | Ratio |")
    for kind, rows in LAWS:
        ours, newton = (in_child(kind, rows, snes_type) for snes_type in ("kacanov", "newtonls"))
        print(f"| {kind} | {rows or ''} | {ours:.1f} s | {newton:.1f} s | {ours / newton:.2f} |", flush=True)


if __name__ == "__main__":
    main()
