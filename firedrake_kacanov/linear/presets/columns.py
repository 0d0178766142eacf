"""Multigrid for the flat cells of an extruded mesh, whose nodes are coupled most strongly within a column.

The smoother solves each column. The levels go down to linear elements, and to layers about as thick as a cell is wide
(Tuminaro, Perego, Tezaur, Salinger and Price, SIAM J. Sci. Comput. 38, 2016). Then they follow the base mesh's
hierarchy, if it has one. Aggregation comes last, when the cells are no longer flat.
"""

import firedrake
import numpy as np
import scipy.sparse

from firedrake_kacanov.backend import extrusion, galerkin
from firedrake_kacanov.forms.spaces import scalar_element
from firedrake_kacanov.linear.blocks import Block
from firedrake_kacanov.linear.presets.base import Preset
from firedrake_kacanov.linear.presets.multigrid import (
    AGGREGATION,
    Level,
    Multigrid,
    from_csr,
    kron,
    rigid_motions,
    smoothing,
)
from firedrake_kacanov.option_sets import under

# Cells are flat if they are this many times as wide as they are thick.
_FLAT = 2.5
# Between columns a flat cell couples as a mass matrix does, so Jacobi's largest eigenvalue is between 2 and 3.
_SMOOTHER = smoothing({"pc_type": "vpbjacobi", "ksp_richardson_scale": 0.6})


def _suits(block: Block) -> bool:
    if not (block.is_diffusion and len(block.fields) == 1) or block.spaces[0].boundary_set:
        return False
    return extrusion.has_columns(block.mesh) and extrusion.aspect_ratio(block.mesh) > _FLAT


def _build(block: Block, prefix: str) -> Multigrid:
    mesh, levels = block.mesh, list[Level]()
    if not block.is_lowest_order:
        space = firedrake.FunctionSpace(mesh, scalar_element(block.spaces[0]))
        levels.append(Level(galerkin.embedding(space), extrusion.column_sizes(space)))
    base, layers = extrusion.base_space(mesh), mesh.layers - 1
    columns, fewer = base.dof_dset.size, max(round(layers / extrusion.aspect_ratio(mesh)), 1)
    points = extrusion.vertices(mesh)
    if fewer < layers:
        heights = np.linspace(0, fewer, layers + 1)
        hats = np.maximum(1 - np.abs(heights[:, None] - np.arange(fewer + 1)), 0)
        prolongation = scipy.sparse.kron(scipy.sparse.identity(columns), hats, format="csr")
        levels.append(Level(from_csr(prolongation, mesh.comm), np.full(columns, layers + 1)))
        # Least squares gives the coarse nodes' places.
        points = np.einsum("ij,cjx->cix", np.linalg.pinv(hats), points)
    has_hierarchy = galerkin.is_intact(base.mesh())
    while has_hierarchy and galerkin.has_prolongation(base):
        levels.append(Level(kron(galerkin.prolongation(base), fewer + 1, block_size=1),
                            np.full(base.dof_dset.size, fewer + 1)))
        base = galerkin.space_below(base)
    motions = None if has_hierarchy else rigid_motions(points.reshape(-1, points.shape[-1]), block)
    return Multigrid(block, prefix, levels, _SMOOTHER | under("mg_coarse_", AGGREGATION), motions)


PRESET = Preset("column multigrid", _suits, _build)
