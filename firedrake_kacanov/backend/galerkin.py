"""Geometric multigrid from assembled prolongations, with Galerkin products for its coarse operators.

Nothing is then rediscretised, and the coarse levels see the fine operator as it is, primal-dual tangent included.
"""

import ctypes
import zlib
from typing import Any

import firedrake
import numpy as np
from firedrake import dmhooks
from firedrake.mg.utils import get_level
from firedrake.petsc import PETSc

from firedrake_kacanov.backend import capi, versions
from firedrake_kacanov.backend.compatibility import Feature, is_available
from firedrake_kacanov.backend.context import ALGEBRAIC
from firedrake_kacanov.backend.settings import options_of
from firedrake_kacanov.backend.transfer import present_node_positions
from firedrake_kacanov.backend.user import UserProblem

#: The key under which a mesh keeps its prolongations.
CACHE = "kacanov_prolongations"
_SEEN = "kacanov_has_seen"
_GALERKIN_BOTH, _GALERKIN_NONE = 0, 3
_ROUNDING = 1e-12
# A cell's centre is the mean of its children's, to this fraction of their spread along each axis.
_NESTED = 1e-3


def use_galerkin_levels(ksp: PETSc.KSP, user: UserProblem) -> None:
    """Before its first solve, convert each multigrid in ``ksp`` that needs nothing else from the coarse meshes."""
    pc = ksp.getPC()
    if pc.getAttr(_SEEN) or user.transfer_manager or ksp.getConvergedReason() or user.context._near_nullspace:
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
        space = space_below(space)


def has_prolongation(space: Any) -> bool:
    """Whether ``space`` is a continuous Lagrange space above the coarsest mesh of a nested hierarchy."""
    if not (versions.assemble_prolongation and is_available(Feature.PROLONGATIONS)):
        return False
    if len(space) > 1 or space.ufl_element().family() not in ("Lagrange", "Q") or space.boundary_set:
        return False
    hierarchy, level = get_level(space.mesh().unique())
    return bool(level) and hierarchy.nested and hierarchy.refinements_per_level == 1 and not space.extruded


def is_intact(mesh: Any) -> bool:
    """Whether ``mesh`` is above the coarsest of a hierarchy, and no mesh down from it was moved. Collective.

    Firedrake's transfers abort the program if they cannot find a node near its parent cell.
    """
    hierarchy, top = get_level(mesh)
    if not (top and has_prolongation(mesh.coordinates.function_space()) and hierarchy[top] is mesh):
        return False
    # Reading coordinates exchanges halos, so every rank reads all levels.
    centres = [_centres(hierarchy[level]) for level in range(top + 1)]
    is_nested = True
    for level in range(top):
        children = hierarchy.coarse_to_fine_cells[level][:hierarchy[level].cell_set.size]
        family = centres[level + 1][children]
        gap = np.abs(family.mean(axis=1) - centres[level][:len(children)])
        allowed = _NESTED * np.ptp(family, axis=1) + _ROUNDING * np.abs(family[:, 0])
        is_nested &= bool((children >= 0).all() and (gap <= allowed).all())
    return bool(mesh.comm.allreduce(is_nested, op=min))


def positions(mesh: Any) -> int:
    """A checksum of this rank's coordinates on all meshes of the hierarchy; zero if there is none."""
    hierarchy, _ = get_level(next(iter(mesh)))
    return sum(zlib.crc32(level.coordinates.dat.data_ro) for level in hierarchy or ())


def _centres(mesh: Any) -> np.ndarray:
    coordinates = mesh.coordinates
    points = coordinates.dat.data_ro_with_halos.reshape(-1, mesh.geometric_dimension)
    nodes = coordinates.cell_node_map().values_with_halo
    return sum(points[column] for column in nodes.T) / nodes.shape[1]


def space_below(space: Any) -> Any:
    hierarchy, level = get_level(space.mesh().unique())
    return firedrake.FunctionSpace(hierarchy[level - 1], space.ufl_element())


def embedding(space: Any) -> PETSc.Mat:
    """The interpolation into a scalar space from the continuous linear one on its mesh."""
    return interpolation(firedrake.TrialFunction(firedrake.FunctionSpace(space.mesh(), "CG", 1)), space)


def interpolation(expression: Any, space: Any) -> PETSc.Mat:
    """The matrix that interpolates an expression in a trial function into ``space``."""
    return _without_zeros(firedrake.assemble(firedrake.interpolate(expression, space), mat_type="aij").petscmat)


def prolongation(space: Any) -> PETSc.Mat:
    """The interpolation into ``space`` from the next coarser mesh, which is assembled once."""
    cache = space.mesh().unique()._shared_data_cache[CACHE]
    if space.ufl_element() not in cache:
        space = space.collapse()
        with present_node_positions(space.mesh().unique()):
            matrix = versions.assemble_prolongation(space_below(space), space).petscmat
        cache[space.ufl_element()] = _without_zeros(matrix)
    return cache[space.ufl_element()]


def _without_zeros(matrix: PETSc.Mat) -> PETSc.Mat:
    """Stored zeros would fill in the coarse operators. MatFilter takes as long as the assembly."""
    starts, columns, values = matrix.getValuesCSR()
    kept = np.abs(values) > _ROUNDING * np.abs(values).max(initial=0.0)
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
