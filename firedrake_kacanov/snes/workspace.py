"""More room for a factorisation that has outgrown its workspace."""

from collections.abc import Iterator

from petsc4py import PETSc

from firedrake_kacanov.snes import capi

# MUMPS's ICNTL(14): the workspace beyond its estimate, in per cent.
_RELAXATION, _MOST_RELAXATION = 14, 20_000


def enlarge_exhausted_workspaces(pc: PETSc.PC) -> bool:
    """Have each factorisation in ``pc`` that ran out of workspace done again with more; False if none can be."""
    enlarged = False
    for *outer, inner in _nested(pc):
        if inner.getType() in ("lu", "cholesky") and inner.getFactorSolverType() == "mumps":
            if inner.getFailedReason() == PETSc.PC.FailedReason.FACTOR_OUTMEMORY:
                factors = inner.getFactorMatrix()
                if (relaxation := factors.getMumpsIcntl(_RELAXATION)) < _MOST_RELAXATION:
                    factors.setMumpsIcntl(_RELAXATION, 4 * max(relaxation, 25))
                    capi.call("MatFactorClearError", factors)
                    for failed in (*outer, inner):
                        failed.setFailedReason(PETSc.PC.FailedReason.NOERROR)
                    inner.getOperators()[1].stateIncrease()
                    enlarged = True
    return enlarged


def _nested(pc: PETSc.PC) -> Iterator[tuple[PETSc.PC, ...]]:
    """``pc`` and the preconditioners inside it, each after those that hold it."""
    yield (pc,)
    inner = []
    if pc.getType() == "fieldsplit":
        inner = [ksp.getPC() for ksp in pc.getFieldSplitSubKSP()]
    elif pc.getType() == "mg":
        inner = [pc.getMGCoarseSolve().getPC()]
    elif pc.getType() == "python" and isinstance(getattr(pc.getPythonContext(), "pc", None), PETSc.PC):
        inner = [pc.getPythonContext().pc]
    for path in (path for child in inner for path in _nested(child)):
        yield pc, *path
