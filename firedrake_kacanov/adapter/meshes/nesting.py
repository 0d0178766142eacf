"""A first guess from the next coarser mesh of a hierarchy."""

from dataclasses import dataclass
from typing import Any

import firedrake
import numpy as np
from firedrake.mg.ufl_utils import coarsen
from firedrake.mg.utils import get_level
from firedrake.petsc import PETSc

from firedrake_kacanov.adapter.arrays import array_of, set_array
from firedrake_kacanov.adapter.linear.galerkin import has_prolongation, prolongation
from firedrake_kacanov.adapter.linear.preconditioner import options_of
from firedrake_kacanov.adapter.problem.user import UserProblem
from firedrake_kacanov.adapter.versions import without_relatives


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


NESTING = Nesting()
_DROPPED = ("view", "snes_stol", "snes_max_", "error_if_not_converged", "snes_convergence_test")


def pays_unasked(snes: PETSc.SNES, user: UserProblem) -> bool:
    """Whether a large problem is being solved by a multigrid that can move it to the coarser meshes."""
    context = user.context
    has_hooks = user.has_callbacks or snes.getUpdate() or snes.getRhs()
    if context._x.function_space().dim() < 2 * NESTING.least_unknowns or has_hooks:
        return False
    options = options_of(snes)
    has_multigrid = options.get("pc_type") == "mg" or options.get("fieldsplit_0_pc_type") == "mg"
    is_plain = not (snes.hasNPC() or user.has_equation_bcs or user.lifts_boundary_values or context._problem.restrict)
    return has_multigrid and is_plain and bool(get_level(context._x.function_space().mesh())[1])


def coarse_guess(snes: PETSc.SNES, user: UserProblem, is_asked: bool,
                 bounds: tuple[np.ndarray, np.ndarray] | None) -> np.ndarray | None:
    """Solve loosely on the mesh below, and so on down while the meshes are large; None if that fails.

    PETSc's ``snes_grid_sequence`` cannot do this: it starts from the coarse mesh, and Firedrake
    gives it no problem on the finer levels of an existing hierarchy.
    """
    context = user.context
    u = context._x
    _, level = get_level(u.function_space().mesh())
    if level is None or user.has_callbacks:
        raise ValueError("snes_kacanov_grid_sequence needs a mesh from a MeshHierarchy, and a solver without "
                         "callbacks, which cannot be moved to another mesh. Leave the option out.")
    if level == 0:
        return None

    manager = user.transfer_manager
    least_unknowns = NESTING.least_bounded_unknowns if bounds else NESTING.least_unknowns
    solver = _coarse_solver(snes, context, level - 1, is_asked, least_unknowns)
    # Firedrake has made a manager if there was none, and it would pass for the user's.
    context._transfer_manager = manager
    if manager:
        solver.set_transfer_manager(manager)
    coarse = solver._problem.u_restrict
    coarse_bounds = _injected_bounds(bounds, u, coarse.function_space(), manager) if bounds else None
    try:
        solver.solve(bounds=coarse_bounds)
    except firedrake.ConvergenceError:
        return None
    guess = _prolonged(coarse, u.function_space(), manager)
    for bc in context._problem.dirichlet_bcs():
        bc.apply(guess)
    x = array_of(guess)
    for bound, contact in zip(bounds or (), coarse_bounds or (), strict=True):
        # Between coarse nodes that touch a bound, the fine solution touches it too.
        set_array(contact, array_of(contact) == array_of(coarse))
        touches = np.isclose(array_of(_prolonged(contact, u.function_space(), manager)), 1)
        x = np.where(touches & np.isfinite(bound), bound, x)
    return x


def _injected_bounds(bounds: tuple[np.ndarray, np.ndarray], u: firedrake.Function, space: Any,
                     manager: Any) -> list[firedrake.Function]:
    """The bounds on the coarse mesh. They move as asinh, so that a huge or infinite one cannot spoil its neighbours."""
    with u.dat.vec_ro as x:
        scale = x.norm(PETSc.NormType.INFINITY) or 1.0
    fine, coarse, values = firedrake.Function(u.function_space()), [], np.array(-np.inf)
    for bound in bounds:
        coarse.append(firedrake.Function(space))
        with np.errstate(over="ignore"):
            set_array(fine, np.clip(np.arcsinh(bound / scale), -1e3, 1e3))
            for source, target in zip(fine.subfunctions, coarse[-1].subfunctions, strict=True):
                (manager or firedrake.TransferManager()).inject(source, target)
            values = np.maximum(values, scale * np.sinh(array_of(coarse[-1])))
        set_array(coarse[-1], values)
    return coarse


def _coarse_solver(snes: PETSc.SNES, context: Any, level: int, is_asked: bool,
                   least_unknowns: int) -> firedrake.NonlinearVariationalSolver:
    """A solver for the problem on the mesh at ``level``, with the user's options and a loose tolerance."""
    mapping: dict = {}

    def coarse(item: Any) -> Any:
        return coarsen(item, coarsen, coefficient_mapping=mapping)

    # Firedrake keeps a problem's coarse version, with the data that it had at the time.
    problem = coarse(without_relatives(context._problem))
    for fine, function in mapping.items():
        # Firedrake reads a level from the end of a coarse name, and fails on a field's index after it.
        for part, original in zip((function, *function.subfunctions), (fine, *fine.subfunctions), strict=True):
            part.rename(original.name())
    space = problem.u_restrict.function_space()
    for part in (space, *space):
        # Multigrid on a finer mesh leaves its own number of levels here.
        part.dm.setRefineLevel(level)
    dropped = _DROPPED if is_asked else (*_DROPPED, "monitor", "converged_reason")
    options = {name: value for name, value in options_of(snes).items() if not any(part in name for part in dropped)}
    options |= {"snes_rtol": str(NESTING.coarse_rtol), "snes_atol": "0",
                "snes_kacanov_grid_sequence": str(space.dim() > least_unknowns)}
    if level == 0:
        # Multigrid has no level below the coarsest, whose matrix must be assembled.
        options["mat_type"] = options.get("mg_coarse_mat_type", options.get("mat_type", "aij"))
    solver = firedrake.NonlinearVariationalSolver(
        problem, solver_parameters=options, nullspace=coarse(context._nullspace),
        transpose_nullspace=coarse(context._nullspace_T), near_nullspace=coarse(context._near_nullspace),
        appctx={name: coarse(value) for name, value in context.appctx.items() if name != "state"},
    )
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
