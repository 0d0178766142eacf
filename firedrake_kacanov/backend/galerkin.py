"""Geometric multigrid from assembled prolongations, with Galerkin products for its coarse operators.

Nothing is then rediscretised, and the coarse levels see the fine operator as it is, primal-dual tangent included.
"""

import ctypes
from typing import Any

import numpy as np
from firedrake import dmhooks
from firedrake.mg.ufl_utils import coarsen
from firedrake.mg.utils import get_level
from firedrake.petsc import PETSc

from firedrake_kacanov.backend import capi, versions
from firedrake_kacanov.backend.context import ALGEBRAIC
from firedrake_kacanov.backend.settings import options_of
from firedrake_kacanov.backend.user import UserProblem

#: The key under which a mesh keeps its prolongations.
CACHE = "kacanov_prolongations"
_SEEN = "kacanov_has_seen"
_GALERKIN_BOTH, _GALERKIN_NONE = 0, 3
_ROUNDING = 1e-12


def use_galerkin_levels(ksp: PETSc.KSP, user: UserProblem, is_chosen: bool) -> None:
    """Before its first solve, convert each multigrid in ``ksp`` that needs nothing else from the coarse meshes."""
    pc = ksp.getPC()
    if pc.getAttr(_SEEN) or user.transfer_manager:
        return
    if not is_chosen and (ksp.getConvergedReason() or user.context._near_nullspace):
        return
    pc.setAttr(_SEEN, True)
    if pc.getType() == "fieldsplit":
        ksp.setUp()
    for inner in [sub.getPC() for sub in pc.getFieldSplitSubKSP()] if pc.getType() == "fieldsplit" else [pc]:
        if inner.getType() == "mg" and inner.getDM() and _is_algebraic(inner) and not _is_set_in_code(inner):
            space = dmhooks.get_function_space(inner.getDM())
            if has_prolongation(space) and inner.getMGLevels() <= get_level(space.mesh().unique())[1] + 1:
                _set_prolongations(inner, space)


def _set_prolongations(pc: PETSc.PC, space: Any) -> None:
    capi.call("PCMGSetGalerkin", pc, _GALERKIN_BOTH)
    for level in range(pc.getMGLevels() - 1, 0, -1):
        pc.setMGInterpolation(level, prolongation(space))
        space = coarsen(space, coarsen)


def has_prolongation(space: Any) -> bool:
    """Whether ``space`` is a continuous Lagrange space above the coarsest mesh of a nested hierarchy."""
    if not versions.assemble_prolongation:
        return False
    if len(space) > 1 or space.ufl_element().family() not in ("Lagrange", "Q") or space.boundary_set:
        return False
    hierarchy, level = get_level(space.mesh().unique())
    return bool(level) and hierarchy.nested and hierarchy.refinements_per_level == 1 and not space.extruded


def prolongation(space: Any) -> PETSc.Mat:
    """The interpolation into ``space`` from the next coarser mesh, which is assembled once."""
    cache = space.mesh().unique()._shared_data_cache[CACHE]
    if space.ufl_element() not in cache:
        space = space.collapse()
        matrix = versions.assemble_prolongation(coarsen(space, coarsen), space).petscmat
        cache[space.ufl_element()] = _without_zeros(matrix)
    return cache[space.ufl_element()]


def _without_zeros(matrix: PETSc.Mat) -> PETSc.Mat:
    """Stored zeros would fill in the coarse operators. MatFilter takes as long as the assembly."""
    starts, columns, values = matrix.getValuesCSR()
    kept = np.abs(values) > _ROUNDING
    starts = np.append(0, np.cumsum(kept)).astype(starts.dtype)[starts]
    return PETSc.Mat().createAIJ(matrix.getSizes(), matrix.getBlockSizes(), csr=(starts, columns[kept], values[kept]),
                                 comm=matrix.comm)


def _is_set_in_code(pc: PETSc.PC) -> bool:
    """Whether a script has given the multigrid its own coarse operators, transfers or smoothers."""
    levels = range(pc.getMGLevels())
    smoothers = {pc.getMGSmoother(level).getPC().getType() for level in levels}
    return (capi.get("PCMGGetGalerkin", pc, ctypes.c_int) != [_GALERKIN_NONE]
            or any(pc.getMGInterpolation(level) for level in levels[1:])
            or not smoothers <= {None, "redundant", *ALGEBRAIC})


def _is_algebraic(pc: PETSc.PC) -> bool:
    """Whether the matrix is assembled and regular, and the options ask for no coarse form or level of their own."""
    matrices = pc.getOperators()
    if any(not matrix.getType().endswith(("seqaij", "mpiaij")) or matrix.getNullSpace() for matrix in matrices):
        return False
    return matrices[0] == matrices[1] and not any(
        name == "pc_mg_galerkin" or (name.startswith("mg_") and (
            name.endswith("mat_type") or (name.endswith("pc_type") and value not in ALGEBRAIC)))
        for name, value in options_of(pc).items()
    )
