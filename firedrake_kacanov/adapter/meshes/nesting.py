"""A first guess from the next coarser mesh of a hierarchy."""

from dataclasses import dataclass
from typing import Any

import firedrake
import numpy as np
from firedrake.mg.utils import get_level
from firedrake.petsc import PETSc

from firedrake_kacanov.adapter.arrays import array_of, set_array
from firedrake_kacanov.adapter.database import options_of, solver_with
from firedrake_kacanov.adapter.linear.galerkin import has_prolongation, prolongation
from firedrake_kacanov.adapter.meshes.bounds import bound_functions, make_feasible
from firedrake_kacanov.adapter.meshes.carrier import Carrier
from firedrake_kacanov.adapter.meshes.levels import options_on_level
from firedrake_kacanov.adapter.meshes.posing import Posed
from firedrake_kacanov.adapter.problem.user import UserProblem
from firedrake_kacanov.adapter.snes.calls import is_given


@dataclass(frozen=True)
class Nesting:
    """How far down nested iteration goes, and how well it solves there."""

    #: Below this many unknowns, making a solver for a coarser mesh costs more than the steps that it saves.
    least_unknowns: int = 20_000
    #: Under bounds each linear solve moves the edge of the contact set by about a cell, so smaller meshes pay too.
    least_bounded_unknowns: int = 2_000
    #: A coarse solution differs from the fine one by the discretisation error, however well it is solved.
    coarse_rtol: float = 1e-2
    #: A first step that leaves more of the residual than this shows that a warm guess was not close.
    poor_contraction: float = 0.4
    #: A coarse solve that was not asked for is given up after this many steps.
    most_steps: int = 60


NESTING = Nesting()
_DROPPED = ("view", "snes_stol", "snes_max_", "error_if_not_converged", "snes_convergence_test")
_MONITORS = ("monitor", "converged_reason")
_FLAGS = ("", "none", "true", "1")


def pays_unasked(snes: PETSc.SNES, user: UserProblem, has_chosen_multigrid: bool) -> bool:
    """Whether a large problem is being solved by a multigrid that can move it to the coarser meshes."""
    context = user.context
    has_hooks = user.has_callbacks or snes.getUpdate() or snes.getRhs()
    if context._x.function_space().dim() < 2 * NESTING.least_unknowns or has_hooks:
        return False
    options = options_of(snes)
    has_multigrid = has_chosen_multigrid or "mg" in (options.get("pc_type"), options.get("fieldsplit_0_pc_type"))
    is_plain = not (snes.hasNPC() or user.has_equation_bcs or user.lifts_boundary_values or context._problem.restrict)
    return has_multigrid and is_plain and bool(get_level(context._x.function_space().mesh())[1])


def coarse_guess(snes: PETSc.SNES, user: UserProblem, is_asked: bool,
                 limits: tuple[np.ndarray, np.ndarray] | None) -> np.ndarray | None:
    """Solve loosely on the mesh below, and so on down while the meshes are large; None on the coarsest.

    PETSc's ``snes_grid_sequence`` cannot do this: it starts from the coarse mesh, and Firedrake
    gives it no problem on the finer levels of an existing hierarchy.
    """
    context, manager = user.context, user.transfer_manager
    space = context._x.function_space()
    _, level = get_level(space.mesh())
    if level is None or user.has_callbacks:
        raise ValueError("snes_kacanov_grid_sequence needs a mesh from a MeshHierarchy, and a solver without "
                         "callbacks, which cannot be moved to another mesh. Leave the option out.")
    if level == 0:
        return None

    arguments = {"nullspace": context._nullspace, "transpose_nullspace": context._nullspace_T,
                 "near_nullspace": context._near_nullspace, "appctx": dict(context.appctx)}
    given = limits and (_function(space, limits[0]), _function(space, limits[1]))
    # With the same coarse Functions as last time, the coarse form needs no new analysis.
    carrier = Carrier(context._x, _mesh_below, manager, getattr(context._x, "kacanov_coarse_functions", None))
    context._x.kacanov_coarse_functions = carrier.functions
    coarse = Posed(context._problem, arguments, given).moved_by(carrier)
    bounds = coarse.bounds and bound_functions(coarse.bounds, coarse.u.function_space())
    if bounds:
        make_feasible(bounds, coarse.problem)
    solver = _coarse_solver(snes, coarse, level - 1, is_asked)
    if manager:
        solver.set_transfer_manager(manager)
    solver.solve(bounds=bounds)
    guess = _prolonged(coarse.u, space, manager)
    for bc in context._problem.dirichlet_bcs():
        bc.apply(guess)
    x = array_of(guess)
    for limit, contact in zip(limits or (), bounds or (), strict=True):
        # Between coarse nodes that touch a bound, the fine solution touches it too.
        set_array(contact, array_of(contact) == array_of(coarse.u))
        touches = np.isclose(array_of(_prolonged(contact, space, manager)), 1)
        x = np.where(touches & np.isfinite(limit) & user.fields.free, limit, x)
    return x


def _mesh_below(mesh: firedrake.MeshGeometry) -> firedrake.MeshGeometry:
    hierarchy, level = get_level(mesh)
    return hierarchy[level - 1] if level else mesh


def _function(space: Any, entries: np.ndarray) -> firedrake.Function:
    set_array(function := firedrake.Function(space), entries)
    return function


def _coarse_solver(snes: PETSc.SNES, coarse: Posed, level: int, is_asked: bool) -> firedrake.NonlinearVariationalSolver:
    """With the user's options and a loose tolerance. It prints only if asked for, and never to the user's files."""
    space = coarse.u.function_space()
    for part in (space, *space):
        # Multigrid on a finer mesh leaves its own number of levels here.
        part.dm.setRefineLevel(level)
    options = {name: value for name, value in options_of(snes).items()
               if is_given(snes, name) and not any(part in name for part in _DROPPED)
               and (not any(part in name for part in _MONITORS) or (is_asked and str(value).lower() in _FLAGS))}
    least_unknowns = NESTING.least_bounded_unknowns if coarse.bounds else NESTING.least_unknowns
    options |= {"snes_rtol": str(NESTING.coarse_rtol), "snes_atol": "0",
                "snes_kacanov_grid_sequence": str(space.dim() > least_unknowns)}
    if not is_asked:
        options["snes_max_it"] = str(NESTING.most_steps)
    solver = solver_with(options_on_level(options, level), coarse.problem, coarse.arguments)
    solver.snes.incrementTabLevel(1, parent=snes)
    return solver


def _prolonged(coarse: firedrake.Function, space: Any, manager: Any) -> firedrake.Function:
    fine = firedrake.Function(space)
    for source, target in zip(coarse.subfunctions, fine.subfunctions, strict=True):
        if manager or not has_prolongation(target.function_space()):
            (manager or firedrake.TransferManager()).prolong(source, target)
        else:
            with source.dat.vec_ro as x, target.dat.vec_wo as y:
                prolongation(target.function_space()).mult(x, y)
    return fine
