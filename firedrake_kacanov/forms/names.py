"""What the user calls a field, a datum or a part of F."""

import re
from contextlib import suppress
from functools import partial
from typing import Any

import firedrake
import numpy as np
from mpi4py import MPI
from ufl import classes as c

from firedrake_kacanov.forms.spaces import is_real
from firedrake_kacanov.linearization.derive import Linearization
from firedrake_kacanov.linearization.description import shorten
from firedrake_kacanov.linearization.graph import Node

# A box stands for a set of places only if they are at least this fraction of those in it.
_FILLED = 0.5


def field_name(u: firedrake.Function, number: int) -> str:
    return f"field {number} ({_own_name(u, number)})" if len(u.subfunctions) > 1 else u.name()


def datum_name(datum: Any) -> str:
    return f'the {type(datum).__name__} "{datum.name if isinstance(datum, firedrake.Constant) else datum.name()}"'


def text_of(node: Node, linearization: Linearization, u: firedrake.Function) -> str:
    return shorten(node, partial(_leaf, linearization, u)).replace("-1*", "-").replace("+ -", "- ")


def _own_name(u: firedrake.Function, number: int) -> str:
    """The name of the field's space, unless the field has been given one."""
    if len(u.subfunctions) == 1:
        return u.name()
    field = u.subfunctions[number]
    return (field.name() == f"{u.name()}[{number}]" and field.function_space().name) or field.name()


def _leaf(linearization: Linearization, u: firedrake.Function, node: Node) -> str:
    terminal: Any = linearization.terminal(node.expression)
    indices, order = [], 0
    while isinstance(terminal, c.Indexed | c.Grad):
        order += isinstance(terminal, c.Grad)
        indices += list(terminal.ufl_operands[1]) if isinstance(terminal, c.Indexed) else []
        terminal = terminal.ufl_operands[0]
    component, directions = indices[:len(indices) - order], indices[len(indices) - order:]
    if node.slot:
        name, sizes = _own_name(u, node.slot.field), [field.function_space().value_size for field in u.subfunctions]
        if len(sizes) > 1:
            component = [int(component[0]) - sum(sizes[:node.slot.field])] * (sizes[node.slot.field] > 1)
    elif isinstance(terminal, firedrake.Constant):
        is_unnamed = re.fullmatch(r"constant_\d+", terminal.name) and not terminal.ufl_shape
        name = f"{terminal.values()[0]:.4g}" if is_unnamed else terminal.name
    elif isinstance(terminal, c.Coefficient):
        # What frozen() marks holds a plain UFL copy of the unknown.
        name = (terminal if isinstance(terminal, firedrake.Function) else u).name()
    else:
        name = f"{float(terminal):.4g}" if isinstance(terminal, c.RealValue) else str(terminal)[:24]
    name += f"[{', '.join(map(str, component))}]" if component else ""
    return name + "".join(f".dx({i})" for i in directions)


def near_largest(space: Any, entries: np.ndarray) -> str:
    """Such as ", near (0.5, 1)", for the largest entry or one that is not finite; nothing if there is no place."""
    sizes, places = np.nan_to_num(np.abs(entries), nan=np.inf, posinf=np.inf), _places(space, len(entries))
    text = f", near ({', '.join(f'{x:.4g}' for x in places[sizes.argmax()])})" if places.size else ""
    return max(space.comm.allgather((sizes.max(initial=-1.0), text)))[1]


def extent(space: Any, mask: np.ndarray) -> str:
    """Such as " within [0.7, 1] x [0, 1]", if the entries in ``mask`` fill that box; nothing if there is no place."""
    everywhere = _places(space, len(mask))
    places = everywhere[mask]
    corners = space.comm.allreduce([places.min(axis=0), places.max(axis=0)] if places.size else [], MPI.SUM)
    if not corners:
        return ""
    low, high = np.min(corners, axis=0), np.max(corners, axis=0)
    is_inside = ((low <= everywhere) & (everywhere <= high)).all(axis=1)
    counts = [len(np.unique(part, axis=0)) for part in (places, everywhere[is_inside])]
    count, inside = space.comm.allreduce(np.array(counts))
    if count == 1 or count < _FILLED * inside:
        first = min(space.comm.allreduce([min(map(tuple, places))] if places.size else [], MPI.SUM))
        return f" at {f'{count} places, such as ' * bool(count > 1)}({', '.join(f'{x:.4g}' for x in first)})"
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
