"""Requests that the solver cannot honour, and so must not ignore."""

import numpy as np
from petsc4py import PETSc

from firedrake_kacanov.backend import capi
from firedrake_kacanov.backend.user import user_problem

DIFFERENCING_OPTIONS = ("snes_mf", "snes_mf_operator", "snes_fd", "snes_fd_color")
_JACOBIAN_TESTS = ("snes_test_jacobian", "snes_compare_explicit", "snes_compare_coloring", "snes_compare_operator")


def check_scalars() -> None:
    if np.issubdtype(PETSc.ScalarType, np.complexfloating):
        raise NotImplementedError(
            "The Kačanov solver and line searches compare real energies, and this PETSc has complex scalars. "
            'Use a real build of Firedrake, or "snes_type": "newtonls" with one of PETSc\'s line searches.'
        )
    if np.finfo(PETSc.ScalarType).bits < 64:
        raise NotImplementedError(
            "The Kačanov solver and line searches need double precision, and this PETSc has single precision. "
            'Use a double-precision build of Firedrake, or "snes_type": "newtonls" with one of PETSc\'s line searches.'
        )


def check_no_bounds(snes: PETSc.SNES) -> None:
    """For the line searches, which take none."""
    if capi.variable_bounds(snes):
        raise NotImplementedError(
            "The Kačanov line searches do not support variable bounds. "
            'Use "snes_type": "kacanov", with "snes_kacanov_damping" for the step rule.'
        )


def check(snes: PETSc.SNES) -> None:
    """Raise unless ``snes_type kacanov`` can do all that ``snes`` has been asked to."""
    check_scalars()
    if user_problem(snes) is None:
        raise ValueError("snes_type kacanov derives its operator from a UFL form: "
                         "use it through Firedrake's solve or NonlinearVariationalSolver.")
    if snes.hasNPC() and snes.getNPCSide() == PETSc.PC.Side.LEFT:
        raise NotImplementedError('snes_type kacanov has no left preconditioning. Use "snes_npc_side": "right".')
    options = PETSc.Options(snes.getOptionsPrefix())
    for name in DIFFERENCING_OPTIONS:
        if options.getBool(name, False):
            raise ValueError(f"Option {name} differences the Jacobian, which snes_type kacanov replaces. "
                             'Remove it; for a matrix-free operator use "mat_type": "matfree".')
    for name in filter(options.hasName, _JACOBIAN_TESTS):
        raise ValueError(f"Option {name} checks the Jacobian, which snes_type kacanov replaces. "
                         'Run that check with "snes_type": "newtonls".')
