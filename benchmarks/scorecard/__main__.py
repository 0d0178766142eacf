"""Run the default on the scorecard, and print what differs from the expected table: python -m benchmarks.scorecard

It exits with 1 if an outcome is worse, or a count has grown by more than rounding explains. A solve with a singular
operator depends on the last digit, so a count must also have grown under each of several other roundings.
"""

import sys
from collections import Counter, defaultdict
from statistics import geometric_mean

from benchmarks.peers import parse
from benchmarks.scorecard import catalogue, table
from benchmarks.scorecard.answers import Sound
from benchmarks.scorecard.catalogue import Entry
from benchmarks.scorecard.pool import run_all
from benchmarks.scorecard.selection import parser_for, selected
from benchmarks.scorecard.table import Counts, Outcome, Result, Row
from benchmarks.scorecard.worker import Job

_ROUNDINGS = range(101, 117)


def summarise(results: dict[str, Result]) -> None:
    groups = defaultdict(list)
    for name, result in results.items():
        groups[name.split("/")[0]].append(result.outcome)
    print("| Group | Problems |", " | ".join(outcome.value.capitalize() for outcome in Outcome), "|")
    for group, outcomes in {**groups, "All": [result.outcome for result in results.values()]}.items():
        print(f"| {group} | {len(outcomes)} |", " | ".join(str(Counter(outcomes)[kind]) for kind in Outcome), "|")


def explained_by_rounding(results: dict[str, Result], expected: dict[str, Row], processes: int | None) -> set[str]:
    """The problems that are still right, and whose counts have grown under this rounding but not under some other."""
    left = grown = {name for name, result in results.items() if name in expected and result.outcome is Outcome.RIGHT
                    and any(table.losses(expected[name].result, result))}
    for seed in _ROUNDINGS:
        again = run_all((Job(name, rounding=seed) for name in sorted(left)), processes) if left else {}
        left = left - {job.problem for job, result in again.items()
                       if not any(table.losses(expected[job.problem].result, result))}
    return grown - left


def compare(results: dict[str, Result], expected: dict[str, Row], explained: set[str]) -> int:
    """Print the changes, and return the number of problems that have got worse. A new one is expected to be right."""
    worse, pairs = 0, []
    for name, result in results.items():
        if name not in expected:
            if result.outcome is not Outcome.RIGHT:
                print(f"WORSE  {name}: {result.outcome.value}, and not in the table")
                worse += 1
            continue
        before = expected[name].result
        worse += (is_worse := name not in explained and any(table.losses(before, result)))
        if change := table.describe_change(before, result):
            print(f"{'WORSE ' if is_worse else 'varies' if name in explained else 'better'} {name}: {change}")
        if before.outcome is result.outcome is Outcome.RIGHT:
            pairs.append([max(new, 1) / max(old, 1) for old, new in zip(before.counts, result.counts, strict=True)])
    if pairs:
        means = (f"{name.replace('_', ' ')} {geometric_mean(ratios):.3f}"
                 for name, ratios in zip(Counts._fields, zip(*pairs, strict=True), strict=True))
        print("Over the expected counts, in geometric mean:", ", ".join(means))
    return worse


def updated(entries: dict[str, Entry], results: dict[str, Result], expected: dict[str, Row],
            processes: int | None) -> dict[str, Row]:
    """A new problem's target is its own limit, or 2n + 5 if full-step Newton solves it in n steps and that is less."""
    new = [name for name, entry in entries.items() if name not in expected and isinstance(entry.answer, Sound)]
    newton = {job.problem: result for job, result in run_all((Job(name, "newton") for name in new), processes).items()}
    rows = dict(expected)
    for name, result in results.items():
        limits = [entries[name].most_steps, expected[name].target if name in expected else None]
        if name in newton and newton[name].outcome is Outcome.RIGHT:
            limits.append(2 * newton[name].counts.steps + 5)
        rows[name] = Row(result, min(filter(None, limits), default=None))
    return {name: rows[name] for name in catalogue.entries() if name in rows}


def findings_when_cut_short(entries: dict[str, Entry], limit: int, fresh: int, processes: int | None) -> int:
    """Print and count the sound models that get a finding, or a wrong answer, when ``snes_max_it`` is ``limit``."""
    jobs = [Job(name, fresh=fresh, max_it=limit) for name, entry in entries.items() if isinstance(entry.answer, Sound)]
    results = {job.problem: result for job, result in run_all(jobs, processes).items()}
    summarise(results)
    wrong = [name for name, result in results.items() if result.outcome.is_worse_than(Outcome.FAILED)]
    for name in wrong:
        print(f"WORSE  {name}: {results[name].outcome.value}")
    return len(wrong) + len(jobs) - len(results)


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("--update", action="store_true", help="write these results to the expected table")
    parser.add_argument("--cut", type=int, help="end each solve after this many steps, and allow no false finding")
    parser.add_argument("--rounding", type=int, default=0, help="the seed of a change in each mesh's last digit")
    arguments = parse(parser)
    entries, expected = selected(arguments), table.read()
    if arguments.cut is not None:
        sys.exit(bool(findings_when_cut_short(entries, arguments.cut, arguments.fresh, arguments.processes)))
    jobs = (Job(name, fresh=arguments.fresh, rounding=arguments.rounding) for name in entries)
    results = {job.problem: result for job, result in run_all(jobs, arguments.processes).items()}
    summarise(results)
    explained = explained_by_rounding(results, expected, arguments.processes)
    worse = compare(results, expected, explained) + len(entries) - len(results)
    if arguments.update:
        table.write(expected := updated(entries, results, expected, arguments.processes))
    short = Counter(Row(results[name], row.target).shortfall for name, row in expected.items() if name in results)
    print(f"Shortfalls: {short['outcome']} in outcome, {short['steps']} in steps. Worse than expected: {worse}.")
    sys.exit(bool(worse) and not arguments.update)


if __name__ == "__main__":
    main()
