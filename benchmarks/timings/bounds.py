"""The ball's obstacle problem beside PETSc's vinewtonrsls: python -m benchmarks.timings.bounds"""

import argparse
import time
from itertools import product
from operator import itemgetter
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.mg.utils import get_level

from benchmarks.peers import BOUNDED_PEER, parse
from benchmarks.problems import obstacles
from benchmarks.problems.problem import Bounded
from firedrake_kacanov import history, option_sets


def timed(case: Bounded, options: dict) -> tuple[float, Any]:
    """The seconds to make a solver and solve, which are infinite after a failure."""
    problem, bounds = case
    problem.reset()
    start, solver = time.perf_counter(), problem.solver(options)
    try:
        solver.solve(bounds=bounds)
    except (fd.ConvergenceError, fd.PETSc.Error):
        return np.inf, solver.snes
    return time.perf_counter() - start, solver.snes


def nested_by_hand(cases: list[Bounded], options: dict, residual: float) -> float:
    """The seconds for a loop over the meshes of a hierarchy, each from the solution below, to this last residual."""
    start = time.perf_counter()
    for number, (problem, bounds) in enumerate(cases):
        problem.reset()
        if number:
            fd.prolong(cases[number - 1][0].u, problem.u)
        tolerance = {"snes_rtol": 0.0, "snes_atol": residual} if problem is cases[-1][0] else {"snes_rtol": 1e-2}
        problem.solver(options | tolerance).solve(bounds=bounds)
    return time.perf_counter() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--refinements", type=int, default=6, help="of 8 cells a side")
    parser.add_argument("--repeats", type=int, default=1)
    arguments = parse(parser)
    finest = obstacles.ball_mesh(8 * 2**arguments.refinements, arguments.refinements)
    cases = [obstacles.ball(mesh) for mesh in get_level(finest)[0]]
    small, large = obstacles.ball(obstacles.ball_mesh(128, 4)), cases[-1]
    linear = {"lu": {}, "cholesky": {"ksp_type": "preonly", "pc_type": "cholesky"},
              **{f"{name} {rtol}": {"ksp_type": "cg", "pc_type": name, "ksp_rtol": rtol}
                 for name, rtol in product(("gamg", "icc"), (1e-1, 1e-2, 1e-4))}}
    peers = {f"{name}, {search}": BOUNDED_PEER | {"snes_linesearch_type": search} | options
             for (name, options), search in product(linear.items(), ("none", "bt"))}
    ours = {"snes_type": "kacanov"} | option_sets.GRID_SEQUENCING
    for options in (ours, peers["lu, none"]):
        timed(small, options)
    ranked = sorted(peers, key=lambda name: timed(small, peers[name])[0])
    # The best of each preconditioner, as they scale differently.
    best = list({name.split()[0]: name for name in reversed(ranked)}.values())
    for name in sorted(best, key=ranked.index)[:2]:
        rounds = [(timed(large, ours), timed(large, peers[name])) for _ in range(arguments.repeats)]
        (seconds, snes), (peer_seconds, peer) = (min(runs, key=itemgetter(0)) for runs in zip(*rounds, strict=True))
        residual = 1e-8 * history(snes).initial_residual
        nested = min(nested_by_hand(cases[2:], peers[name], residual) for _ in range(arguments.repeats))
        print(f"{seconds:.1f} s and {snes.getIterationNumber()} steps against {peer_seconds:.1f} s and "
              f"{peer.getIterationNumber()} with {name}: {seconds / peer_seconds:.3f}. "
              f"Nested by hand, {nested:.1f} s: {seconds / nested:.2f}", flush=True)


if __name__ == "__main__":
    main()
