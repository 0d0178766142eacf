"""Nested iteration (Hackbusch, Multi-Grid Methods and Applications, 5.1).

    u <- P u_coarse,

where u_coarse solves the problem on the next coarser mesh, and P prolongs it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import firedrake
import numpy as np
from firedrake import ConvergenceError
from firedrake.mg.utils import get_level
from firedrake.petsc import PETSc

from firedrake_kacanov.backend.calls import is_given
from firedrake_kacanov.backend.compatibility import Feature, is_available
from firedrake_kacanov.backend.galerkin import has_prolongation, prolongation
from firedrake_kacanov.backend.settings import options_of, solver_with
from firedrake_kacanov.backend.transfer import MeshTransfer, present_node_positions
from firedrake_kacanov.backend.user import UserProblem
from firedrake_kacanov.core.failure import Failure
from firedrake_kacanov.core.iterates import Guess, Move, Point, Steps, advance
from firedrake_kacanov.core.log import Log
from firedrake_kacanov.core.residual import Residual
from firedrake_kacanov.forms.assembly import array_of, set_array
from firedrake_kacanov.forms.uniqueness import Uniqueness
from firedrake_kacanov.meshes.bounds import bound_functions, make_feasible
from firedrake_kacanov.meshes.posing import MismatchError, Posed, options_on_level

_MONITORS = ("monitor", "converged_reason")
_FLAGS = ("", "none", "true", "1")


@dataclass(frozen=True, eq=False)
class CoarseMesh:
    """The problem on the mesh below, which the user has asked for or else is thought to pay."""

    snes: PETSc.SNES
    problem: UserProblem
    residual: Residual
    is_asked: bool
    uniqueness: Uniqueness | None

    def solution(self, point: Point) -> Point | str:
        """The coarse solution from ``point``, prolonged to this mesh, or why there is none to jump to."""
        self.problem.set_state(point.x)
        box, dot = self.residual.box, self.residual.vectors.dot
        try:
            with present_node_positions(next(iter(self.problem.u.function_space().mesh()))):
                x = coarse_guess(self.snes, self.problem, self.is_asked, box.limits if box else None)
        except ConvergenceError:
            return "the solve on the coarser mesh failed"
        except Exception as error:
            if self.is_asked and not isinstance(error, MismatchError):
                raise
            return f"the coarser mesh could not be used: {error}"
        if x is None:
            return "there is no coarser mesh"
        if not (end := self.residual.at(x)).is_finite:
            return "F is not finite at the coarser mesh's solution"
        if self.is_asked:
            return end
        goal = np.where(self.problem.fields.multiplier, point.x, end.x)
        if not (self.uniqueness and self.uniqueness.holds_around(point.x, goal)):
            return "F is not monotone on the way to the coarser mesh's solution, which may be another root"
        # By the trapezoidal rule, the jump lowers a convex energy if the slope along it has fallen.
        slopes = [abs(dot(side.unprojected, end.x - point.x)) for side in (point, end)]
        return end if slopes[1] < slopes[0] else "the coarser mesh's solution is no better"


def nested(guess: Guess, strategy: Callable[[Guess], Steps], coarse: CoarseMesh, log: Log) -> Steps:
    """``strategy``'s steps, after a jump to the coarse solution. A warm guess first gets a step of its own."""
    point, steps = guess.point, strategy(guess)
    if guess.is_warm and not coarse.is_asked:
        if isinstance(move := advance(steps, point), Failure):
            return move
        point = yield move
    if coarse.is_asked or point.norm >= NESTING.poor_contraction * guess.point.norm:
        if isinstance(end := coarse.solution(point), str):
            log.note("guess", f"kept, as {end}")
        else:
            log.note("guess", "replaced by the solution on the coarser mesh")
            end = yield _jump(point, end, coarse.residual)
            fault = yield from strategy(Guess(end, is_warm=True))
            if coarse.is_asked:
                return fault
            log.note("guess", f"taken again, as the steps from the coarser mesh's solution ended: {fault.status.value}")
            point = yield _jump(end, coarse.residual.at(point.x), coarse.residual)
    while isinstance(move := advance(steps, point), Move):
        point = yield move
    return move


def _jump(start: Point, end: Point, residual: Residual) -> Move:
    return Move(end, length=residual.vectors.norm(end.x - start.x), strategy="grid_sequence")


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


def pays_unasked(snes: PETSc.SNES, user: UserProblem, has_chosen_multigrid: bool) -> bool:
    """Whether a large problem is being solved by a multigrid that can move it to the coarser meshes."""
    has_hooks = user.has_callbacks or snes.getUpdate() or snes.getRhs()
    if user.u.function_space().dim() < 2 * NESTING.least_unknowns or has_hooks:
        return False
    if not (is_available(Feature.OTHER_MESHES) and is_available(Feature.FORWARDED_OPTIONS)):
        return False
    options = options_of(snes)
    has_multigrid = has_chosen_multigrid or "mg" in (options.get("pc_type"), options.get("fieldsplit_0_pc_type"))
    is_plain = not (snes.hasNPC() or user.has_equation_bcs or user.lifts_boundary_values or user.posed.restrict)
    return has_multigrid and is_plain and bool(get_level(user.u.function_space().mesh())[1])


def coarse_guess(snes: PETSc.SNES, user: UserProblem, is_asked: bool,
                 limits: tuple[np.ndarray, np.ndarray] | None) -> np.ndarray | None:
    """Solve loosely on the mesh below, and so on down while the meshes are large; None on the coarsest.

    PETSc's ``snes_grid_sequence`` cannot do this: it starts from the coarse mesh, and Firedrake
    gives it no problem on the finer levels of an existing hierarchy.
    """
    manager = user.transfer_manager
    space = user.u.function_space()
    _, level = get_level(space.mesh())
    if level is None or user.has_callbacks:
        raise ValueError("snes_kacanov_grid_sequence needs a mesh from a MeshHierarchy, and a solver without "
                         "callbacks, which cannot be moved to another mesh. Leave the option out.")
    if level == 0:
        return None

    arguments = user.nullspaces | {"appctx": dict(user.context.appctx)}
    given = limits and (_function(space, limits[0]), _function(space, limits[1]))
    # With the same coarse Functions as last time, the coarse form needs no new analysis.
    transfer = MeshTransfer(user.u, _mesh_below, manager, getattr(user.u, "kacanov_coarse_functions", None))
    user.u.kacanov_coarse_functions = transfer.functions
    coarse = Posed(user.posed, arguments, given).moved_by(transfer)
    bounds = coarse.bounds and bound_functions(coarse.bounds, coarse.u.function_space())
    if bounds:
        make_feasible(bounds, coarse.problem)
    solver = _coarse_solver(snes, coarse, level - 1, is_asked)
    if manager:
        solver.set_transfer_manager(manager)
    solver.solve(bounds=bounds)
    guess = _prolonged(coarse.u, space, manager)
    for bc in user.posed.dirichlet_bcs():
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
