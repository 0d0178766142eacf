"""One V-cycle for fields that react, interlaced so that the smoother solves each node's reactions.

Fast reactions swamp the diffusion in the matrix, so the algebraic levels are those of the Laplacian.
"""

import firedrake
from firedrake.petsc import PETSc

from firedrake_kacanov.forms.spaces import integral_over
from firedrake_kacanov.linear.blocks import Block
from firedrake_kacanov.linear.presets.base import ILU, LU, Preset
from firedrake_kacanov.linear.presets.multigrid import Level, Multigrid, nodal_levels, smoothing
from firedrake_kacanov.option_sets import under


def _build(block: Block, prefix: str) -> Multigrid:
    levels, space = nodal_levels(block)
    u, v = firedrake.TrialFunction(space), firedrake.TestFunction(space)
    form = integral_over(space, firedrake.inner(firedrake.grad(u), firedrake.grad(v)))
    pc = PETSc.PC().create(space.comm)
    pc.setOptionsPrefix(f"{prefix}laplacian_")
    pc.setOperators(firedrake.assemble(form, mat_type="aij").petscmat)
    pc.setType("gamg")
    pc.setFromOptions()
    pc.setUp()
    levels += [Level(pc.getMGInterpolation(level)) for level in range(pc.getMGLevels() - 1, 0, -1)]
    return Multigrid(block, prefix, levels, smoothing(ILU) | under("mg_coarse_", LU))


PRESET = Preset("point-block multigrid", lambda block: block.is_diffusion and len(block.fields) > 1, _build,
                is_symmetric=False)
