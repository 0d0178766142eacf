"""Coupled systems beside PETSc's solvers: python -m benchmarks.systems [--problems 260] [--first 601]

This solver gets each system in random units, with no options. The peers get it without units, which suits them best.
A run counts as solved only if every field is within 1e-4 of where Newton's method ends under a ramp.
"""

import argparse
from collections import Counter, defaultdict
from statistics import geometric_mean

import numpy as np

from benchmarks import coupled
from benchmarks.peers import LINE_SEARCHES, parse
from benchmarks.robustness import Outcome, outcome

PEERS = ["newton" if name == "none" else name for name in LINE_SEARCHES]


def compare(system: coupled.System) -> dict[str, Outcome] | None:
    if not (truth := system.truth()):
        return None
    return {"kacanov": outcome(system.problem, "kacanov", system.in_units(truth)),
            **{peer: outcome(system.plain, peer, truth, most_steps=60) for peer in PEERS}}


def summarise(label: str, rows: list[dict[str, Outcome]]) -> None:
    def tally(solver: str) -> str:
        verdicts = Counter(row[solver].verdict for row in rows)
        return f"{verdicts['solved']}, {verdicts['wrong']}"

    ours = np.array([row["kacanov"].cost for row in rows])
    best = np.array([min(row[peer].cost for peer in PEERS) for row in rows])
    ratios = ours[np.isfinite(best)] / best[np.isfinite(best)] if np.isfinite(best).any() else [np.nan]
    late = sum(row["kacanov"].cost > 2 * row["newton"].cost + 5 for row in rows)
    print(f"| {label} | {len(rows)} | {tally('kacanov')} | {tally('newton')} | {np.isfinite(best).sum()} | "
          f"{geometric_mean(ratios):.2f} | {max(ratios):.2f} | {late} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=int, default=260)
    parser.add_argument("--first", type=int, default=601, help="seed; the even ones are for tuning")
    arguments = parse(parser)
    families = defaultdict(list)
    for seed in range(arguments.first, arguments.first + 2 * arguments.problems, 2):
        system = coupled.generate(seed)
        if row := compare(system):
            families[system.label].append(row)
        if not row or row["kacanov"].verdict != "solved":
            print(f"Seed {seed}, {system.label}: {row or 'the ramp finds no solution'}", flush=True)
    print("| Family | Problems | Solved, wrong | The same for Newton | Solved by any peer | "
          "Steps over the best peer's: mean | Worst | Over 2n + 5 |")
    for label, rows in families.items():
        summarise(label, rows)
    summarise("All", [row for rows in families.values() for row in rows])


if __name__ == "__main__":
    main()
