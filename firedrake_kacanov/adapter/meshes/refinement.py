"""Start a hierarchy from a problem's mesh, and add refined meshes to it."""

from collections.abc import Iterator
from contextlib import contextmanager

import firedrake
import numpy as np
from firedrake.mg.utils import get_level, set_level
from firedrake.petsc import PETSc

from firedrake_kacanov.adapter.meshes.carrier import Carrier, refuse
from firedrake_kacanov.adapter.meshes.posing import Posed
from firedrake_kacanov.adapter.versions import require_refinement


def first_stage(given: Posed) -> Posed:
    """The problem on a copy of its mesh, which starts a new hierarchy. The original keeps its own."""
    require_refinement()
    _check(given)
    mesh = given.mesh
    with _plex_at_coordinates(mesh):
        copy = mesh.refine_marked_elements(firedrake.Function(firedrake.FunctionSpace(mesh, "DG", 0)))
    with _in_new_hierarchy(mesh) as bridge:
        stage = next_stage(given, copy)
        given.check_copy(stage)
    # The cache holds the transfer kernels, which are slow to generate.
    firedrake.MeshHierarchy(copy)._shared_data_cache = bridge._shared_data_cache
    for part in (space := stage.u.function_space(), *space):
        part.dm.setRefineLevel(0)
    return stage


def next_stage(stage: Posed, refined: firedrake.MeshGeometry) -> Posed:
    get_level(stage.mesh)[0].add_mesh(refined)
    return stage.moved_by(Carrier(stage.u, lambda mesh: refined if mesh is stage.mesh else mesh))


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
    plex, size = mesh.topology_dm, mesh.geometric_dimension
    nodes = mesh.coordinates.function_space().dm.getLocalSection()
    vertices = range(*plex.getDepthStratum(0))
    points = mesh.coordinates.dat.data_ro_with_halos[[nodes.getOffset(v) // nodes.getDof(v) for v in vertices]]
    # A surface may have been made from a flat mesh, whose vertices have fewer coordinates.
    section = PETSc.Section().create(plex.comm)
    section.setNumFields(1)
    section.setFieldComponents(0, size)
    section.setChart(vertices.start, vertices.stop)
    for vertex in vertices:
        section.setDof(vertex, size)
        section.setFieldDof(vertex, 0, size)
    section.setUp()
    original = plex.getCoordinateDim(), plex.getCoordinateSection(), plex.getCoordinatesLocal()
    vector = PETSc.Vec().createWithArray(np.ravel(points), bsize=size, comm=PETSc.COMM_SELF)
    _set_coordinates(plex, size, section, vector)
    try:
        yield
    finally:
        _set_coordinates(plex, *original)


def _set_coordinates(plex: PETSc.DMPlex, size: int, section: PETSc.Section, vector: PETSc.Vec) -> None:
    plex.setCoordinateDim(size)
    plex.getCoordinateDM().setLocalSection(section)
    plex.setCoordinatesLocal(vector)
