"""The search for a steady state beside marching in time: python -m benchmarks.steady [--cells 32]

The peer is backward Euler with one Newton step and LU. It gets the fixed time step, from a ladder of factors of two,
with which it settles soonest on the same state on a mesh of half the size.
"""

import argparse
import math
import time
from collections.abc import Callable
from functools import partial

import firedrake as fd

from benchmarks.peers import parse
from benchmarks.steady_problems import Evolution, convection

STEADY = {"snes_type": "kacanov", "snes_kacanov_steady_state": True}
WORKSPACE = {"mat_mumps_icntl_14": 200}
CASES = {"1a": (1e4, 1), "1b": (1e5, 1), "1c": (1e6, 1), "2a": (1e4, 1e3)}
# Marching stops once its functional is about as accurate as the search's.
_RTOL = 1e-6


def search(evolution: Evolution) -> int:
    (solver := evolution.solver(STEADY | WORKSPACE)).solve()
    return solver.snes.getIterationNumber()


def march(evolution: Evolution, dt: float, most_steps: int = 2000) -> int:
    return evolution.march(dt, _RTOL, most_steps, WORKSPACE)


def timed(run: Callable[[Evolution], int], evolution: Evolution) -> tuple[float, int, float]:
    start = time.perf_counter()
    steps = run(evolution)
    return time.perf_counter() - start, steps, fd.assemble(evolution.functional)


def time_steps(make: Callable[[], Evolution]) -> list[float]:
    """Those that reach the state of the search, the quickest first."""
    right, counts = timed(search, make())[2], dict[float, int]()
    for dt in (2.0**-power for power in range(3, 17)):
        try:
            _, steps, found = timed(partial(march, dt=dt, most_steps=min([400, *counts.values()]) * 2), make())
        except fd.ConvergenceError:
            if counts:
                break
            continue
        if math.isclose(found, right, rel_tol=1e-4):
            counts[dt] = steps
    return sorted(counts, key=counts.__getitem__)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=32)
    cells = parse(parser).cells
    print("| Case | Nu | Search | Marching | Its step | Ratio |")
    for name, parameters in CASES.items():
        candidates = time_steps(partial(convection, *parameters, cells // 2))
        ours, steps, nusselt = timed(search, convection(*parameters, cells))
        for dt in candidates:
            theirs, count, found = timed(partial(march, dt=dt), convection(*parameters, cells))
            if math.isclose(found, nusselt, rel_tol=1e-4):
                print(f"| {name} | {nusselt:.4f} | {ours:.1f} s, {steps} | {theirs:.1f} s, {count} | {dt:.1e} | "
                      f"{ours / theirs:.2f} |", flush=True)
                break


if __name__ == "__main__":
    main()
