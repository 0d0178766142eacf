"""What the mesh and the spaces say about a linear solver."""

import math
from functools import cached_property
from typing import Any

import firedrake
import numpy as np
from firedrake.mg.utils import get_level
from firedrake.petsc import PETSc

from firedrake_kacanov.adapter.arrays import set_array
from firedrake_kacanov.adapter.diagnosis.motions import motions
from firedrake_kacanov.adapter.linear.galerkin import has_prolongation
from firedrake_kacanov.adapter.problem.user import UserProblem

# A cube of tetrahedra has this many exterior facets for cells^(2/3).
_CUBE_FACETS = 3.6
# One cell in this many is compared with its parent.
_SAMPLED = 97


class Layout:
    """Each answer is the same on all ranks. ``space`` is the first field's, which multigrid would work on."""

    def __init__(self, user: UserProblem) -> None:
        self.user, self._spaces = user, user.context._x.function_space()
        self.space = self._spaces[0]
        self._mesh = self.space.mesh()
        self.unknowns, self.fields = int(self._spaces.dim()), len(self._spaces)
        self.dimension = int(self._mesh.topological_dimension)

    @property
    def degree(self) -> int:
        return int(np.max(self.space.ufl_element().degree()))

    @property
    def is_vector(self) -> bool:
        return bool(self.space.value_shape == (self._mesh.geometric_dimension,))

    @property
    def split_names(self) -> list[str]:
        """The fields, as a field split's options name them."""
        return [space.name or str(number) for number, space in enumerate(self._spaces)]

    @property
    def is_lagrange(self) -> bool:
        """Whether the first field is continuous, and has its values at the nodes for unknowns."""
        element = self.space.ufl_element()
        scalar = element.sub_elements[0] if element.reference_value_shape and element.sub_elements else element
        return all(factor.family() in ("Lagrange", "Q") for factor in getattr(scalar, "factor_elements", [scalar]))

    @property
    def is_flow(self) -> bool:
        """Whether the fields are a velocity and a pressure that enforces a constraint."""
        return (self.fields == 2 and self.is_vector and not self._spaces[1].value_shape
                and self._spaces[1].ufl_element().family() != "Real" and self._spaces[1].mesh() is self._mesh
                and self.user.fields.primal_numbers == [0])

    @cached_property
    def bulk(self) -> float:
        """One for a cube, and less for a thin body, by the share of the cells that are at its surface."""
        mesh = self._mesh
        cells, facets = mesh.comm.allreduce(np.array([mesh.cell_set.size, mesh.exterior_facets.set.size], dtype=float))
        if mesh.extruded:
            layers = 1 if mesh.variable_layers else mesh.layers - 1
            cells, facets = cells * layers, facets * layers + 2 * cells
        return min(1.0, _CUBE_FACETS * math.cbrt(cells) ** 2 / max(facets, 1))

    @cached_property
    def has_hierarchy(self) -> bool:
        """Whether there are coarser meshes, and the user has not moved one of them alone."""
        if self.user.transfer_manager or not has_prolongation(self.space):
            return False
        hierarchy, top = get_level(self._mesh)
        is_nested = all(_lies_in_parent(hierarchy, level + 1) for level in range(top))
        return bool(self._mesh.comm.allreduce(is_nested, op=min))

    def rigid_motions(self) -> PETSc.NullSpace:
        vectors = []
        for motion in motions(self.space):
            set_array(vector := firedrake.Function(self.space), motion.entries)
            vectors.append(vector)
        (basis := firedrake.VectorSpaceBasis(vectors, comm=self.space.comm)).orthonormalize()
        # Firedrake's null space only borrows the Functions' values.
        copies = [vector.copy() for vector in basis.nullspace().getVecs()]
        return PETSc.NullSpace().create(vectors=copies, comm=self.space.comm)


def _lies_in_parent(hierarchy: Any, level: int) -> bool:
    """Firedrake's transfers abort the program if they cannot find a node near its parent cell."""
    fine, coarse = hierarchy[level].coordinates, hierarchy[level - 1].coordinates
    cells = np.arange(0, hierarchy[level].cell_set.size, _SAMPLED)
    parents = hierarchy.fine_to_coarse_cells[level][cells, 0]
    centres = fine.dat.data_ro_with_halos[fine.cell_node_map().values_with_halo[cells]].mean(axis=1)
    corners = coarse.dat.data_ro_with_halos[coarse.cell_node_map().values_with_halo[parents]]
    low, high = corners.min(axis=1), corners.max(axis=1)
    return bool((np.abs(centres - (low + high) / 2) <= np.linalg.norm(high - low, axis=-1, keepdims=True) / 2).all())
