"""The launcher's command line, which has to be put in order before PETSc reads it."""

import sys
from dataclasses import dataclass


@dataclass(frozen=True)
class CommandLine:
    """The three parts of ``python -m firedrake_kacanov [PETSc options] script.py [its arguments]``."""

    petsc_options: list[str]
    script: str | None
    script_arguments: list[str]


def split(arguments: list[str]) -> CommandLine:
    # A colon marks a viewer, such as -log_view :log.py:ascii_info_detail.
    position = next((i for i, name in enumerate(arguments) if name.endswith(".py") and ":" not in name), None)
    if position is None:
        return CommandLine(arguments, None, [])
    return CommandLine(arguments[:position], arguments[position], arguments[position + 1 :])


def launcher_arguments() -> list[str] | None:
    """What follows ``python -m firedrake_kacanov``, or None if Python was started another way."""
    count = len(sys.argv) - 1
    started = sys.orig_argv[: len(sys.orig_argv) - count]
    is_launcher = bool(started) and started[-1] in ("firedrake_kacanov", "-mfiredrake_kacanov")
    return sys.orig_argv[len(started) :] if is_launcher else None


def put_script_first() -> None:
    """PETSc would take the script for the value of a flag before it, and ``-log_view`` would overwrite it."""
    arguments = launcher_arguments()
    if arguments and (line := split(arguments)).script:
        sys.argv[1:] = [line.script, *line.script_arguments, *line.petsc_options]
