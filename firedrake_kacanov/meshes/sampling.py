"""Quadrature that is fine enough to find data that a mesh's usual rules miss, such as a narrow source."""

from collections.abc import Iterator
from dataclasses import dataclass

import firedrake
import numpy as np
import ufl


@dataclass(frozen=True)
class Sampling:
    """The numbers of quadrature points."""

    #: A cell is to have its share, by volume, of this many.
    domain: float = 1e6
    #: It takes the first of these rules that gives it so many, or else the last.
    cell: tuple[int, ...] = (64, 512, 4096)
    #: The points on each boundary facet.
    facet: int = 256


SAMPLING = Sampling()


def fine_cell_measures(mesh: firedrake.MeshGeometry, least_degree: int) -> Iterator[ufl.Measure]:
    """Measures that together cover each cell once. Each must be assembled by itself."""
    volumes = firedrake.Function(firedrake.FunctionSpace(mesh, "DG", 0)).interpolate(ufl.CellVolume(mesh))
    by_cell = volumes.dat.data_ro_with_halos[volumes.cell_node_map().values_with_halo[:, 0]]
    shares = SAMPLING.domain * by_cell / mesh.comm.allreduce(volumes.dat.data_ro.sum())
    rules = np.searchsorted(SAMPLING.cell[:-1], shares)
    for rule, points in enumerate(SAMPLING.cell):
        if mesh.comm.allreduce(np.count_nonzero(rules == rule)):
            cells = firedrake.op2.Subset(mesh.cell_set, np.flatnonzero(rules == rule))
            yield ufl.dx(mesh, subdomain_data=cells, **_rule(points, mesh.topological_dimension, least_degree))


def fine_boundary_measure(mesh: firedrake.MeshGeometry, least_degree: int) -> ufl.Measure:
    return ufl.ds(mesh, **_rule(SAMPLING.facet, mesh.topological_dimension - 1, least_degree))


def _rule(points: int, dimension: int, least_degree: int) -> dict:
    """The collapsed Gauss rule with n points in each direction has the degree 2 n - 1."""
    return {"scheme": "canonical", "degree": max(2 * round(points ** (1 / dimension)) - 1, least_degree)}
