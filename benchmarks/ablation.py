"""What each heuristic of the default saves: python -m benchmarks.ablation [--problems 120] [--only NAME ...]

Switches one off at a time, over the benchmark set at 32 x 32 and the generated problems that are kept for tuning.
"""

import argparse
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from math import inf
from statistics import geometric_mean
from typing import Any

from benchmarks import families, generated, problems
from benchmarks.peers import SOLVERS, parse, run
from firedrake_kacanov.adapter.operator import secant
from firedrake_kacanov.steps import floor, safeguard, trust
from firedrake_kacanov.strategies import blend, rescue, tangent


def setting(module: Any, name: str, **fields: Any) -> tuple[Any, str, Any]:
    """A mechanism's thresholds with some fields changed."""
    return module, name, replace(getattr(module, name), **fields)


#: Where each heuristic lives, and the value that switches it off.
SWITCHES: dict[str, tuple[Any, str, Any]] = {
    "secant and primal-dual tangent": setting(tangent, "SECANT_NEED", final_contraction=inf),
    "primal-dual tangent": setting(secant, "LAW", softening=-inf),
    "doubt": setting(trust, "TRUST", poor_delta=0.0),
    "floor": setting(floor, "FLOOR", poor_delta=0.0),
    "no second long step": setting(blend, "ZIGZAG", long_delta=inf),
    "restart": setting(rescue, "RESCUE", restarts=0),
    "rescue of a short first step": setting(rescue, "RESCUE", tiny_delta=0.0),
    "residual safeguard": (safeguard.ResidualSafeguard, "limit", lambda self, delta, *_: delta),
}


@contextmanager
def switched_off(owner: Any, name: str, value: Any) -> Iterator[None]:
    usual = getattr(owner, name)
    setattr(owner, name, value)
    try:
        yield
    finally:
        setattr(owner, name, usual)


def steps(cases: list[problems.Problem]) -> list[int | None]:
    runs = (run(problem, SOLVERS["kacanov"][0]) for problem in cases)
    return [max(result.iterations, 1) if result.converged else None for result in runs]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=int, default=120)
    parser.add_argument("--only", nargs="+", choices=SWITCHES, default=list(SWITCHES))
    arguments = parse(parser)
    cases = [problems.benchmark(name, 32) for name in problems.PROBLEMS]
    cases += [kind.generate(2 * n).problem for kind in (generated, families) for n in range(arguments.problems)]
    usual = steps(cases)
    print("| Switched off | Steps, geometric mean | Steps, worst | Problems lost |")
    for name in arguments.only:
        with switched_off(*SWITCHES[name]):
            pairs = [(off, on) for off, on in zip(steps(cases), usual, strict=True) if on]
        ratios = [off / on for off, on in pairs if off]
        print(f"| {name} | {geometric_mean(ratios):.3f} | {max(ratios):.2f} | {len(pairs) - len(ratios)} |", flush=True)


if __name__ == "__main__":
    main()
