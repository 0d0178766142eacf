"""Wall time against the fastest stock Newton.

    python -m benchmarks.timings.speed [--only NAME ...] [--solvers lu gamg mg]

The peer's line search and linear tolerance are tuned for each problem and linear solver on a
coarser mesh. Its best settings and the same with ksp_rtol 1e-3, or under LU three line searches, then run at
full size beside this solver, with kernels compiled, to a relative residual of 1e-8. A time includes making the solver.
Under multigrid it also times that Newton with this solver's nesting, and one linear solve.
"""

import argparse
import gc
import math
import time
from itertools import product
from statistics import geometric_mean

import firedrake as fd
from firedrake.mg.utils import get_level

from benchmarks.peers import LINE_SEARCHES, Run, parse, run
from benchmarks.problems import gradient_laws
from benchmarks.problems.problem import Problem
from firedrake_kacanov import option_sets
from firedrake_kacanov.meshes.nested import NESTING

NAMES = (*gradient_laws.PROBLEMS, "p1.5_3d")
TOLERANCES = ({"ksp_rtol": 1e-2}, {"ksp_rtol": 1e-3}, {"ksp_rtol": 1e-5}, {"snes_ksp_ew": None})
SAME_RESIDUAL = {"snes_stol": 0.0, "ksp_max_it": 1000}


def build(name: str, coarser_by: int = 0) -> Problem:
    """263k unknowns in 2D, 58k for a cavity and 275k in 3D, on a hierarchy."""
    if name == "p1.5_3d":
        return pose(name, fd.MeshHierarchy(fd.UnitCubeMesh(8, 8, 8), 3 - coarser_by)[-1])
    cells, levels = (10, 3) if name in gradient_laws.STOKES else (16, 5)
    return pose(name, fd.MeshHierarchy(fd.UnitSquareMesh(cells, cells), levels - coarser_by)[-1])


def pose(name: str, mesh) -> Problem:
    return gradient_laws.PROBLEMS[name.removesuffix("_3d")](mesh)


def linear_options(name: str, solver: str) -> dict:
    if solver == "lu":
        return {}
    if name in gradient_laws.STOKES:
        return {"gamg": option_sets.STOKES_GAMG, "mg": option_sets.STOKES_MULTIGRID}[solver]
    options = {"gamg": option_sets.GAMG, "mg": option_sets.MULTIGRID}[solver]
    return options | {"ksp_type": "gmres"} if name == "conductivity" else options


def rank_peers(problem: Problem, linear: dict, patience: float) -> list[dict]:
    """The Newton settings that converge, fastest first: all line searches, then the best one's tolerances."""
    times: list[tuple[float, dict]] = []

    def attempt(options: dict) -> None:
        deadline = min([patience, *(1.5 * seconds for seconds, _ in times)])
        if (result := run(problem, options | linear | SAME_RESIDUAL, deadline=deadline)).converged:
            times.append((result.seconds, options))
            times.sort(key=lambda item: item[0])

    run(problem, {"snes_max_it": 1, "ksp_max_it": 1} | linear)
    for search in LINE_SEARCHES:
        attempt({"snes_linesearch_type": search} | ({"ksp_rtol": 1e-4} if linear else {}))
    for (_, best), tolerance in product(times[:1] if linear else [], TOLERANCES):
        attempt({"snes_linesearch_type": best["snes_linesearch_type"]} | tolerance)
    return [options for _, options in times]


def nested_newton(name: str, large: Problem, options: dict, deadline: float) -> float:
    """The seconds that Newton takes through the same meshes as this solver, to the same residual."""
    hierarchy, level = get_level(large.u.function_space().mesh().unique())
    stages = [large]
    while stages[0].u.function_space().dim() > NESTING.least_unknowns:
        stages.insert(0, pose(name, hierarchy[level - len(stages)]))
    large.reset()
    for bc in large.bcs:
        bc.apply(large.u)
    target = {"snes_rtol": 0.0, "snes_atol": 1e-8 * fd.assemble(large.F, bcs=large.bcs).dat.norm}
    seconds = 0.0
    for below, stage in zip([None, *stages], stages, strict=False):
        start = time.perf_counter()
        guess = fd.Function(stage.u.function_space()) if below else None
        for coarse, fine in zip(below.u.subfunctions, guess.subfunctions, strict=True) if below else ():
            fd.prolong(coarse, fine)
        seconds += time.perf_counter() - start
        tolerance = target if stage is large else {"snes_rtol": 1e-2}
        result = run(stage, options | tolerance, deadline=deadline, guess=guess)
        seconds += result.seconds if result.converged else math.inf
    return seconds


