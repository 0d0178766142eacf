"""One problem on another mesh, for nested iteration and for adaptive refinement."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import firedrake
import numpy as np
from firedrake.mg.utils import get_level

from firedrake_kacanov.backend.refinement import back_in, copy_in_new_hierarchy
from firedrake_kacanov.backend.transfer import MeshTransfer, refuse
from firedrake_kacanov.backend.versions import objective_of, require_refinement
from firedrake_kacanov.forms.assembly import array_of, merged_parameters, set_array
from firedrake_kacanov.meshes.bounds import moved_bounds

# A copy may order a cell's vertices differently, and so move its quadrature points.
_QUADRATURE = 0.1
_ROUNDING = 1e-8
_LEVEL_COUNTS = ("pc_mg_levels", "snes_fas_levels")


class MismatchError(NotImplementedError):
    """The problem on the other mesh has turned out to be a different one."""


@dataclass(frozen=True, eq=False)
class Posed:
    """A problem, the solver's arguments that depend on its mesh, such as a null space, and its bounds."""

    problem: firedrake.NonlinearVariationalProblem
    arguments: dict[str, Any]
    bounds: tuple[Any, Any] | None = None
    #: The transfers that led to it from the user's mesh, each with the hierarchy that it was made in.
    route: tuple[tuple[MeshTransfer, Any], ...] = ()

    @property
    def u(self) -> firedrake.Function:
        return self.problem.u_restrict

    @property
    def mesh(self) -> firedrake.MeshGeometry:
        return self.u.function_space().mesh().unique()

    def moved_by(self, moved: MeshTransfer) -> "Posed":
        """This problem on the next finer or coarser mesh. Raises NotImplementedError if it cannot be moved."""
        old = self.problem
        objective = {} if objective_of(old) is None else {"objective": moved(objective_of(old))}
        new = firedrake.NonlinearVariationalProblem(
            moved(old.F), moved(self.u), moved(list(old.bcs)), J=moved(old.J), Jp=moved(old.Jp),
            form_compiler_parameters=old.form_compiler_parameters, **objective)
        for conditions in zip(old.dirichlet_bcs(), new.dirichlet_bcs(), strict=True):
            _check_nodes(*conditions)
        bounds = self.bounds and moved_bounds(self.bounds, self.u.function_space(), moved)
        return Posed(new, moved(self.arguments), bounds, (*self.route, (moved, get_level(self.mesh)[0])))

    def carried(self, item: Any) -> Any:
        """A Function, expression or form from the user's mesh, on this one."""
        for moved, hierarchy in self.route:
            with back_in(hierarchy):
                item = moved.afresh(item)
        return item

    def check_copy(self, copy: "Posed") -> None:
        """Compare the residuals and boundary values with those on a copy of the mesh, at zero and at a rough state."""
        transfer, guesses = MeshTransfer(self.u, lambda _: copy.mesh), [array_of(side.u) for side in (self, copy)]
        noises = list(_noises(self.u.function_space(), 4))
        moved = [transfer.copy_of(noise) for noise in noises]
        try:
            ours, theirs = self._samples(*noises), copy._samples(*moved)
        finally:
            for side, guess in zip((self, copy), guesses, strict=True):
                set_array(side.u, guess)
        for name, samples in ours.items():
            sizes = np.linalg.norm(samples, axis=-1)
            slack = _QUADRATURE * sizes + _ROUNDING * np.nan_to_num(sizes[-1])
            if (np.isfinite(sizes) & ~(np.linalg.norm(samples - theirs[name], axis=-1) <= slack)).any():
                raise MismatchError(f"On a copy of the mesh this problem has {name}, so it holds something that cannot "
                                    "be moved to another mesh. Write it with UFL, Functions and plain DirichletBCs.")

    def _samples(self, rough: firedrake.Function, *tests: firedrake.Function) -> dict[str, np.ndarray]:
        """Inner products with ``tests``, by state and field."""
        problem, states, residuals = self.problem, [], []
        for entries in (0 * array_of(rough), array_of(rough)):
            set_array(self.u, entries)
            for bc in problem.dirichlet_bcs():
                bc.apply(self.u)
            residual = firedrake.assemble(problem.F, bcs=[bc.extract_form("F") for bc in problem.bcs],
                                          form_compiler_parameters=merged_parameters(problem.form_compiler_parameters))
            states.append(_products(self.u, tests))
            residuals.append(_products(residual, tests))
        # Only nodal values are the same on both meshes, up to their order.
        is_nodal = [[field.ufl_element().family() == "Lagrange"] for field in self.u.subfunctions]
        return {"other boundary values": np.array(states) * is_nodal, "another residual": np.array(residuals)}


