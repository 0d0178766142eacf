"""Run the default on the scorecard, and print what differs from the expected table: python -m benchmarks.scorecard

It exits with 1, and writes nothing, if ``gate.py`` objects to the results.
"""

import argparse
import sys
from collections import Counter, defaultdict
from statistics import median_low

from benchmarks.peers import parse
from benchmarks.scorecard import catalogue, table
from benchmarks.scorecard.answers import Sound
from benchmarks.scorecard.entry import Entry
from benchmarks.scorecard.gate import Gate, losses
from benchmarks.scorecard.pool import run_all
from benchmarks.scorecard.selection import parser_for, selected
from benchmarks.scorecard.table import Counts, Outcome, Result, Row
from benchmarks.scorecard.worker import Job

_ROUNDINGS = range(101, 109)


def results_of(jobs: list[Job], processes: int | None) -> dict[str, Result]:
    return {job.problem: result for job, result in run_all(jobs, processes).items()}


def summarise(results: dict[str, Result]) -> None:
    groups = defaultdict(list)
    for name, result in results.items():
        groups[name.split("/")[0]].append(result.outcome)
    groups["All"] = [result.outcome for result in results.values()]
    seen = [outcome for outcome in Outcome if outcome in groups["All"]]
    print("| Group | Problems |", " | ".join(outcome.value.capitalize() for outcome in seen), "|")
    for group, outcomes in groups.items():
        print(f"| {group} | {len(outcomes)} |", " | ".join(str(outcomes.count(outcome)) for outcome in seen), "|")
    winners = Counter(name for result in results.values() for name in result.winner.split())
    print("Solves were ended by:", ", ".join(f"{name} {count}" for name, count in winners.most_common()))


def with_median_counts(results: dict[str, Result], expected: dict[str, Row],
                       processes: int | None) -> dict[str, Result]:
    """Replace the counts that have grown by their medians over several roundings of the mesh.

    A solve with a singular operator depends on the last digit.
    """
    runs = {name: [result] for name, result in results.items()
            if name in expected and result.outcome.is_solved and any(losses(expected[name], result))}
    for job, result in run_all([Job(name, rounding=seed) for name in runs for seed in _ROUNDINGS], processes).items():
        runs[job.problem].append(result)

    def median(first: Result, *others: Result) -> Result:
        solved = [first, *(other for other in others if other.outcome.is_solved)]
        *counts, again = map(median_low, zip(*((*each.counts, each.steps_again) for each in solved), strict=True))
        return first._replace(counts=Counts(*counts), steps_again=again)

    return results | {name: median(*found) for name, found in runs.items()}


def updated(entries: dict[str, Entry], results: dict[str, Result], gate: Gate, processes: int | None) -> dict[str, Row]:
    """A new problem's target is its own limit, or 2n + 5 if full-step Newton solves it in n steps and that is less."""
    rows = dict(gate.expected)
    newton = results_of([Job(name, "newton") for name, entry in entries.items()
                         if name not in rows and isinstance(entry.answer, Sound)], processes)
    for name, result in results.items():
        limits = [entries[name].most_steps, rows[name].target if name in rows else None]
        if name in newton and newton[name].outcome is Outcome.RIGHT:
            limits.append(2 * newton[name].counts.steps + 5)
        rows[name] = Row(gate.recorded(name, result), min(filter(None, limits), default=None))
    return {name: rows[name] for name in gate.catalogue}


def objections_when_cut_short(entries: dict[str, Entry], arguments: argparse.Namespace) -> list[str]:
    """With a low ``snes_max_it`` a sound model may fail, but may do nothing worse than that or than its row."""
    names = [name for name, entry in entries.items() if isinstance(entry.answer, Sound)]
    results = results_of([Job(name, fresh=arguments.fresh, max_it=arguments.cut) for name in names],
                         arguments.processes)
    summarise(results)
    expected = {name: row.result.outcome for name, row in table.read().items()}
    return [f"{name}: could not be posed or judged" for name in names if name not in results] + [
        f"{name}: {result.outcome.value}" for name, result in results.items()
        if result.outcome.is_worse_than(Outcome.FAILED) and result.outcome is not expected.get(name)]


def objections(entries: dict[str, Entry], arguments: argparse.Namespace) -> list[str]:
    expected = table.read()
    gate = Gate(expected, catalogue.entries(), arguments.update, arguments.accept)
    results = results_of([Job(name, fresh=arguments.fresh, rounding=arguments.rounding) for name in entries],
                         arguments.processes)
    summarise(results)
    results = with_median_counts(results, expected, arguments.processes)
    for name, result in results.items():
        if name in expected and (gains := list(losses(Row(result), expected[name].result))):
            print(f"better {name}, from now to before: {', '.join(gains)}")
    print("Over the expected counts, in geometric mean:",
          ", ".join(f"{name} {mean:.3f}" for name, mean in gate.means(results).items()))
    found = gate.objections({name: results.get(name) for name in entries})
    if arguments.update and not found:
        table.write(expected := updated(entries, results, gate, arguments.processes))
    short = Counter(Row(results[name], row.target).shortfall for name, row in expected.items() if name in results)
    print(f"Shortfalls: {short['outcome']} in outcome, {short['steps']} in steps, "
          f"{short['again']} in steps from the solution.")
    return found


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("--update", action="store_true", help="write these results to the table, unless any is worse")
    parser.add_argument("--accept", nargs="+", default=(), metavar="ROW",
                        help="names or shell patterns of the rows that may be worse, or removed")
    parser.add_argument("--cut", type=int, help="end each solve after this many steps, and allow no false finding")
    parser.add_argument("--rounding", type=int, default=0, help="the seed of a change in each mesh's last digit")
    arguments = parse(parser)
    if arguments.update and (arguments.fresh or arguments.rounding or arguments.cut is not None):
        parser.error("The table holds the plain run: use --update without --fresh, --rounding or --cut.")
    found = (objections if arguments.cut is None else objections_when_cut_short)(selected(arguments), arguments)
    for objection in found:
        print("WORSE ", objection)
    if found and arguments.update:
        print("The table is unchanged. Name each row whose loss is meant with --accept.")
    print(f"Objections: {len(found)}.")
    sys.exit(bool(found))


if __name__ == "__main__":
    main()
