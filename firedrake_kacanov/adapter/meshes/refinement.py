"""Move a problem to a refined mesh, with Firedrake's refinement and transfers."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import firedrake
import ufl
from firedrake.functionspaceimpl import WithGeometry
from firedrake.mg.utils import get_level, set_level

from firedrake_kacanov.adapter.versions import refine, require_refinement


@dataclass(frozen=True, eq=False)
class Stage:
    """A problem on the finest mesh of a hierarchy, and the solver's arguments, such as a nullspace, on that mesh."""

    problem: firedrake.NonlinearVariationalProblem
    arguments: dict[str, Any]

    @property
    def mesh(self) -> firedrake.MeshGeometry:
        return self.problem.u.function_space().mesh().unique()

    def unknowns_on(self, mesh: firedrake.MeshGeometry) -> int:
        return sum(firedrake.FunctionSpace(mesh, field.ufl_element()).dim() for field in self.problem.u.subfunctions)

    def moved_to(self, mesh: firedrake.MeshGeometry) -> "Stage":
        """The same on ``mesh``, a refinement of this one. Functions are prolonged, and expressions written anew."""
        get_level(self.mesh)[0].add_mesh(mesh)
        problem, moved = self.problem, _Mover(mesh, self.problem.u)
        fine = firedrake.NonlinearVariationalProblem(
            moved(problem.F), moved(problem.u), moved(problem.bcs), J=moved(problem.J), Jp=moved(problem.Jp),
            objective=moved(problem.E), form_compiler_parameters=problem.form_compiler_parameters)
        return Stage(fine, moved(self.arguments))


class _Mover:
    """Stands in for Firedrake's ``refine`` where that would not do, and is called back by it for the parts of a form.

    That function cannot find a new mesh from a mixed space, and it prolongs boundary values that it has interpolated.
    """

    def __init__(self, mesh: firedrake.MeshGeometry, u: firedrake.Function) -> None:
        self._mesh, self._spaces = mesh, {}  # type: ignore[var-annotated]
        fine = self._prolonged(u)
        self._functions = dict(zip((*u.subfunctions, u), (*fine.subfunctions, fine), strict=True))

    def __call__(self, item: Any, *_: Any, **__: Any) -> Any:
        if isinstance(item, dict):
            return {name: self(value) for name, value in item.items()}
        if isinstance(item, list | tuple):
            return type(item)(map(self, item))
        if isinstance(item, ufl.AbstractDomain):
            return self._mesh
        if isinstance(item, WithGeometry):
            return self._space(item)
        if isinstance(item, firedrake.Function):
            if item not in self._functions:
                self._functions[item] = self._prolonged(item)
            return self._functions[item]
        if isinstance(item, firedrake.DirichletBC):
            return firedrake.DirichletBC(self(item.function_space()), self(item._original_arg), item.sub_domain)
        return refine(item, self)

    def _space(self, space: WithGeometry) -> WithGeometry:
        if space.parent is not None:
            return self._space(space.parent).sub(space.index if space.component is None else space.component)
        if space not in self._spaces:
            self._spaces[space] = firedrake.FunctionSpace(self._mesh, space.ufl_element(), name=space.name)
        return self._spaces[space]

    def _prolonged(self, coarse: firedrake.Function) -> firedrake.Function:
        fine = firedrake.Function(self._space(coarse.function_space()), name=coarse.name())
        for source, target in zip(coarse.subfunctions, fine.subfunctions, strict=True):
            firedrake.TransferManager().prolong(source, target)
            target.rename(source.name())
        return fine


def first_stage(problem: firedrake.NonlinearVariationalProblem, arguments: dict[str, Any]) -> Stage:
    """The problem on a copy of its mesh, which starts a new hierarchy. The original keeps its own."""
    require_refinement()
    given = Stage(problem, arguments)
    _check(given)
    mesh = given.mesh
    with _plex_at_coordinates(mesh):
        copy = mesh.refine_marked_elements(firedrake.Function(firedrake.FunctionSpace(mesh, "DG", 0)))
    with _in_new_hierarchy(mesh) as bridge:
        stage = given.moved_to(copy)
    # The cache holds the transfer kernels, which are slow to generate.
    firedrake.MeshHierarchy(copy)._shared_data_cache = bridge._shared_data_cache
    for part in (space := stage.problem.u.function_space(), *space):
        part.dm.setRefineLevel(0)
    return stage


def _check(stage: Stage) -> None:
    mesh, problem = stage.mesh, stage.problem
    if mesh.ufl_cell().cellname not in ("triangle", "tetrahedron"):
        raise NotImplementedError(f"Firedrake cannot refine {mesh.ufl_cell().cellname} cells locally. "
                                  "Use a mesh of triangles or tetrahedra.")
    if (element := mesh.ufl_coordinate_element()).family() != "Lagrange" or element.degree() > 1:
        raise NotImplementedError("Refinement would lose the shape of a curved or periodic mesh. "
                                  "Use one with continuous linear coordinates.")
    if problem.restrict:
        raise NotImplementedError("A problem with restrict=True cannot be moved to another mesh. Leave that out.")
    if not isinstance(problem.F, ufl.Form):
        raise NotImplementedError(f"A residual that is a {type(problem.F).__name__} cannot be moved to another mesh. "
                                  "Write it as a sum of integrals, with no assembled Cofunction.")
    for coefficient in problem.F.coefficients():
        if set(coefficient.function_space().mesh()) != {mesh} or "Quadrature" in coefficient.ufl_element().family():
            raise NotImplementedError(f"The coefficient {coefficient.name()} is on another mesh or in a Quadrature "
                                      "space, and cannot be prolonged. Interpolate it into a DG space on this mesh.")


@contextmanager
def _in_new_hierarchy(mesh: firedrake.MeshGeometry) -> Iterator[firedrake.HierarchyBase]:
    hierarchy, level = get_level(mesh)
    try:
        yield firedrake.HierarchyBase([mesh], nested=True)
    finally:
        if hierarchy:
            set_level(mesh, hierarchy, level)
        else:
            del mesh.topological.__level_info__


@contextmanager
def _plex_at_coordinates(mesh: firedrake.MeshGeometry) -> Iterator[None]:
    """PETSc refines with the vertices that the mesh was made with, and the user may have moved them since."""
    plex, nodes = mesh.topology_dm, mesh.coordinates.function_space().dm.getLocalSection()
    section, vector = plex.getCoordinateSection(), plex.getCoordinatesLocal()
    original, coordinates = vector.array_r.copy(), mesh.coordinates.dat.data_ro_with_halos
    vertices, size = range(*plex.getDepthStratum(0)), mesh.geometric_dimension
    vector.array.reshape(-1, size)[[section.getOffset(vertex) // size for vertex in vertices]] = coordinates[
        [nodes.getOffset(vertex) // nodes.getDof(vertex) for vertex in vertices]]
    try:
        yield
    finally:
        vector.array[:] = original