def _noises(space: Any, count: int) -> Iterator[firedrake.Function]:
    """The first is positive, as a state must be for many laws."""
    generator = np.random.default_rng(space.comm.rank)
    for number in range(count):
        noise = firedrake.Function(space)
        set_array(noise, generator.uniform(0.1 if number == 0 else -1, 1, len(array_of(noise))))
        yield noise


def _products(function: Any, tests: tuple[firedrake.Function, ...]) -> np.ndarray:
    return function.comm.allreduce(np.array([
        [array_of(field) @ array_of(test.subfunctions[number]) for test in tests]
        for number, field in enumerate(function.subfunctions)]))


def _check_nodes(old: firedrake.DirichletBC, new: firedrake.DirichletBC) -> None:
    """A condition that picks its own nodes must pick the same places on both meshes."""
    space, comm = old.function_space(), old.function_space().comm
    if type(old) is firedrake.DirichletBC:
        usual = firedrake.DirichletBC(space, 0, old.sub_domain)
        if comm.allreduce(np.array_equal(old.node_set.indices, usual.node_set.indices), op=min):
            return
    coarse, fine = sorted(map(_mask, (old, new)), key=lambda mask: get_level(mask.function_space().mesh())[1])
    injected = firedrake.Function(coarse.function_space())
    firedrake.TransferManager().inject(fine, injected)
    if not comm.allreduce(np.array_equal(np.isclose(array_of(injected), 1), array_of(coarse) == 1), op=min):
        raise MismatchError(f"The {type(old).__name__} on {old.sub_domain} fixes other places on another mesh. Choose "
                            "its nodes by their coordinates, in the property nodes of a subclass, or use a marker.")


def _mask(bc: firedrake.DirichletBC) -> firedrake.Function:
    mask = firedrake.Function(bc.function_space().collapse())
    mask.dat.data_with_halos[bc.node_set.indices] = 1
    return mask


def options_on_level(options: dict[str, Any], level: int) -> dict[str, Any]:
    """No more levels than there are. PETSc gives a single level the smoother, so that gets the coarse solver."""
    options = dict(options)
    for prefix in [name.removesuffix("pc_type") for name, value in options.items()
                   if name.endswith("pc_type") and value == "mg"]:
        if level == 0:
            options = _with_one_level(options, prefix)
    # Under p-multigrid the same option counts degrees.
    return {name: min(int(value), level + 1) if name.endswith(_LEVEL_COUNTS) and "pmg_pc" not in name else value
            for name, value in options.items()}


def _with_one_level(options: dict[str, Any], prefix: str) -> dict[str, Any]:
    smoother, solver = f"{prefix}mg_levels_", f"{prefix}mg_coarse_"
    given = {name.removeprefix(solver): value for name, value in options.items() if name.startswith(solver)}
    options = {name: value for name, value in options.items() if not name.startswith((smoother, solver))}
    if (mat_type := given.pop("mat_type", None)) and not prefix:
        options["mat_type"] = mat_type
    usual = {} if "pc_type" in given else {"pc_type": "lu"}
    return options | {smoother + name: value for name, value in ({"ksp_type": "preonly"} | usual | given).items()}


def first_stage(given: Posed) -> Posed:
    """The problem on a copy of its mesh, which starts a new hierarchy. The original keeps its own."""
    require_refinement()
    _check(given)
    with copy_in_new_hierarchy(given.mesh) as copy:
        stage = next_stage(given, copy)
        given.check_copy(stage)
    for part in (space := stage.u.function_space(), *space):
        part.dm.setRefineLevel(0)
    return stage


def next_stage(stage: Posed, refined: firedrake.MeshGeometry) -> Posed:
    get_level(stage.mesh)[0].add_mesh(refined)
    return stage.moved_by(MeshTransfer(stage.u, lambda mesh: refined if mesh is stage.mesh else mesh))


def level_of(stage: Posed) -> int:
    return int(get_level(stage.mesh)[1])


def _check(given: Posed) -> None:
    if len(set(given.u.function_space().mesh())) > 1:
        refuse("A space with a field on a Submesh", "Put every field on the whole mesh.")
    mesh = given.mesh
    if mesh.ufl_cell().cellname not in ("triangle", "tetrahedron"):
        raise NotImplementedError(f"Firedrake cannot refine {mesh.ufl_cell().cellname} cells locally. "
                                  "Use a mesh of triangles or tetrahedra.")
    if (element := mesh.ufl_coordinate_element()).family() != "Lagrange" or element.degree() > 1:
        raise NotImplementedError("Refinement would lose the shape of a curved or periodic mesh. "
                                  "Use one with continuous linear coordinates.")
    if given.problem.restrict:
        refuse("A problem with restrict=True", "Leave that out.")
