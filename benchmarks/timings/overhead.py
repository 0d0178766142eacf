"""What small, warm, first and repeated solves cost beside Newton's: python -m benchmarks.timings.overhead"""

import argparse
import cProfile
import pstats
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from itertools import product

import firedrake as fd
import firedrake.adjoint as adjoint
import irksome
import numpy as np
from firedrake import dx, grad, inner
from firedrake.petsc import PETSc
from scipy.optimize import minimize

from benchmarks.peers import BOUNDED_PEER, child_environment, parse, run
from benchmarks.problems import fluids, glaciers, gradient_laws, heat_transfer
from benchmarks.problems.evolution import Advance
from benchmarks.problems.problem import Problem
from benchmarks.problems.spaces import square_with_nodes, unknown
from benchmarks.timings import speed
from benchmarks.timings.bounds import timed

OURS, NEWTON, BT = {"snes_type": "kacanov"}, {"snes_linesearch_type": "none"}, {"snes_linesearch_type": "bt"}
LOOPS = {"scalar": heat_transfer.heat_loop, "linear": heat_transfer.linear_heat_loop, "mixed": fluids.camassa_holm_loop,
         "DG": heat_transfer.discontinuous_heat_loop}


def in_a_new_process(problem: str, options: dict, cache: str) -> float:
    """The seconds that a solve takes with the kernels that are in this folder."""
    code = ("from benchmarks import peers; from benchmarks.problems import glaciers, gradient_laws; "
            f"print(peers.run({problem}, {options!r}).seconds)")
    caches = dict.fromkeys(("PYOP2_CACHE_DIR", "FIREDRAKE_TSFC_KERNEL_CACHE_DIR", "XDG_CACHE_HOME"), cache)
    return float(subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True,
                                env=child_environment() | caches).stdout.split()[0])


def first_solves() -> None:
    """A script's only solve: with empty kernel caches, and again with its kernels on disk."""
    def times(problem: str, options: dict) -> tuple[float, float]:
        with tempfile.TemporaryDirectory() as cache:
            return in_a_new_process(problem, options, cache), in_a_new_process(problem, options, cache)

    for name in "mu2", "p1.5", "carreau", "ice":
        problem = "glaciers.slab()" if name == "ice" else f"gradient_laws.benchmark({name!r})"
        for label, ours, newton in zip(("First", "Second"), times(problem, OURS), times(problem, BT), strict=True):
            print(f"{label} run, {name}: {ours:.2f} s against {newton:.2f} s, ratio {ours / newton:.2f}", flush=True)


def reductions() -> None:
    """Count the vector reductions that PETSc logs, and those that this package makes through mpi4py."""
    if fd.COMM_WORLD.size == 1:
        return print("One rank skips the reductions. Count them under mpiexec -n 2, with --only reductions.")
    PETSc.Log.begin()
    taylor = OURS | {"snes_kacanov_damping": "taylor"}
    for name, options in {"kacanov": OURS, "taylor": taylor, "newton": NEWTON}.items():
        def logged() -> int:
            events = ("VecNorm", "VecDot", "VecMDot", "VecTDot", "VecReduceComm")
            return sum(PETSc.Log.Event(event).getPerfInfo()["count"] for event in events)

        before, profile = logged(), cProfile.Profile()
        # With a direct solve, which has no vector reductions, and no kept factors.
        result = profile.runcall(run, gradient_laws.benchmark("p1.5"), options | {"snes_lag_preconditioner": 1})
        own = sum(row[0] for (path, _, function), row in pstats.Stats(profile).stats.items()
                  if path.endswith("core/vectors.py") and function == "_reduce")
        PETSc.Sys.Print(f"Vector reductions a step, {name}: {(logged() - before + own) / result.iterations:.1f}")


def python_share() -> float:
    """The time in our own frames and in NumPy, less the frames that only wait for PETSc's solvers."""
    problem, options = speed.build("p1.5"), OURS | speed.linear_options("p1.5", "gamg")
    run(problem, options | {"snes_max_it": 2})
    profile = cProfile.Profile()
    seconds = profile.runcall(run, problem, options).seconds
    own = sum(row[2] for (path, _, name), row in pstats.Stats(profile).stats.items()
              if ("firedrake_kacanov/" in path and name != "run") or "numpy" in path + name)
    return own / seconds


def allen_cahn_by_irksome(unknowns: int, options: dict) -> Advance:
    """Irksome's two-stage Radau method for Allen and Cahn's equation."""
    V = fd.FunctionSpace(square_with_nodes(unknowns / 2), "CG", 1)
    u, v, (x, y) = fd.Function(V), fd.TestFunction(V), fd.SpatialCoordinate(V.mesh())
    u.interpolate(0.8 * fd.cos(np.pi * x) * fd.cos(2 * np.pi * y))
    F = (irksome.Dt(u) * v + 0.01 * inner(grad(u), grad(v)) + (u**3 - u) * v) * dx
    stepper = irksome.TimeStepper(F, irksome.RadauIIA(2), fd.Constant(0), fd.Constant(0.02), u,
                                  solver_parameters=options)

    def advance() -> PETSc.SNES:
        stepper.advance()
        return stepper.solver.snes

    return advance


