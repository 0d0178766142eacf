"""The search for a steady state beside marching in time: python -m benchmarks.steady [--cells 32]

The peer is backward Euler with one Newton step and LU. It gets the fixed time step, from a ladder of factors of two,
with which it settles soonest on the same state on a mesh of half the size.
"""

import argparse
import math
import time
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import firedrake as fd

from benchmarks.peers import parse
from benchmarks.steady_problems import Evolution, convection

STEADY = {"snes_type": "kacanov", "snes_kacanov_steady_state": True}
WORKSPACE = {"mat_mumps_icntl_14": 200}
CASES = {"1a": (1e4, 1), "1b": (1e5, 1), "1c": (1e6, 1), "2a": (1e4, 1e3)}
# Marching stops once its functional is about as accurate as the search's.
_RTOL = 1e-6


class Run(NamedTuple):
    seconds: float
    steps: int
    functional: float


def search(evolution: Evolution) -> int:
    (solver := evolution.solver(STEADY | WORKSPACE)).solve()
    return solver.snes.getIterationNumber()


def timed(run: Callable[[Evolution], int], evolution: Evolution) -> Run:
    start = time.perf_counter()
    steps = run(evolution)
    return Run(time.perf_counter() - start, steps, fd.assemble(evolution.functional))


def march(evolution: Evolution, dt: float, most_steps: int, wanted: Run) -> Run | None:
    """None unless it settles on the ``wanted`` state."""
    try:
        found = timed(partial(Evolution.march, dt=dt, rtol=_RTOL, most_steps=most_steps, options=WORKSPACE), evolution)
    except fd.ConvergenceError:
        return None
    return found if math.isclose(found.functional, wanted.functional, rel_tol=1e-4) else None


def time_steps(make: Callable[[], Evolution]) -> dict[float, int]:
    """Those that reach the state of the search, with their counts, the quickest first."""
    wanted, counts = timed(search, make()), dict[float, int]()
    for dt in (2.0**-power for power in range(3, 17)):
        if found := march(make(), dt, 2 * min([400, *counts.values()]), wanted):
            counts[dt] = found.steps
        elif counts:
            break
    return dict(sorted(counts.items(), key=lambda item: item[1]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=32)
    cells = parse(parser).cells
    print("| Case | Nu | Search | Marching | Its step | Ratio |")
    for name, parameters in CASES.items():
        candidates = time_steps(partial(convection, *parameters, cells // 2))
        ours = timed(search, convection(*parameters, cells))
        for dt, count in candidates.items():
            if theirs := march(convection(*parameters, cells), dt, 3 * count, ours):
                print(f"| {name} | {ours.functional:.4f} | {ours.seconds:.1f} s, {ours.steps} | "
                      f"{theirs.seconds:.1f} s, {theirs.steps} | {dt:.1e} | {ours.seconds / theirs.seconds:.2f} |",
                      flush=True)
                break
        else:
            print(f"| {name} | {ours.functional:.4f} | {ours.seconds:.1f} s, {ours.steps} | No peer | | |", flush=True)


if __name__ == "__main__":
    main()
