"""The connected pieces of a mesh, each of which needs boundary conditions of its own."""

from typing import Any

import firedrake
import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from firedrake_kacanov.forms.spaces import is_real

# Each piece costs the survey a residual for each of its motions.
_MOST_PIECES = 8


def pieces(space: Any) -> list[np.ndarray]:
    """A mask of one field's entries for each piece; none if the mesh is connected, or cannot be taken apart."""
    mesh = space.mesh()
    if is_real(space) or space.extruded or not mesh.topological_dimension:
        return []
    count, cell_labels = _label_cells(mesh)
    if not 1 < count <= _MOST_PIECES:
        return []
    labels = np.zeros(space.node_set.total_size, dtype=int)
    labels[space.cell_node_map().values_with_halo] = cell_labels[:, None]
    labels = labels[:space.node_set.size].repeat(space.block_size)
    return [labels == label for label in range(count)]


def _label_cells(mesh: Any) -> tuple[int, np.ndarray]:
    """Each rank labels its own pieces, and the vertices in its halo then show which of those are one."""
    space = firedrake.FunctionSpace(mesh, "CG", 1)
    cells, comm = space.cell_node_map().values_with_halo, mesh.comm
    edges = np.stack(np.broadcast_arrays(cells[:, :1], cells), axis=-1).reshape(-1, 2)
    count, labels = _components(edges, space.node_set.total_size)
    counts = comm.allgather(count)
    labels += sum(counts[:comm.rank])
    owners = firedrake.Function(space)
    owners.dat.data_wo[:] = labels[:space.node_set.size]
    links = np.unique(np.column_stack([labels, owners.dat.data_ro_with_halos.astype(int)]), axis=0)
    count, merged = _components(np.concatenate(comm.allgather(links)), sum(counts))
    return count, merged[labels[cells[:, 0]]]


def _components(edges: np.ndarray, size: int) -> tuple[int, np.ndarray]:
    count, labels = connected_components(coo_array((np.ones(len(edges)), edges.T), shape=(size, size)), directed=False)
    return count, labels
