"""The fold of Bratu's problem, beside a plain pseudo-arclength loop: python -m benchmarks.timings.continuation"""

import argparse
import time
from collections.abc import Callable
from functools import partial

import firedrake as fd
import numpy as np
from firedrake import Constant, dx, exp, grad, inner

from benchmarks.peers import parse
from firedrake_kacanov import continuation

#: Both go from this load up to the fold, and back to it on the upper branch.
START = {2: 4.0, 3: 8.0}
RTOL = 1e-8
#: Keller's block elimination: one factorisation of F' serves the bordered system.
BORDERED = {
    "snes_linesearch_type": "none", "snes_rtol": 0, "snes_stol": RTOL**0.5, "snes_atol": 1e-13, "snes_max_it": 8,
    "mat_type": "nest", "ksp_type": "preonly", "pc_type": "fieldsplit", "pc_fieldsplit_type": "schur",
    "pc_fieldsplit_schur_fact_type": "full",
    "fieldsplit_0": {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"},
    "fieldsplit_1": {"ksp_type": "gmres", "pc_type": "none"},
}
#: The load at the fold, and the number of points.
Trace = tuple[float, int]


def space(dimension: int, unknowns: float) -> fd.FunctionSpace:
    cells = [round(unknowns ** (1 / dimension)) - 1] * dimension
    return fd.FunctionSpace((fd.UnitSquareMesh if dimension == 2 else fd.UnitCubeMesh)(*cells), "CG", 1)


def bratu(u: fd.Function, v: fd.Argument, load: object) -> object:
    return (inner(grad(u), grad(v)) - load * exp(u) * v) * dx(degree=2)


def ours(V: fd.FunctionSpace, start: float, stability: bool) -> Trace:
    u, load = fd.Function(V), Constant(start)
    problem = fd.NonlinearVariationalProblem(bratu(u, fd.TestFunction(V), load), u, fd.DirichletBC(V, 0, "on_boundary"))
    branch = continuation(problem, load, 20, stability=stability, solver_parameters={"snes_rtol": RTOL})
    return branch.special_points[0].parameter, len(branch)


def plain(V: fd.FunctionSpace, start: float, step: float) -> Trace:
    """Secant prediction and a fixed step, in the L2 norm of u. Parabolas through the load then find the fold."""
    Z = V * fd.FunctionSpace(V.mesh(), "R", 0)
    z, guess, tangent = fd.Function(Z), fd.Function(Z), fd.Function(V)
    (u, load), (v, s) = fd.split(z), fd.TestFunctions(Z)
    F = bratu(u, v, load) + tangent * (u - guess[0]) * s * dx
    problem = fd.NonlinearVariationalProblem(F, z, fd.DirichletBC(Z.sub(0), 0, "on_boundary"))
    corrector = fd.NonlinearVariationalSolver(problem, solver_parameters=BORDERED)

    def at_the_start(near: fd.Function) -> fd.Function:
        point, w = near.copy(deepcopy=True), near.sub(0).copy(deepcopy=True)
        fd.solve(bratu(w, fd.TestFunction(V), Constant(start)) == 0, w, fd.DirichletBC(V, 0, "on_boundary"),
                 solver_parameters={"snes_rtol": 0, "snes_stol": RTOL**0.5})
        point.sub(0).assign(w), point.sub(1).assign(start)
        return point

    def between(a: fd.Function, b: fd.Function, fraction: float) -> fd.Function:
        return fd.Function(Z).assign(a + float(fraction) * (b - a))

    def corrected(prediction: fd.Function) -> fd.Function:
        guess.assign(prediction), z.assign(prediction)
        corrector.solve()
        return z.copy(deepcopy=True)

    def load_of(point: fd.Function) -> float:
        return float(point.sub(1))

    # The first secant comes from u = 0, which solves the problem with no load.
    points = [fd.Function(Z), at_the_start(fd.Function(Z))]
    while load_of(points[-1]) >= start:
        tangent.assign(points[-1].sub(0) - points[-2].sub(0))
        points.append(corrected(between(*points[-2:], 1 + step / fd.norm(tangent))))
    high, low = map(load_of, points[-2:])
    at_the_start(between(*points[-2:], (high - start) / (high - low)))

    top = int(np.argmax(list(map(load_of, points))))
    tangent.assign(points[top + 1].sub(0) - points[top - 1].sub(0))
    near = [(fd.assemble(tangent * point.sub(0) * dx), point) for point in points[top - 1:top + 2]]
    while True:
        near = sorted(near, key=lambda pair: -load_of(pair[1]))[:3]
        parabola = np.polynomial.Polynomial.fit([at for at, _ in near], [load_of(point) for _, point in near], 2)
        (peak,), ((a, best), (b, second)) = parabola.deriv().roots(), near[:2]
        if parabola(peak) - load_of(best) < RTOL * load_of(best):
            return parabola(peak), len(points) - 1
        near.append((peak, corrected(between(best, second, (peak - a) / (b - a)))))


def timed(trace: Callable[[fd.FunctionSpace], Trace], V: fd.FunctionSpace) -> tuple[float, float, int]:
    """The seconds, which are infinite after a failure, and the trace."""
    start = time.perf_counter()
    try:
        found = trace(V)
    except fd.ConvergenceError:
        return np.inf, np.nan, 0
    return time.perf_counter() - start, *found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--unknowns", type=float, default=1e5)
    parser.add_argument("--dimensions", type=int, nargs="+", choices=START, default=list(START))
    arguments = parse(parser)
    for dimension in arguments.dimensions:
        start, small = START[dimension], space(dimension, 8000)
        traces = {f"kacanov, stability={wanted}": partial(ours, start=start, stability=wanted)
                  for wanted in (False, True)}
        # The small mesh compiles the kernels, and ranks the peer's steps.
        peers = {f"plain, step {step}": partial(plain, start=start, step=step) for step in (0.05, 0.1, 0.15, 0.2, 0.3)}
        for trace in *traces.values(), peers["plain, step 0.1"]:
            timed(trace, small)
        results = {name: timed(trace, space(dimension, arguments.unknowns)) for name, trace in traces.items()}
        for peer in sorted(peers, key=lambda name: timed(peers[name], small)[0]):
            results[peer] = timed(peers[peer], space(dimension, arguments.unknowns))
            if results[peer][0] < np.inf:
                break
        for name, (seconds, fold, count) in results.items():
            print(f"{dimension}D, {name}: {seconds:.1f} s, {count} points, fold at {fold:.9f}, "
                  f"ratio {seconds / results[peer][0]:.2f}", flush=True)


if __name__ == "__main__":
    main()
