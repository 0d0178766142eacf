"""Iterations beside PETSc's solvers: python -m benchmarks.robustness [--problems 200 220] [--solvers NAME ...]

Runs the benchmark set at 64 x 64 and the held-out half of both generated sets, all with LU, and draws
a performance profile. A run that reports convergence counts as solved only if it is also within
1e-4 of the solution that benchmarks.truth finds.
"""

import argparse
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from statistics import geometric_mean

import numpy as np

from benchmarks import families, generated, problems
from benchmarks.peers import MAX_ITERATIONS, SOLVERS, parse, run
from benchmarks.truth import Truth, reference_solution

_TOLERANCE = 1e-4


@dataclass
class Outcome:
    verdict: str
    iterations: int

    @property
    def cost(self) -> float:
        return max(self.iterations, 1) if self.verdict == "solved" else np.inf


def outcome(problem: problems.Problem, solver: str, truth: Truth | None,
            most_steps: int = MAX_ITERATIONS) -> Outcome:
    options, picard = SOLVERS[solver]
    # This solver runs with no options at all.
    peers_limits = {"snes_max_it": most_steps, "snes_max_funcs": 10 * most_steps}
    limits = {"snes_max_it": 500} if solver == "kacanov" else peers_limits
    result = run(problem, options | limits, picard)
    if not result.converged:
        return Outcome("failed", result.iterations)
    if truth is None:
        return Outcome("unverified", result.iterations)
    return Outcome("solved" if truth.error(problem.u) <= _TOLERANCE else "wrong", result.iterations)


def compare(problem: problems.Problem, solvers: list[str], sources: Counter) -> dict[str, Outcome]:
    truth = reference_solution(problem)
    sources[truth and truth.source] += 1
    return {solver: outcome(problem, solver, truth) for solver in solvers}


def summarise(results: list[dict[str, Outcome]]) -> None:
    for solver in results[0]:
        print(f"{solver:10}", dict(Counter(result[solver].verdict for result in results)))
    best = [min((item.cost for name, item in row.items() if name != "kacanov"), default=np.inf) for row in results]
    ratios = [result["kacanov"].cost / peer for result, peer in zip(results, best, strict=True) if peer < np.inf]
    if finite := [ratio for ratio in ratios if ratio < np.inf]:
        print(f"Against the best peer ({len(finite)} problems): geometric mean {geometric_mean(finite):.2f}, "
              f"worst {max(finite):.2f}", flush=True)


def draw_profile(groups: dict[str, list[dict[str, Outcome]]], path: Path) -> None:
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(1, len(groups), figsize=(11, 4), sharey=True, layout="constrained")
    factors = np.geomspace(1, 32, 400)
    for panel, (title, results) in zip(axes, groups.items(), strict=True):
        costs = np.array([[item.cost for item in result.values()] for result in results])
        best = np.nan_to_num(costs.min(axis=1, keepdims=True), posinf=1)
        for solver, ratios in zip(results[0], (costs / best).T, strict=True):
            style = {"color": "black", "linewidth": 2.5} if solver == "kacanov" else {"linewidth": 1.2}
            panel.plot(factors, 100 * (ratios[:, None] <= factors).mean(axis=0), label=solver, **style)
        panel.set_xscale("log", base=2)
        panel.xaxis.set_major_formatter("{x:g}×")
        panel.set(title=f"{len(results)} {title}", xlabel="Iterations allowed, against the fewest of any solver")
        panel.grid(alpha=0.3)
    axes[0].set(ylabel="Problems solved (%)", ylim=(0, 103))
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right")
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=int, nargs=2, default=[200, 220], help="from generated and from families")
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=list(SOLVERS))
    parser.add_argument("--output", type=Path, default=Path("output"))
    arguments = parse(parser)
    solvers = list(dict.fromkeys(["kacanov", *arguments.solvers]))

    print("| Problem |", " | ".join(solvers), "|")
    named, swept, sources = [], [], Counter()
    for name in problems.PROBLEMS:
        named.append(compare(problems.benchmark(name), solvers, Counter()))
        cells = (f"{item.cost}".replace("inf", "–") for item in named[-1].values())
        print(f"| {name} |", " | ".join(cells), "|", flush=True)
    summarise(named)
    for kind, count in zip((generated, families), arguments.problems, strict=True):
        for seed in range(301, 301 + 2 * count, 2):
            case = kind.generate(seed)
            swept.append(compare(case.problem, solvers, sources))
            if swept[-1]["kacanov"].verdict != "solved":
                print(f"Seed {seed} of {kind.__name__}, {case.label}: {swept[-1]}", flush=True)
    summarise(swept)
    print("Truth from", dict(sources), "; most steps", max(row["kacanov"].iterations for row in swept))
    arguments.output.mkdir(parents=True, exist_ok=True)
    draw_profile({"benchmark problems": named, "generated problems": swept}, arguments.output / "profile.png")


if __name__ == "__main__":
    main()
