"""Whether a KSP is still as Firedrake made it."""

import ctypes

from firedrake.petsc import DEFAULT_DIRECT_SOLVER, PETSc

from firedrake_kacanov.backend import capi, structs
from firedrake_kacanov.backend.calls import default_of, is_given
from firedrake_kacanov.backend.settings import options_of

#: PETSc's defaults for the relative tolerance, and for the absolute and divergence tolerances and the iterations.
PETSC_RTOL, PETSC_LIMITS = 1e-5, (1e-50, 1e4, 10_000)
_LINEAR = ("ksp_", "pc_", "mat_", "pmat_", "sub_", "mg_", "fieldsplit_", "pmg_")
_OBSERVING = ("monitor", "view", "converged_reason")


def is_untouched(ksp: PETSc.KSP) -> bool:
    """Whether the user has said nothing of the linear solver, by option or in code."""
    if any(name.startswith(_LINEAR) and not any(part in name for part in _OBSERVING) and is_given(ksp, name)
           for name in options_of(ksp)):
        return False
    pc, (rtol, *limits) = ksp.getPC(), ksp.getTolerances()
    if (ksp.getType(), pc.getType(), pc.getFactorSolverType(), DEFAULT_DIRECT_SOLVER) != (
            "preonly", "lu", "mumps", "mumps"):
        return False
    switches = (ksp.getConvergenceTest(), ksp.getInitialGuessNonzero(), ksp.getErrorIfNotConverged(),
                ksp.getAttr("__presolve__"), ksp.getAttr("__postsolve__"),
                *capi.get("PCGetReusePreconditioner", pc, ctypes.c_bool))
    # preonly does not read Firedrake's default tolerance.
    return (rtol in (default_of(ksp, "ksp_rtol", None), PETSC_RTOL) and tuple(limits) == PETSC_LIMITS
            and not any(switches) and structs.requested_norm(ksp) == structs.requested_side(ksp) == structs.NO_REQUEST)
