"""The columns of an extruded mesh. Firedrake numbers each column's nodes in a row, in the order of the base mesh."""

from typing import Any

import firedrake
import numpy as np
from mpi4py import MPI

from firedrake_kacanov.backend.compatibility import Feature, is_available


def has_columns(mesh: Any) -> bool:
    """Whether the mesh is extruded in equal numbers of layers, from a bottom to a top."""
    is_plain = mesh.extruded and not (mesh.variable_layers or mesh.extruded_periodic)
    return bool(is_plain) and is_available(Feature.COLUMNS)


def base_space(mesh: Any) -> Any:
    """The continuous linear space on the base mesh, which has one node for each column of vertices."""
    return firedrake.FunctionSpace(mesh._base_mesh, "CG", 1)


def column_sizes(space: Any) -> np.ndarray:
    """The number of nodes in each of this rank's columns. A cell's nodes in one column are within a layer's stride."""
    cells, owned = space.cell_node_map(), space.dof_dset.size
    ends = np.zeros(space.node_set.total_size + 1, dtype=int)
    # The nodes from a bottom cell's node up to the one above it in the top cell belong together.
    reach = np.maximum(cells.offset * (space.mesh().layers - 2), 0)
    np.add.at(ends, cells.values_with_halo, 1)
    np.add.at(ends, cells.values_with_halo + reach, -1)
    return np.diff(np.flatnonzero(np.cumsum(ends)[:owned] == 0) + 1, prepend=0)


def vertices(mesh: Any) -> np.ndarray:
    """The coordinates of this rank's vertices, by column and by height."""
    points = firedrake.Function(firedrake.VectorFunctionSpace(mesh, "CG", 1)).interpolate(mesh.coordinates)
    return points.dat.data_ro.reshape(-1, mesh.layers, mesh.geometric_dimension)


def aspect_ratio(mesh: Any) -> float:
    """A cell's width over its thickness, in geometric mean over the columns. Collective."""
    coordinates = mesh.coordinates
    cells, points = coordinates.cell_node_map(), coordinates.dat.data_ro_with_halos
    logarithms = np.zeros(0)
    if len(cells.values):
        # Each row of ``corners`` runs over the bottom cell's nodes, and the lower ones come first in each pair.
        corners = points[cells.values]
        lower, tops = corners[:, 0], points[cells.values[:, 1] + cells.offset[1] * (mesh.layers - 2)]
        thickness = np.linalg.norm(tops - lower, axis=1) / (mesh.layers - 1)
        width = np.linalg.norm(corners[:, ::2] - lower[:, None], axis=2)[:, 1:].min(axis=1)
        logarithms = np.log(width[(thickness > 0) & (width > 0)] / thickness[(thickness > 0) & (width > 0)])
    total, count = mesh.comm.allreduce(np.array([logarithms.sum(), len(logarithms)]), MPI.SUM)
    return float(np.exp(total / max(count, 1)))
