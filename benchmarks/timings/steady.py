"""The search for a steady state beside marching in time: python -m benchmarks.timings.steady [--cells 32]

The peer is backward Euler with one Newton step and LU. It gets the longest fixed time step, from a ladder of factors
of two, with which it settles on the same state both on a mesh of half the size and on the full one.
"""

import argparse
import math
import time
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import firedrake as fd

from benchmarks.peers import parse
from benchmarks.problems.buoyancy import convection
from benchmarks.problems.evolution import Evolution

STEADY = {"snes_type": "kacanov", "snes_kacanov_steady_state": True}
# More workspace, and null pivots for the pressure's constant.
MUMPS = {"mat_mumps_icntl_14": 200, "mat_mumps_icntl_24": 1}
CASES = {"1a": (1e4, 1), "1b": (1e5, 1), "1c": (1e6, 1), "2a": (1e4, 1e3)}
TIME_STEPS = [2.0**-power for power in range(3, 18)]
# Marching stops once its functional is about as accurate as the search's, or the temperature has blown up.
MARCHING = {"rtol": 1e-6, "most_steps": 600, "most_change": 1.0}


class Run(NamedTuple):
    seconds: float
    steps: int
    functional: float

    def __str__(self) -> str:
        return f"{self.seconds:.1f} s, {self.steps}"


def timed(run: Callable[[Evolution], int], evolution: Evolution) -> Run:
    start = time.perf_counter()
    steps = run(evolution)
    return Run(time.perf_counter() - start, steps, fd.assemble(evolution.functional))


def search(evolution: Evolution) -> int:
    (solver := evolution.solver(STEADY | MUMPS)).solve()
    return solver.snes.getIterationNumber()


def march(evolution: Evolution, dt: float, wanted: Run) -> Run | None:
    """None unless it settles on the ``wanted`` state."""
    try:
        found = timed(partial(Evolution.march, dt=dt, options=MUMPS, **MARCHING), evolution)
    except fd.ConvergenceError:
        return None
    return found if math.isclose(found.functional, wanted.functional, rel_tol=1e-4) else None


def compare(make: Callable[[int], Evolution], cells: int) -> str:
    coarse, ours = timed(search, make(cells // 2)), timed(search, make(cells))
    for dt in TIME_STEPS:
        if march(make(cells // 2), dt, coarse) and (theirs := march(make(cells), dt, ours)):
            return f"{ours.functional:.4f} | {ours} | {theirs} | {dt:.1e} | {ours.seconds / theirs.seconds:.2f}"
    return f"{ours.functional:.4f} | {ours} | Over {MARCHING['most_steps']} steps | |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=32)
    cells = parse(parser).cells
    print("| Case | Nu | Search | Marching | Its step | Ratio |")
    for name, parameters in CASES.items():
        print(f"| {name} | {compare(partial(convection, *parameters), cells)} |", flush=True)


if __name__ == "__main__":
    main()
