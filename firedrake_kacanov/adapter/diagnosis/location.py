"""Where on the mesh the entries of a Function are. Each of these is collective, and assembles nothing."""

from contextlib import suppress
from typing import Any

import numpy as np
from mpi4py import MPI

from firedrake_kacanov.adapter.problem.supports import is_real


def near_largest(space: Any, entries: np.ndarray) -> str:
    """Such as ", near (0.5, 1)", for the largest entry or one that is not finite; nothing if there is no place."""
    sizes, places = np.nan_to_num(np.abs(entries), nan=np.inf, posinf=np.inf), _places(space, len(entries))
    text = f", near ({', '.join(f'{x:.4g}' for x in places[sizes.argmax()])})" if places.size else ""
    return max(space.comm.allgather((sizes.max(initial=-1.0), text)))[1]


def extent(space: Any, mask: np.ndarray) -> str:
    """Such as " within [0.7, 1] x [0, 1]", the box around the entries in ``mask``; nothing if there is no place."""
    places = _places(space, len(mask))[mask]
    corners = space.comm.allreduce([places.min(axis=0), places.max(axis=0)] if places.size else [], MPI.SUM)
    if not corners:
        return ""
    low, high = np.min(corners, axis=0), np.max(corners, axis=0)
    if (low == high).all():
        return f" at ({', '.join(f'{x:.4g}' for x in low)})"
    return " within " + " x ".join(f"[{a:.4g}, {b:.4g}]" for a, b in zip(low, high, strict=True))


def _places(space: Any, count: int) -> np.ndarray:
    """For each entry, the centre of the vertex, edge, face or cell that owns it."""
    # A report must not fail, so on a mesh or in a space that this cannot read the places have no coordinates.
    with suppress(Exception):
        if not is_real(space):
            return np.repeat(_node_places(space), space.block_size, axis=0)[:count]
    return np.zeros((count, 0))


def _node_places(space: Any) -> np.ndarray:
    coordinates, element = space.mesh().coordinates, space.finat_element
    geometry, points = coordinates.function_space(), coordinates.dat.data_ro_with_halos
    nodes, corners = space.cell_node_map(), geometry.cell_node_map()
    points = points.reshape(len(points), geometry.block_size)
    centres: dict[int, np.ndarray] = {}
    for dimension, entities in element.entity_dofs().items():
        for entity, dofs in entities.items():
            vertices = element.cell.get_vertices_of_subcomplex(element.cell.get_topology()[dimension][entity])
            centres |= dict.fromkeys(dofs, np.mean(vertices, axis=0))
    (weights,) = geometry.finat_element.fiat_equivalent.tabulate(0, [centres[i] for i in sorted(centres)]).values()
    places = np.zeros((space.node_set.total_size, points.shape[1]))
    for layer in range(space.mesh().layers - 1 if space.extruded else 1):
        places[_in_layer(nodes, layer)] = weights.T @ points[_in_layer(corners, layer)]
    # The basis functions' rounding would print as 1e-17.
    return np.where(np.abs(places) < 1e-12 * np.abs(points).max(initial=0.0), 0.0, places)


def _in_layer(cell_map: Any, layer: int) -> np.ndarray:
    return cell_map.values_with_halo + (layer * cell_map.offset if layer else 0)
