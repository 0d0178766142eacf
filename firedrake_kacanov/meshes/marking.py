"""Which cells to refine."""

from dataclasses import dataclass

import firedrake
import numpy as np


@dataclass(frozen=True)
class Marking:
    """What is added to Dörfler's rule."""

    #: Marking at least this share of the cells makes the sizes grow geometrically, and so the total work linearly.
    least_share: float = 0.05
    #: On a mesh with fewer cells, writing a level's forms costs more than solving.
    small_cells: int = 2_000
    #: The least share on such a mesh.
    small_share: float = 0.3
    #: If that share is marked, a singularity would fall behind. Cells this far above the threshold are refined twice.
    twice: float = 8.0
    #: The trials that find the threshold.
    bisections: int = 60
    #: The relative noise that tells equal indicators apart.
    ties: float = 1e-6


MARKING = Marking()


def mark(indicator: firedrake.Function, fraction: float, most: float) -> tuple[firedrake.Function, int]:
    """Mark the worst cells, which hold ``fraction`` of the squared estimate (Dörfler), or else the ``most`` worst.

    Returns how many times to refine each cell, and the number of marked cells on all ranks.
    """
    comm, sizes = indicator.comm, np.abs(indicator.dat.data_ro)
    # Equal indicators are told apart, so that any number of cells can be marked.
    sizes = sizes * np.random.default_rng(comm.rank).uniform(1, 1 + MARKING.ties, len(sizes))
    sizes = sizes / comm.allreduce(sizes.max(initial=0.0), op=max)
    total, cells = comm.allreduce(np.array([sizes @ sizes, np.count_nonzero(sizes)]))
    is_small = indicator.function_space().dim() < MARKING.small_cells
    least = (MARKING.small_share if is_small else MARKING.least_share) * cells
    # Bisect for the threshold, so that no rank needs another's indicators.
    low, high = 1e-150, 2.0
    for _ in range(MARKING.bisections):
        worst = sizes[sizes >= (threshold := np.sqrt(low * high))]
        held, count = comm.allreduce(np.array([worst @ worst, len(worst)]))
        if count >= most or (held >= fraction * total and count >= least):
            low = threshold
        else:
            high = threshold
    marker, marked = firedrake.Function(indicator.function_space()), comm.allreduce(np.count_nonzero(sizes >= low))
    marker.dat.data_wo[:] = sizes >= low
    if marked <= least + 1:
        marker.dat.data[sizes >= MARKING.twice * low] = 2
    return marker, marked
