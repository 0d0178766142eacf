"""What each mechanism of the default saves on the scorecard.

    python -m benchmarks.scorecard.ablation [--sample] [--without NAME]

Each row switches off one mechanism or a group of them. Its ratios are to the counts with all of them on, on the
problems that are solved both ways.
"""

from statistics import geometric_mean

import numpy as np

from benchmarks.peers import parse
from benchmarks.scorecard.mechanisms import GROUPS, SWITCHES
from benchmarks.scorecard.pool import run_all
from benchmarks.scorecard.selection import parser_for, selected
from benchmarks.scorecard.table import Result
from benchmarks.scorecard.worker import Job


def report(label: str, pairs: dict[str, tuple[Result, Result]]) -> None:
    """Each pair is a problem's result with the mechanism and without it."""
    right = [(on, off) for on, off in pairs.values() if on.outcome.is_solved and off.outcome.is_solved]
    steps, *others = np.transpose([np.maximum(off.counts, 1) / np.maximum(on.counts, 1) for on, off in right])
    lost = [name for name, (on, off) in pairs.items() if off.outcome.is_worse_than(on.outcome)]
    won = [name for name, (on, off) in pairs.items() if on.outcome.is_worse_than(off.outcome)]
    figures = [geometric_mean(steps), min(steps), max(steps), *map(geometric_mean, others)]
    print(f"| {label} |", " | ".join(f"{figure:.2f}" for figure in figures),
          f"| {len(lost)} | {len(won)} | {'; '.join(lost[:3])} |", flush=True)


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("--without", nargs="+", choices=SWITCHES, default=list(SWITCHES), metavar="NAME")
    arguments = parse(parser)
    jobs = [Job(name, without=switch, fresh=arguments.fresh) for name in selected(arguments)
            for switch in [None, *arguments.without]]
    results = run_all(jobs, arguments.processes)
    usual = {job.problem: result for job, result in results.items() if job.without is None}
    print("| Switched off | Steps: mean | Best | Worst | Residuals | Linear iterations | Factorisations | Lost | Won "
          "| Lost, for example |")
    for switch in arguments.without:
        report(f"All of: {switch}" if switch in GROUPS else switch,
               {job.problem: (usual[job.problem], result) for job, result in results.items() if job.without == switch})


if __name__ == "__main__":
    main()