def compare(name: str, solver: str, small: Problem, large: Problem, repeats: int) -> float | None:
    linear = linear_options(name, solver)
    ours = {"snes_type": "kacanov", "snes_kacanov_choose_linear_solver": False} | linear | SAME_RESIDUAL
    # The small problem is below the size at which nesting starts unasked, and must compile its kernels.
    run(small, ours | {"snes_kacanov_grid_sequence": solver == "mg"})
    peers = rank_peers(small, linear, patience=8 * run(small, ours).seconds)
    # A small problem's time is mostly set-up, which says little of the tolerance or of a line search's cost.
    if peers and linear:
        peers.insert(1, {"snes_linesearch_type": peers[0]["snes_linesearch_type"], "ksp_rtol": 1e-3})
    elif (no_search := {"snes_linesearch_type": "none"}) in peers:
        peers.insert(1, no_search)
    peers = [options for number, options in enumerate(peers) if options not in peers[:number]]
    # One step builds what the mesh keeps for later solvers, such as its transfer operators.
    run(large, {"snes_max_it": 1, "ksp_max_it": 1, "ksp_type": "preonly", "pc_type": "none"} | linear)
    gc.collect()
    result = run(large, ours)
    best: tuple[Run, dict] | None = None
    for tried, options in enumerate(peers[:4]):
        if best and tried >= (2 if linear else 3):
            break
        gc.collect()
        deadline = best[0].seconds if best else 5 * result.seconds
        peer = run(large, options | linear | SAME_RESIDUAL, deadline=deadline)
        if peer.converged and (not best or peer.seconds < best[0].seconds):
            best = peer, options
    for _ in range(repeats - 1 if best else 0):
        result = min(result, run(large, ours), key=lambda r: r.seconds)
        best = min(best[0], run(large, best[1] | linear | SAME_RESIDUAL), key=lambda r: r.seconds), best[1]

    def cell(r: Run) -> str:
        return f"{r.seconds:.1f} s, {r.iterations}/{r.linear_iterations}" if r.converged else "failed"

    ratio = (result.seconds / best[0].seconds if result.converged else math.inf) if best else None
    settings = " ".join("ew" if value is None else str(value) for value in best[1].values()) if best else ""
    row = [name, solver, cell(result), cell(best[0]) if best else "none", settings, f"{ratio:.2f}" if ratio else ""]
    if solver == "mg":
        # F' at the solution, assembled and solved to 1e-8.
        solution = large.u.copy(deepcopy=True)
        once = {"snes_type": "ksponly", "ksp_rtol": 1e-8, "ksp_max_it": 1000} | linear
        unit = min((run(large, once, guess=solution) for _ in range(repeats)), key=lambda r: r.seconds)
        options = (best[1] if best else {"snes_linesearch_type": "bt", "ksp_rtol": 1e-3}) | linear | SAME_RESIDUAL
        nested = nested_newton(name, large, options, 3 * result.seconds)
        for _ in range(repeats - 1 if nested < math.inf else 0):
            nested = min(nested, nested_newton(name, large, options, nested))
        row += [f"{result.seconds / nested:.2f}" if nested < math.inf else "none",
                f"{result.seconds / unit.seconds:.1f}" if unit.converged else "none"]
    print("|", " | ".join(row), "|", flush=True)
    return ratio


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=NAMES, default=NAMES)
    parser.add_argument("--solvers", nargs="+", choices=("lu", "gamg", "mg"), default=("lu", "gamg", "mg"))
    parser.add_argument("--repeats", type=int, default=1, help="keep the best of this many runs, taken in turns")
    arguments = parse(parser)
    ratios: dict[str, list[float]] = {solver: [] for solver in arguments.solvers}
    print("| Problem | Linear solver | Kačanov: time, steps/linear | Newton | Its settings | Ratio | "
          "Over nested Newton | In linear solves |")
    for name in arguments.only:
        small, large = build(name, coarser_by=2), build(name)
        for solver in arguments.solvers:
            # One 3D factorisation at full size takes minutes.
            problem = build(name, coarser_by=1) if (name, solver) == ("p1.5_3d", "lu") else large
            if (ratio := compare(name, solver, small, problem, arguments.repeats)) is not None:
                ratios[solver].append(ratio)
    ratios["all"] = sum(ratios.values(), [])
    for solver, values in ratios.items():
        if values:
            print(f"Geometric mean, {solver}: {geometric_mean(values):.2f} over {len(values)} with a peer")


if __name__ == "__main__":
    main()
