"""Every difference that this package meets between Firedrake 2026.10, 2026.4 and changes that are under way."""

import copy
from collections.abc import Iterable
from importlib import import_module, metadata
from typing import Any

import firedrake
import petsctools.options
from firedrake.mg import interface, ufl_utils
from firedrake.petsc import PETSc

from firedrake_kacanov.backend.compatibility import Feature, require

#: None on 2026.4, whose multigrid therefore keeps Firedrake's own transfers and rediscretised levels.
assemble_prolongation: Any = getattr(interface, "assemble_prolongation_aij", None)
#: None on 2026.4, which refines locally only through Netgen.
refine: Any = getattr(ufl_utils, "refine", None)
adapt: Any = refine and import_module("firedrake.adapt")
_CALLBACKS = ("pre_jacobian_callback", "post_jacobian_callback", "pre_function_callback", "post_function_callback")


def reconstructed(context: Any, problem: firedrake.NonlinearVariationalProblem) -> Any:
    """A solver context for ``problem`` with the callbacks of ``context``, which 2026.4 would drop."""
    return context.reconstruct(problem=problem, **{name: getattr(context, f"_{name}") for name in _CALLBACKS})


def without_relatives(problem: firedrake.NonlinearVariationalProblem) -> firedrake.NonlinearVariationalProblem:
    """A shallow copy that Firedrake will coarsen afresh. 2026.4 takes even None for a kept coarse problem."""
    problem = copy.copy(problem)
    for name in ("_coarse", "_fine"):
        vars(problem).pop(name, None)
    return problem


def forget_command_line_options(names: Iterable[str]) -> None:
    """On 2026.4 an option on the command line displaces a solver's own value even after PETSc's copy is deleted."""
    if hasattr(petsctools.options, "_commandline_options"):
        petsctools.options._commandline_options -= frozenset(names)


def options_manager(solver: firedrake.NonlinearVariationalSolver) -> petsctools.OptionsManager:
    """A released Firedrake's solver is its own manager. A later one is to hold it."""
    require(Feature.FORWARDED_OPTIONS)
    return getattr(solver, "options_manager", solver)


def lifts_boundary_values(context: Any) -> bool:
    """Whether the residual has rows for the Dirichlet values. A later Firedrake's has them unless it is restricted."""
    return not getattr(context, "pre_apply_bcs", context._problem.restrict)


def objective_of(problem: firedrake.NonlinearVariationalProblem) -> Any:
    """None on 2026.4, which has no such argument."""
    return getattr(problem, "E", None)


def set_reason(snes: PETSc.SNES, reason: int) -> None:
    """Under ``snes_error_if_not_converged``, 2026.4's PETSc refuses to set any reason but a success."""
    raises = snes.getErrorIfNotConverged()
    snes.setErrorIfNotConverged(False)
    snes.setConvergedReason(reason)
    snes.setErrorIfNotConverged(raises)


def require_refinement() -> None:
    if refine is None:
        raise NotImplementedError(
            f"solve_adaptively needs Firedrake 2026.10's mesh refinement, and this is {metadata.version('firedrake')}. "
            "Upgrade Firedrake, or refine with your own mesh generator.")
    require(Feature.REFINEMENT)
    require(Feature.OTHER_MESHES)
