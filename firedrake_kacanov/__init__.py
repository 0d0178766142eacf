"""Heid and Wihler's modified Kačanov iteration for Firedrake: ``"snes_type": "kacanov"``."""

from firedrake_kacanov import command_line
from firedrake_kacanov.backend import compatibility

# Both come before the imports that start PETSc, or fail with a less helpful message.
command_line.put_script_first()
compatibility.check()

# ruff: noqa: E402
from firedrake_kacanov import laws, option_sets
from firedrake_kacanov.backend.schur import ViscosityMassPC
from firedrake_kacanov.branches.branch import Branch, ContinuationError, SpecialPoint
from firedrake_kacanov.branches.interface import Stability, continuation, stability
from firedrake_kacanov.comparison import Run, compare
from firedrake_kacanov.diagnosis.finding import Finding
from firedrake_kacanov.forms.assembly import linearize
from firedrake_kacanov.history import History, history
from firedrake_kacanov.linear.split import BlockMultigridPC
from firedrake_kacanov.linearization.error import LinearizationError
from firedrake_kacanov.linearization.marker import frozen
from firedrake_kacanov.meshes.adaptive import solve_adaptively
from firedrake_kacanov.meshes.estimator import estimate_error
from firedrake_kacanov.meshes.result import AdaptiveResult
from firedrake_kacanov.monotonicity import LawBounds, NotMonotoneWarning, law_bounds
from firedrake_kacanov.plotting import plot_branches, plot_estimates, plot_history, plot_law
from firedrake_kacanov.snes import registration
from firedrake_kacanov.snes.plan import UncheckedRootWarning
from firedrake_kacanov.snes.solver import KacanovSNES
from firedrake_kacanov.troubleshooting import Diagnosis, diagnose

__all__ = [
    "AdaptiveResult", "BlockMultigridPC", "Branch", "ContinuationError", "Diagnosis", "Finding", "History",
    "KacanovSNES", "LawBounds", "LinearizationError", "NotMonotoneWarning", "Run", "SpecialPoint", "Stability",
    "UncheckedRootWarning", "ViscosityMassPC", "compare", "continuation", "diagnose", "estimate_error", "frozen",
    "history", "law_bounds", "laws", "linearize", "option_sets", "plot_branches", "plot_estimates", "plot_history",
    "plot_law", "solve_adaptively", "stability",
]

registration.register()
