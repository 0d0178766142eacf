"""The arguments by which a command chooses among the scorecard's problems."""

import argparse
import re

from benchmarks.scorecard import catalogue
from benchmarks.scorecard.entry import Entry


def parser_for(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--match", default="", help="a regular expression to find in the problems' names")
    parser.add_argument("--sample", action="store_true", help="only the named problems and CI's generated ones")
    parser.add_argument("--fresh", type=int, default=0, help="the number of another draw of the generated problems")
    parser.add_argument("--processes", type=int, help="one for each core, unless given")
    return parser


def selected(arguments: argparse.Namespace) -> dict[str, Entry]:
    entries = {name: entry for name, entry in catalogue.entries(arguments.fresh).items()
               if re.search(arguments.match, name) and (entry.is_sampled or not arguments.sample)}
    if not entries:
        raise SystemExit(f"No problem's name matches {arguments.match!r}.")
    return entries
