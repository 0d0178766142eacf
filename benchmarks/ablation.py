"""What each heuristic of the default saves: python -m benchmarks.ablation [--problems 120] [--only NAME ...]

Switches one off at a time, over the benchmark set at 32 x 32 and the generated problems that are kept for tuning. A
system counts as lost if it ends at another root, too.
"""

import argparse
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from math import inf
from statistics import geometric_mean
from typing import Any

from benchmarks import coupled, families, generated, problems
from benchmarks.peers import SOLVERS, parse, run
from benchmarks.robustness import outcome
from benchmarks.truth import Truth
from firedrake_kacanov.adapter.operator import secant
from firedrake_kacanov.adapter.problem.domain import Domain
from firedrake_kacanov.adapter.units import Units
from firedrake_kacanov.convergence import progress
from firedrake_kacanov.search import concentrations, lines
from firedrake_kacanov.snes import plan
from firedrake_kacanov.steps import floor, safeguard, trust
from firedrake_kacanov.strategies import blend, chain, order, rescue, tangent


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
    "weights of the equations": (Units, "measure", lambda *_: None),
    "flow first": (plan, "default_order", lambda *known: order.default_order(*known[:-1], lambda: False)),
    "watchdog": setting(chain, "TURNS", watchdog_patience=0, wandering_patience=0),
    "moving fronts": setting(progress, "PROGRESS", hovering=0.0),
    "poles": (Domain, "nears_a_pole", lambda *_: False),
    "positive concentrations": setting(concentrations, "DEPLETION", negligible=inf),
    "tamed exponents": setting(lines, "SAFETY", exponent_change=inf),
}


@contextmanager
def switched_off(owner: Any, name: str, value: Any) -> Iterator[None]:
    usual = getattr(owner, name)
    setattr(owner, name, value)
    try:
        yield
    finally:
        setattr(owner, name, usual)


def steps(problem: problems.Problem, truth: Truth | None) -> float:
    """Infinite if the problem is not solved."""
    if truth:
        return outcome(problem, "kacanov", truth).cost
    result = run(problem, SOLVERS["kacanov"][0])
    return max(result.iterations, 1) if result.converged else inf


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=int, default=120)
    parser.add_argument("--only", nargs="+", choices=SWITCHES, default=list(SWITCHES))
    arguments = parse(parser)
    plain = [problems.benchmark(name, 32) for name in problems.PROBLEMS]
    plain += [kind.generate(2 * n).problem for kind in (generated, families) for n in range(arguments.problems)]
    systems = (coupled.generate(2 * n) for n in range(arguments.problems))
    cases: list[tuple[problems.Problem, Truth | None]] = [(problem, None) for problem in plain]
    cases += [(system.problem, system.in_units(truth)) for system in systems if (truth := system.truth())]
    usual = [steps(*case) for case in cases]
    print("| Switched off | Steps, geometric mean | Steps, worst | Problems lost |")
    for name in arguments.only:
        with switched_off(*SWITCHES[name]):
            ratios = [steps(*case) / on for case, on in zip(cases, usual, strict=True) if on < inf]
        kept = [ratio for ratio in ratios if ratio < inf]
        print(f"| {name} | {geometric_mean(kept):.3f} | {max(kept):.2f} | {len(ratios) - len(kept)} |", flush=True)


if __name__ == "__main__":
    main()
