"""Run an unedited script with this solver for its nonlinear solves."""

import os
import runpy
import sys
from collections.abc import Mapping
from typing import Any

from petsc4py import PETSc

from firedrake_kacanov.backend import versions, wrappers
from firedrake_kacanov.command_line import CommandLine
from firedrake_kacanov.snes.refusals import DIFFERENCING_OPTIONS

USAGE = "usage: python -m firedrake_kacanov [PETSc options] script.py [its arguments]"
# The rest, such as -log_view or -myprefix_snes_rtol, mean to PETSc what they always do.
_SOLVER_OPTIONS = ("snes_", "ksp_", "pc_", "mat_type", "pmat_type", "sub_", "mg_", "pmg_", "fieldsplit_", "npc_",
                   "fas_", "assembled_", "aux_")
# One linear step was asked for, or the script's own SNES; neither is ours to replace.
_KEPT_TYPES = ("ksponly", "ksptransposeonly", "python")
# These are left alone unless the command line names this solver.
_BOUNDED_TYPES = ("vinewtonrsls", "vinewtonssls")


def main(line: CommandLine) -> None:
    if line.script is None:
        asked = bool({"-h", "-help", "--help"} & set(line.petsc_options))
        print(USAGE, file=sys.stdout if asked else sys.stderr)
        sys.exit(0 if asked else 2)
    if not os.path.isfile(line.script):
        sys.exit(f"Cannot find the script {line.script}.\n{USAGE}")

    overrides = _take_solver_options(line.petsc_options)
    wrappers.choose_parameters_with(lambda given: _merge(given, overrides))
    sys.argv = [line.script, *line.script_arguments]
    sys.path.insert(0, os.path.dirname(os.path.abspath(line.script)))
    runpy.run_path(line.script, run_name="__main__")


def _take_solver_options(arguments: list[str]) -> dict[str, Any]:
    """Move the unprefixed solver options out of PETSc's database, where they could reach a linear solve."""
    database = PETSc.Options()
    names = [argument[1:] for argument in arguments if argument.startswith("-")]
    if "options_file" in names:
        names = list(database.getAll())
    options = {name: database.getString(name, "") or None
               for name in names if name.startswith(_SOLVER_OPTIONS) and database.hasName(name)}
    for name in options:
        database.delValue(name)
    versions.forget_command_line_options(options)
    return options


def _merge(given: Mapping[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    is_ours = "KacanovSNES" in str(given.get("snes_python_type"))
    kept = _KEPT_TYPES if overrides.get("snes_type") == "kacanov" else _KEPT_TYPES + _BOUNDED_TYPES
    if given.get("snes_type") in kept and not is_ours:
        return dict(given)
    return {**given, **({"snes_type": "kacanov"} if is_ours or _is_plain_newton(given) else {}), **overrides}


def _is_plain_newton(options: Mapping[str, Any]) -> bool:
    """Only such a solver's limits and linear solver are sure to suit this one."""
    differences = any(options.get(name, False) is not False for name in DIFFERENCING_OPTIONS)
    return (options.get("snes_type", "newtonls") in ("newtonls", "newtontr")
            and options.get("snes_npc_side") != "left" and not differences)
