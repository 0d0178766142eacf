"""The scorecard's problems beside PETSc's solvers.

    python -m benchmarks.scorecard.comparison [--match REGEX] [--solvers NAME ...]

Prints the outcomes in each group and the benchmark set's steps, and draws a performance profile.
"""

from collections import Counter, defaultdict
from pathlib import Path
from statistics import geometric_mean

import numpy as np

from benchmarks.peers import SOLVERS, parse
from benchmarks.scorecard.pool import run_all
from benchmarks.scorecard.selection import parser_for, selected
from benchmarks.scorecard.table import Outcome, Result
from benchmarks.scorecard.worker import Job

#: One problem's result with each solver.
Results = dict[str, Result]


def summarise(group: str, rows: list[Results]) -> None:
    print(f"\n| {group} |", " | ".join(rows[0]), "|")
    tallies = [Counter(row[solver].outcome for row in rows) for solver in rows[0]]
    for outcome in Outcome:
        print(f"| {outcome.value} |", " | ".join(str(tally[outcome]) for tally in tallies), "|")
    best = [min((result.cost for name, result in row.items() if name != "kacanov"), default=np.inf) for row in rows]
    ratios = [row["kacanov"].cost / peer for row, peer in zip(rows, best, strict=True) if peer < np.inf]
    if finite := [ratio for ratio in ratios if ratio < np.inf]:
        print(f"Steps over the best peer's, on {len(finite)} problems: {geometric_mean(finite):.2f} in geometric mean, "
              f"{max(finite):.2f} at worst")


def draw_profile(groups: dict[str, list[Results]], path: Path) -> None:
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
    parser = parser_for(__doc__)
    parser.set_defaults(match="^(benchmark|random)/")
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=list(SOLVERS))
    parser.add_argument("--output", type=Path, default=Path("output"))
    arguments = parse(parser)
    solvers = dict.fromkeys(["kacanov", *arguments.solvers])
    entries = selected(arguments)
    jobs = [Job(name, solver, fresh=arguments.fresh) for name, entry in entries.items() for solver in solvers
            if entry.has_frozen_form or not SOLVERS[solver][1]]
    rows, groups = defaultdict(dict), defaultdict(list)
    for job, result in run_all(jobs, arguments.processes).items():
        rows[job.problem][job.solver] = result
    for name, row in rows.items():
        group, problem = name.split("/")
        if group == "random":
            group = "generated" if entries[name].has_frozen_form else "generated systems"
        groups[group].append(row)
        if group == "benchmark":
            print(f"| {problem} |", " | ".join(f"{result.cost}".replace("inf", "–") for result in row.values()), "|")
    for group, members in groups.items():
        summarise(group, members)
    if {"benchmark", "generated"} <= set(groups):
        arguments.output.mkdir(parents=True, exist_ok=True)
        draw_profile({f"{name} problems": groups[name] for name in ("benchmark", "generated")},
                     arguments.output / "profile.png")


if __name__ == "__main__":
    main()
