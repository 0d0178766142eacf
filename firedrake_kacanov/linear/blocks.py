"""The blocks of a system, read from the form: which fields are solved together, and in what order."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from scipy.sparse.csgraph import shortest_path

from firedrake_kacanov.backend.compatibility import Feature, is_available
from firedrake_kacanov.backend.galerkin import is_intact, positions
from firedrake_kacanov.backend.user import UserProblem
from firedrake_kacanov.forms.assembly import couplings_of
from firedrake_kacanov.forms.spaces import is_real, scalar_element
from firedrake_kacanov.linearization.derive import Coupling

# A cube of tetrahedra has this many exterior facets for cells^(2/3).
_CUBE_FACETS = 3.6
_CONTINUOUS, _DISCONTINUOUS = {"Lagrange", "Q"}, {"Discontinuous Lagrange", "DQ"}


@dataclass(frozen=True, eq=False)
class Block:
    """One field, or several in the same element that react with one another."""

    fields: tuple[int, ...]
    spaces: tuple[Any, ...]
    #: Whether each field's equation pairs the gradient of that field with the test function's, in a nodal element.
    is_diffusion: bool
    #: Whether the mesh has coarser ones that multigrid may use.
    has_hierarchy: bool
    #: For a pressure, the block whose divergence it constrains.
    velocity: "Block | None"
    #: The highest derivatives of the test function and of the field that its own equation pairs.
    orders: tuple[int, int] | None
    #: Whether that equation has convection, inertia or a reaction in its cells.
    has_lower_order_terms: bool
    #: Whether each field is in its own equation, and needs no other field to give it a diffusion.
    stands_alone: bool

    @property
    def mesh(self) -> Any:
        return self.spaces[0].mesh().unique()

    @property
    def unknowns(self) -> int:
        return sum(space.dim() for space in self.spaces)

    @property
    def components(self) -> int:
        return sum(space.block_size for space in self.spaces)

    @property
    def sobolev_space(self) -> Any:
        return self.spaces[0].ufl_element().sobolev_space

    @property
    def is_vector(self) -> bool:
        return len(self.fields) == 1 and self.spaces[0].value_shape == (self.mesh.geometric_dimension,)

    @property
    def is_lowest_order(self) -> bool:
        """Whether it is continuous and of degree one. A restricted space counts, as it has no coarser one."""
        space = self.spaces[0]
        return bool(space.boundary_set) or (_degree(space) == 1 and _families(space) <= _CONTINUOUS)


class Layout:
    """What the form, the mesh and the spaces say about a linear solver, alike on all ranks."""

    def __init__(self, user: UserProblem) -> None:
        self.user, self._spaces = user, user.u.function_space()
        self.mesh = self._spaces[0].mesh()
        self.unknowns, self.fields = int(self._spaces.dim()), len(self._spaces)
        self.dimension = int(self.mesh.topological_dimension)
        #: A checksum of the hierarchy's coordinates, from when ``blocks`` first read them.
        self.positions = 0

    @cached_property
    def blocks(self) -> list[Block]:
        """In the order of a Gauss-Seidel sweep: each after those that it depends on, a pressure after its velocity.

        Among fields that depend on one another in F', the order follows A, which is often block triangular.
        """
        couplings = self._couplings
        reach = [self._reach(terms).sum(axis=1) for terms in (couplings, [term for term in couplings if term.is_in_A])]
        reacts = self._reach(term for term in couplings if self._is_reaction(term))
        groups = {tuple(map(int, np.flatnonzero(row))) for row in reacts & reacts.T}

        def place(block: Block) -> tuple:
            leader = block.fields[0] if block.velocity is None else block.velocity.fields[0]
            return reach[0][leader], reach[1][leader], leader, block.velocity is not None

        return sorted(map(self._block, groups), key=place)

    @cached_property
    def bulk(self) -> float:
        """One for a cube, and less for a thin body, by the fraction of the cells that are at its surface."""
        if not is_available(Feature.MESH_COUNTS):
            return 1.0
        mesh = self.mesh
        cells, facets = mesh.comm.allreduce(np.array([mesh.cell_set.size, mesh.exterior_facets.set.size], dtype=float))
        if mesh.extruded:
            layers = 1 if mesh.variable_layers else mesh.layers - 1
            cells, facets = cells * layers, facets * layers + 2 * cells
        return min(1.0, _CUBE_FACETS * math.cbrt(cells) ** 2 / max(facets, 1))

    @cached_property
    def _couplings(self) -> frozenset[Coupling]:
        return couplings_of(self.user.posed)

    @cached_property
    def _has_hierarchy(self) -> bool:
        """A transfer manager of the user's would be bypassed."""
        self.positions = positions(self.mesh)
        return not self.user.transfer_manager and is_intact(self.mesh.unique())

    def _block(self, fields: tuple[int, ...]) -> Block:
        spaces = tuple(self._spaces[field] for field in fields)
        has_hierarchy = self._has_hierarchy and spaces[0].mesh() is self.mesh and not spaces[0].boundary_set
        is_diffusion, velocity = all(map(self._diffuses, fields)), self._velocity_of(fields[0])
        terms = [term for term in self._couplings if term.field in fields]
        # In Cahn and Hilliard's mixed form, each field's gradient is only in the other's diffusion.
        stands_alone = ({term.field for term in terms if term.field == term.equation} == set(fields)
                        and (is_diffusion or not any(term.is_diffusion for term in terms)) and not is_real(spaces[0]))
        own = [term for term in terms if term.equation == term.field == fields[0]]
        return Block(fields, spaces, is_diffusion, has_hierarchy,
                     None if velocity is None else self._block((velocity,)),
                     max(((term.test_order, term.order) for term in own), default=None),
                     any(term.is_in_cells and not term.test_order * term.order for term in own), stands_alone)

    def _diffuses(self, field: int) -> bool:
        """A curl-curl or grad-div term also pairs gradients, but not in a nodal element."""
        orders = [(term.test_order, term.order) for term in self._couplings if term.equation == term.field == field]
        families = _families(self._spaces[field])
        return (max(orders, default=None) == (1, 1) and _degree(self._spaces[field]) > 0
                and (families <= _CONTINUOUS or families <= _DISCONTINUOUS))

    def _is_reaction(self, term: Coupling) -> bool:
        first, second = self._spaces[term.equation], self._spaces[term.field]
        return (term.test_order == term.order == 0 and self._diffuses(term.equation) and self._diffuses(term.field)
                and first.mesh() is second.mesh() and not (first.boundary_set or second.boundary_set)
                and first.block_size == second.block_size == 1 and scalar_element(first) == scalar_element(second))

    def _velocity_of(self, field: int) -> int | None:
        """The one vector field whose derivatives are in a scalar's equation, if that scalar is absent from it.

        A pressure may have a storage term if the vector is a flux in a face element.
        """
        terms = [term for term in self._couplings if term.equation == field]
        vectors = {term.field for term in terms
                   if term.order + term.test_order and self._spaces[term.field].value_shape}
        if len(vectors) != 1 or self._spaces[field].value_shape or is_real(self._spaces[field]):
            return None
        is_flux = self._spaces[velocity := vectors.pop()].ufl_element().sobolev_space == ufl.HDiv
        is_free = all(term.field != field or (is_flux and not term.order + term.test_order) for term in terms)
        return velocity if is_free else None

    def _reach(self, terms: Iterable[Coupling]) -> np.ndarray:
        """Entry (i, j) is whether field i depends on field j through any chain of these terms."""
        graph = np.zeros((self.fields, self.fields))
        for term in terms:
            graph[term.equation, term.field] = 1
        return np.isfinite(shortest_path(graph))


def _degree(space: Any) -> int:
    return int(np.min(space.ufl_element().degree()) and np.max(space.ufl_element().degree()))


def _families(space: Any) -> set[str]:
    scalar = scalar_element(space)
    return {factor.family() for factor in getattr(scalar, "factor_elements", [scalar])}
