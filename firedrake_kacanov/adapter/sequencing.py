"""A first guess from the next coarser mesh of a hierarchy."""

import copy
from typing import Any

import firedrake
import numpy as np
from firedrake.mg.ufl_utils import coarsen
from firedrake.mg.utils import get_level
from firedrake.petsc import PETSc

from firedrake_kacanov.adapter.preconditioner import options_of
from firedrake_kacanov.adapter.problem import UserProblem


def coarse_guess(snes: PETSc.SNES, user: UserProblem) -> np.ndarray | None:
    """Solve on the mesh below with the same options, and so on all below that; None if that fails.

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

    mapping: dict = {}

    def coarse(item: Any) -> Any:
        return coarsen(item, coarsen, coefficient_mapping=mapping)

    # Firedrake keeps a problem's coarse version, with the data that it had at the time.
    problem = copy.copy(context._problem)
    problem._coarse = None
    options = options_of(snes)
    if level == 1:
        # Multigrid has no level below the coarsest, whose matrix must be assembled.
        options["mat_type"] = options.get("mg_coarse_mat_type", options.get("mat_type", "aij"))
    coarse_problem = coarse(problem)
    for fine, function in mapping.items():
        # Firedrake reads a level from the end of a coarse name, and fails on a field's index after it.
        for part, original in zip((function, *function.subfunctions), (fine, *fine.subfunctions), strict=True):
            part.rename(original.name())
    space = coarse_problem.u_restrict.function_space()
    for part in (space, *space):
        # Multigrid on a finer mesh leaves its own number of levels here.
        part.dm.setRefineLevel(level - 1)
    solver = firedrake.NonlinearVariationalSolver(
        coarse_problem, solver_parameters={name: value for name, value in options.items() if "view" not in name},
        nullspace=coarse(context._nullspace), transpose_nullspace=coarse(context._nullspace_T),
        near_nullspace=coarse(context._near_nullspace),
        appctx={name: coarse(value) for name, value in context.appctx.items() if name != "state"},
    )
    solver.set_transfer_manager(context.transfer_manager)
    solver.snes.incrementTabLevel(1, parent=snes)
    try:
        solution = solver.solve()
    except firedrake.ConvergenceError:
        return None

    guess = firedrake.Function(u.function_space())
    context.transfer_manager.prolong(solution, guess)
    for bc in problem.dirichlet_bcs():
        bc.apply(guess)
    with guess.dat.vec_ro as vector:
        return vector.array_r.copy()