def step_ratio(stepper: Callable[[dict], Advance], unknowns: int) -> float:
    """The two take their steps in turns, so that both see the same machine. The first five compile."""
    def seconds(advance: Advance) -> float:
        start = time.perf_counter()
        advance()
        return time.perf_counter() - start

    steppers = stepper(OURS), stepper(NEWTON)
    times = [list(map(seconds, steppers)) for _ in range(5 + min(60, max(4, 200_000 // unknowns)))]
    ours, newton = np.sum(times[5:], axis=0)
    return ours / newton


def time_loops(is_remade: bool) -> None:
    def plain(loop: Callable, unknowns: int, options: dict) -> Advance:
        return loop(unknowns).stepper(options, is_remade)

    kinds = {name: partial(plain, loop) for name, loop in LOOPS.items()}
    sizes = (100, 1000, 10_000) if is_remade else (100, 1000, 10_000, 100_000)
    print("| New solvers |" if is_remade else "| One solver |", " | ".join(map(str, sizes)), "|")
    for name, kind in (kinds if is_remade else kinds | {"Irksome": allen_cahn_by_irksome}).items():
        print(f"| {name} |", " | ".join(f"{step_ratio(partial(kind, size), size):.2f}" for size in sizes), "|",
              flush=True)


def bounds() -> None:
    peer = BOUNDED_PEER | {"snes_linesearch_type": "bt", "snes_linesearch_order": 1, "snes_stol": 0}
    for roughness, (name, options) in product((100, 300), {"kacanov": OURS, "vinewtonrsls": peer}.items()):
        case, options = glaciers.ice_cap(roughness), options | {"snes_rtol": 1e-6}
        seconds, snes = min((timed(case, options) for _ in range(3)), key=lambda pair: pair[0])
        print(f"Ice cap with bumps of {roughness} m, {name}: {seconds:.2f} s, {snes.its} steps, "
              f"{snes.getLinearSolveIterations()} linear iterations")


def inversion() -> None:
    """Twenty L-BFGS iterations for the friction under a glacier that follows Glen's law."""
    def solution(friction: fd.Function, options: dict) -> fd.Function:
        u, t = unknown(mesh, 2)
        v = fd.TestFunction(u.function_space())
        drag = 5 * fd.exp(friction) * (u * u + 1e-8) ** (-1 / 3) * u
        F = ((t + 1e-8) ** (-1 / 3) * inner(grad(u), grad(v)) + (drag - 6) * v) * dx(degree=4)
        Problem(F, u, [fd.DirichletBC(u.function_space(), 0, (3, 4))], None).solver(options).solve()
        return u

    def invert(options: dict) -> tuple[float, float]:
        def misfit_and_gradient(values: np.ndarray) -> tuple[float, np.ndarray]:
            return reduced(fd.Function(Q, val=values.copy())), reduced.derivative().dat.data_ro.copy()

        with adjoint.set_working_tape():
            adjoint.continue_annotation()
            q = fd.Function(Q)
            misfit = ((solution(q, options) - seen) ** 2 / scale + 1e-6 * inner(grad(q), grad(q))) * dx
            reduced = adjoint.ReducedFunctional(fd.assemble(misfit), adjoint.Control(q))
            adjoint.pause_annotation()
            misfit_and_gradient(zero := np.zeros(Q.dim()))
            start = time.perf_counter()
            least = minimize(misfit_and_gradient, zero, jac=True, method="L-BFGS-B",
                             options={"maxiter": 20, "gtol": 0, "ftol": 0}).fun
            return time.perf_counter() - start, least

    Q = fd.FunctionSpace(mesh := fd.UnitSquareMesh(48, 48), "CG", 1)
    x, y = fd.SpatialCoordinate(mesh)
    seen = solution(fd.Function(Q).interpolate(1.5 * fd.sin(2 * np.pi * x) * fd.sin(np.pi * y)), OURS)
    scale = fd.Constant(fd.assemble(seen**2 * dx))
    (ours, reached), (newton, wanted) = invert(OURS), invert(BT)
    print(f"Inversion: {ours:.1f} s against {newton:.1f} s, ratio {ours / newton:.2f}; "
          f"misfit {reached:.3g} against {wanted:.3g}")


def capped_failure() -> None:
    """A solve past the fold of Bratu's problem, as in a loop that shortens its step after each failure."""
    u, _ = unknown(fd.UnitSquareMesh(32, 32))
    problem = gradient_laws.diffusion(u, 1, lambda v: 10 * fd.exp(u) * v)
    ours, newton = (min(run(problem, options | {"snes_max_it": 12}).seconds for _ in range(5))
                    for options in (OURS | {"snes_kacanov_report": False}, BT))
    print(f"Failure within 12 steps: {ours:.2f} s against {newton:.2f} s, ratio {ours / newton:.2f}")


PARTS: dict[str, Callable[[], None]] = {
    "loops": partial(time_loops, False), "remade": partial(time_loops, True), "first": first_solves, "bounds": bounds,
    "inversion": inversion, "failure": capped_failure,
    "python": lambda: print(f"Our Python in p = 1.5 with GAMG: {python_share():.1%}"), "reductions": reductions,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    for name in parse(parser).only:
        PARTS[name]()


if __name__ == "__main__":
    main()
