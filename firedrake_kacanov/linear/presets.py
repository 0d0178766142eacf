"""The linear solver that suits a problem, from ``option_sets``."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import firedrake
import numpy as np
from firedrake.mg.utils import get_level
from firedrake.petsc import PETSc

from firedrake_kacanov import option_sets
from firedrake_kacanov.backend.galerkin import has_prolongation
from firedrake_kacanov.backend.user import UserProblem
from firedrake_kacanov.forms.assembly import set_array
from firedrake_kacanov.forms.spaces import motions

# A cube of tetrahedra has this many exterior facets for cells^(2/3).
_CUBE_FACETS = 3.6
# One cell in this many is compared with its parent.
_SAMPLED = 97


@dataclass(frozen=True)
class Sizes:
    """Where each solver begins to pay, and what a factorisation costs."""

    #: A smaller problem keeps Firedrake's LU.
    cholesky: int = 5_000
    #: The unknowns from which multigrid is tried, in two and three dimensions.
    multigrid: tuple[int, int] = (40_000, 8_000)
    #: The unknowns from which a flow with no hierarchy gets multigrid. In 2D, LU is faster.
    algebraic_flow: tuple[float, float] = (math.inf, 30_000)
    #: From this degree multigrid coarsens the degree first.
    high_degree: int = 3
    #: The cost of a factorisation in multigrid iterations, at the size from which multigrid is tried.
    price: float = 40.0
    #: The cost of a factorisation grows with this power of the size, in two and three dimensions.
    price_growth: tuple[float, float] = (0.25, 0.8)


SIZES = Sizes()
# In 2D this ordering gives factors as fast as nested dissection's, which takes longer to find than they do.
_MINIMUM_FILL = {"mat_mumps_icntl_7": 2}


@dataclass(frozen=True)
class MatrixProperties:
    """What the matrices and the linear solves have shown so far."""

    is_symmetric: bool
    #: Whether every diagonal entry is non-negative. F may be written with either sign.
    is_positive: bool = True
    #: Why multigrid is not to be used, or nothing.
    objection: str = ""


@dataclass(frozen=True)
class Choice:
    """With no options, it is Firedrake's default."""

    name: str
    options: option_sets.Options
    why: str

    @property
    def is_iterative(self) -> bool:
        return self.options.get("ksp_type", "preonly") != "preonly"

    @property
    def is_geometric(self) -> bool:
        return "mg" in self.options.values()

    def __str__(self) -> str:
        return f"{self.name}, as {self.why}" + f": {self.options}" * bool(self.options)


class Layout:
    """What the mesh and the spaces say about a linear solver, alike on all ranks. ``space`` is the first field's."""

    def __init__(self, user: UserProblem) -> None:
        self.user, self._spaces = user, user.u.function_space()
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
        """One for a cube, and less for a thin body, by the fraction of the cells that are at its surface."""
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


def choose(layout: Layout, is_diffusion: bool, properties: MatrixProperties) -> Choice:
    objection, is_symmetric = properties.objection, properties.is_symmetric
    if layout.unknowns < SIZES.cholesky or layout.dimension < 2:
        return Choice("LU", {}, "the problem is small")
    if not (is_diffusion and layout.is_lagrange and (layout.fields == 1 or layout.is_flow)):
        objection = "the problem is neither a diffusion in H1 nor a flow"
    elif layout.unknowns < _least_for_multigrid(layout):
        objection = "multigrid does not pay at this size"
    if objection and is_symmetric and layout.fields == 1:
        options = option_sets.CHOLESKY | (_MINIMUM_FILL if layout.dimension == 2 else {})
        return Choice("Cholesky", options, f"{objection}, and the operator is symmetric")
    if objection:
        return Choice("LU", {}, objection)
    name, options, why = _multigrid(layout)
    # The matrix stays assembled, so that it can be factorised.
    options = {option: value for option, value in options.items() if not option.endswith("mat_type")}
    if options["ksp_type"] == "cg" and not (is_symmetric and properties.is_positive):
        return Choice(name, options | {"ksp_type": "fgmres"}, f"{why}, and the operator does not suit CG")
    return Choice(name, options, why)


def factorisation_price(layout: Layout) -> float:
    """In multigrid iterations. It comes from counts, as timings would not repeat."""
    sizes = SIZES.multigrid[0], _least_for_multigrid(layout)
    flat, solid = (SIZES.price * (layout.unknowns / least) ** growth
                   for least, growth in zip(sizes, SIZES.price_growth, strict=True))
    return flat if layout.dimension == 2 else max(flat, solid * layout.bulk**1.5)


def _least_for_multigrid(layout: Layout) -> float:
    is_algebraic_flow = layout.is_flow and not layout.has_hierarchy
    return (SIZES.algebraic_flow if is_algebraic_flow else SIZES.multigrid)[layout.dimension - 2]


def _multigrid(layout: Layout) -> tuple[str, option_sets.Options, str]:
    if layout.is_flow:
        options = option_sets.STOKES_MULTIGRID if layout.has_hierarchy else option_sets.STOKES_GAMG
        for number, name in enumerate(layout.split_names):
            options = {option.replace(f"split_{number}_", f"split_{name}_"): value for option, value in options.items()}
        return "a Schur split", options, "the problem is a large flow"
    if layout.has_hierarchy:
        return "geometric multigrid", option_sets.MULTIGRID, "the problem is large and its mesh has a hierarchy"
    # p-multigrid would call the user's callbacks with vectors of a lower degree.
    if layout.degree >= SIZES.high_degree and not layout.user.has_callbacks:
        return "p-multigrid", option_sets.P_MULTIGRID, f"the problem is large and of degree {layout.degree}"
    name = "algebraic multigrid" + " with the rigid motions" * layout.is_vector
    return name, option_sets.GAMG, "the problem is large and in H1"


def _lies_in_parent(hierarchy: Any, level: int) -> bool:
    """Firedrake's transfers abort the program if they cannot find a node near its parent cell."""
    fine, coarse = hierarchy[level].coordinates, hierarchy[level - 1].coordinates
    cells = np.arange(0, hierarchy[level].cell_set.size, _SAMPLED)
    parents = hierarchy.fine_to_coarse_cells[level][cells, 0]
    centres = fine.dat.data_ro_with_halos[fine.cell_node_map().values_with_halo[cells]].mean(axis=1)
    corners = coarse.dat.data_ro_with_halos[coarse.cell_node_map().values_with_halo[parents]]
    low, high = corners.min(axis=1), corners.max(axis=1)
    return bool((np.abs(centres - (low + high) / 2) <= np.linalg.norm(high - low, axis=-1, keepdims=True) / 2).all())
