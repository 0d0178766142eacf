"""Which field, and which place on the mesh, an entry of a vector belongs to."""

from contextlib import suppress
from typing import Any

import firedrake
import numpy as np
from mpi4py import MPI

from firedrake_kacanov.adapter.problem.supports import is_real


def field_name(u: firedrake.Function, number: int) -> str:
    return f"field {number} ({u.subfunctions[number].name()})" if len(u.subfunctions) > 1 else u.name()


def describe_largest(u: firedrake.Function, fields: list[slice], entries: np.ndarray) -> str:
    """Say where a vector in the space of ``u`` is largest, or not finite. Collective, and it assembles nothing."""
    sizes, comm = np.nan_to_num(np.abs(entries), nan=np.inf, posinf=np.inf), u.comm
    _, owner = comm.allreduce((sizes.max(initial=-1.0), comm.rank), MPI.MAXLOC)
    entry = int(sizes.argmax()) if comm.rank == owner else -1
    number = comm.bcast(sum(field.stop <= entry for field in fields), root=owner)
    space, place = u.subfunctions[number].function_space(), ""
    # A report must not fail, so on a mesh or in a space that this cannot read it names only the field.
    with suppress(Exception):
        if not is_real(space):
            coordinates = space.mesh().coordinates
            maps = space.cell_node_map(), coordinates.function_space().cell_node_map()
            points = coordinates.dat.data_ro_with_halos
            if comm.rank == owner:
                position = _position(space, (entry - fields[number].start) // space.block_size, maps, points)
                place = f", near ({', '.join(f'{x:.4g}' for x in position)})"
    return f"in {field_name(u, number)}{comm.bcast(place, root=owner)}"


def _position(space: Any, node: int, maps: tuple[Any, Any], points: np.ndarray) -> np.ndarray:
    """The centre of the vertex, edge, face or cell that a node belongs to."""
    mesh, (nodes, corners) = space.mesh(), maps
    for layer in range(mesh.layers - 1 if space.extruded else 1):
        if len(found := np.argwhere(_in_layer(nodes, layer) == node)):
            break
    cell, local = found[0]
    element = space.finat_element
    element = getattr(element, "base_element", element)
    dimension, entity = next((dimension, entity) for dimension, entities in element.entity_dofs().items()
                             for entity, dofs in entities.items() if local in dofs)
    centre = np.mean(element.cell.get_vertices_of_subcomplex(element.cell.get_topology()[dimension][entity]), axis=0)
    geometry = mesh.coordinates.function_space().finat_element.base_element.fiat_equivalent
    (weights,) = geometry.tabulate(0, [centre]).values()
    position = weights[:, 0] @ points.reshape(len(points), -1)[_in_layer(corners, layer)[cell]]
    # The basis functions' rounding would print as 1e-17.
    return np.where(np.abs(position) > 1e-12 * np.abs(position).max(), position, 0.0)


def _in_layer(cell_map: Any, layer: int) -> np.ndarray:
    return cell_map.values_with_halo + (layer * cell_map.offset if layer else 0)
