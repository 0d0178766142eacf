"""Refine tetrahedra without meeting a fault in PETSc's ``refine_sbr``.

PETSc finds the edges that conformity needs split with a ring buffer, which loses entries if it has to grow midway. It
then fails, or crashes. So those edges are found here and marked beforehand, and PETSc's search adds nothing.
"""

import firedrake
import numpy as np
from mpi4py import MPI

from firedrake_kacanov.adapter import versions

_TIE = 1e-9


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
    """A face or cell with a split edge has its longest split too (Plaza and Carey, Appl. Numer. Math. 32, 2000)."""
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
