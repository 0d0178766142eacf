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
            geometry = coordinates.function_space()
            maps, points = (space.cell_node_map(), geometry.cell_node_map()), coordinates.dat.data_ro_with_halos
            if comm.rank == owner:
                cell_corners, centre = _reference_place(space, entry - fields[number].start, maps)
                (weights,) = geometry.finat_element.fiat_equivalent.tabulate(0, [centre]).values()
                position = weights[:, 0] @ points.reshape(len(points), -1)[cell_corners]
                # The basis functions' rounding would print as 1e-17.
                position[np.abs(position) < 1e-12 * np.abs(points[cell_corners]).max()] = 0
                place = f", near ({', '.join(f'{x:.4g}' for x in position)})"
    return f"in {field_name(u, number)}{comm.bcast(place, root=owner)}"


def _reference_place(space: Any, entry: int, maps: tuple[Any, Any]) -> tuple[np.ndarray, np.ndarray]:
    """The coordinate nodes of a cell that has this entry, and in it the centre of the part that owns the entry."""
    (nodes, corners), element = maps, space.finat_element
    for layer in range(space.mesh().layers - 1 if space.extruded else 1):
        if len(found := np.argwhere(_in_layer(nodes, layer) == entry // space.block_size)):
            break
    cell, node = found[0]
    dimension, entity = next((dimension, entity) for dimension, entities in element.entity_dofs().items()
                             for entity, dofs in entities.items() if node in dofs)
    vertices = element.cell.get_vertices_of_subcomplex(element.cell.get_topology()[dimension][entity])
    return _in_layer(corners, layer)[cell], np.mean(vertices, axis=0)


def _in_layer(cell_map: Any, layer: int) -> np.ndarray:
    return cell_map.values_with_halo + (layer * cell_map.offset if layer else 0)
