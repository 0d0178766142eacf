"""Start afresh where MUMPS has failed: for want of workspace, or on a singular matrix's last pivot."""

from collections.abc import Iterator

from petsc4py import PETSc

from firedrake_kacanov.adapter.snes.calls import is_given

_Failed = PETSc.PC.FailedReason
# MUMPS's ICNTL(14): the workspace beyond its estimate, in per cent.
_RELAXATION, _MOST_RELAXATION = 14, 20_000
# Its ICNTL(24): whether a pivot that is only rounding counts as zero.
_NULL_PIVOTS = 24


def renew_failed_factors(pc: PETSc.PC) -> bool:
    """Discard the failed factors in ``pc``, which would refuse every later matrix.

    True if some ran out of workspace, and were tried again with more.
    """
    retried = False
    for *outer, inner in _nested(pc):
        if inner.getType() in ("lu", "cholesky") and inner.getFactorSolverType() == "mumps" and inner.getFailedReason():
            is_exhausted = inner.getFailedReason() == _Failed.FACTOR_OUTMEMORY
            relaxation, matrices = inner.getFactorMatrix().getMumpsIcntl(_RELAXATION), inner.getOperators()
            inner.reset()
            inner.setOperators(*matrices)
            for failed in (*outer, inner):
                failed.setFailedReason(_Failed.NOERROR)
            if is_exhausted and relaxation < _MOST_RELAXATION:
                _factor(inner, 4 * max(relaxation, 25))
                retried = True
    return retried


def detect_null_pivots(pc: PETSc.PC) -> bool:
    """Factorise again and from now on with that detection; False if ``pc`` has none to switch on, or the user chose."""
    if pc.getFactorSolverType() != "mumps" or is_given(pc, f"mat_mumps_icntl_{_NULL_PIVOTS}"):
        return False
    if was_off := not pc.getFactorMatrix().getMumpsIcntl(_NULL_PIVOTS):
        pc.getFactorMatrix().setMumpsIcntl(_NULL_PIVOTS, 1)
        pc.getOperators()[1].stateIncrease()
    return was_off


def _factor(pc: PETSc.PC, relaxation: int) -> None:
    """Through the option, which would override any other way of setting it."""
    options, name = PETSc.Options(pc.getOptionsPrefix()), f"mat_mumps_icntl_{_RELAXATION}"
    given = options.getString(name, "")
    options.setValue(name, relaxation)
    try:
        pc.setUp()
    finally:
        options.setValue(name, given) if given else options.delValue(name)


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
