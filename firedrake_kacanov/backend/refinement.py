"""Copy a mesh into a hierarchy of its own, and refine it."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import firedrake
import numpy as np
from firedrake.mg.utils import get_level
from firedrake.petsc import PETSc
from mpi4py import MPI

from firedrake_kacanov.backend import versions

_TIE = 1e-9


@contextmanager
def copy_in_new_hierarchy(mesh: firedrake.MeshGeometry) -> Iterator[firedrake.MeshGeometry]:
    """A copy of ``mesh``, which may be added to the mesh's hierarchy in the block, and then starts its own."""
    with _plex_at_coordinates(mesh):
        copy = mesh.refine_marked_elements(firedrake.Function(firedrake.FunctionSpace(mesh, "DG", 0)))
    with _in_new_hierarchy(mesh) as bridge:
        yield copy
    # The cache holds the transfer kernels, which are slow to generate.
    firedrake.MeshHierarchy(copy)._shared_data_cache = bridge._shared_data_cache


@contextmanager
def _in_new_hierarchy(mesh: firedrake.MeshGeometry) -> Iterator[firedrake.HierarchyBase]:
    with _keeping_level(mesh):
        yield firedrake.HierarchyBase([mesh], nested=True)


@contextmanager
def back_in(hierarchy: firedrake.HierarchyBase) -> Iterator[None]:
    """For the length of the block, its meshes belong to a hierarchy that they have left."""
    with ExitStack() as stack:
        for level, mesh in enumerate(hierarchy):
            stack.enter_context(_keeping_level(mesh))
            firedrake.mg.utils.set_level(mesh, hierarchy, level)
        yield


@contextmanager
def _keeping_level(mesh: firedrake.MeshGeometry) -> Iterator[None]:
    hierarchy, level = get_level(mesh)
    try:
        yield
    finally:
        if hierarchy:
            firedrake.mg.utils.set_level(mesh, hierarchy, level)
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


def refined(mesh: firedrake.MeshGeometry, marker: firedrake.Function) -> firedrake.MeshGeometry:
    """``marker`` says how often to refine each cell. A tetrahedron is refined once at most."""
    if mesh.topological_dimension == 3:
        marker.dat.data[:] = marker.dat.data_ro > 0
        plex = mesh.topology_dm
        plex.createLabel(versions.adapt.ADAPT_LABEL)
        label = plex.getLabel(versions.adapt.ADAPT_LABEL)
        for edge in _edges_to_split(mesh, marker):
            label.setValue(edge, versions.adapt.DM_ADAPT_REFINE)
    return mesh.refine_marked_elements(marker)


def _edges_to_split(mesh: firedrake.MeshGeometry, marker: firedrake.Function) -> np.ndarray:
    """A face or cell with a split edge has its longest split too (Plaza and Carey, Appl. Numer. Math. 32, 2000).

    PETSc's ``refine_sbr`` finds these edges with a ring buffer, which loses entries if it has to grow midway. It then
    fails, or crashes. With the edges marked beforehand, its search adds nothing.
    """
    coordinates, plex = mesh.coordinates, mesh.topology_dm
    connectivity = coordinates.function_space().finat_element.cell.get_connectivity()
    corners = coordinates.dat.data_ro_with_halos[coordinates.cell_node_map().values_with_halo]
    lengths = np.linalg.norm(np.diff(corners[:, connectivity[1, 0]], axis=2)[:, :, 0], axis=-1)
    edges, is_split = mesh.cell_closure[:, 4:10], np.zeros(plex.getChart()[1], dtype=np.intc)
    is_split[edges[marker.dat.data_ro_with_halos[marker.cell_node_map().values_with_halo[:, 0]] > 0]] = 1
    count = -1
    while count != (count := mesh.comm.allreduce(is_split.sum())):
        for group in map(list, (*connectivity[2, 1], *connectivity[3, 1])):
            is_longest = lengths[:, group] >= (1 - _TIE) * lengths[:, group].max(axis=1, keepdims=True)
            is_split[edges[:, group][is_longest & is_split[edges[:, group]].any(axis=1, keepdims=True)]] = 1
        if mesh.comm.size > 1:
            forest = plex.getPointSF()
            for begin, end in (forest.reduceBegin, forest.reduceEnd), (forest.bcastBegin, forest.bcastEnd):
                begin(MPI.INT, source := is_split.copy(), is_split, MPI.MAX)
                end(MPI.INT, source, is_split, MPI.MAX)
    return np.flatnonzero(is_split)
