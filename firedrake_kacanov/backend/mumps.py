"""MUMPS's controls: whether the user has set any, and those that repair failed factors."""

from collections.abc import Iterator

from petsc4py import PETSc

from firedrake_kacanov.backend import capi
from firedrake_kacanov.backend.calls import is_given

# MUMPS's ICNTL(14): the workspace beyond its estimate, in per cent.
_RELAXATION, _MOST_RELAXATION = 14, 20_000
# MUMPS's ICNTL(24): whether a pivot that is only rounding counts as zero.
_NULL_PIVOTS = 24
_ICNTL, _CNTL = range(1, 39), range(1, 8)
_Failed = PETSc.PC.FailedReason


def has_mumps_controls(pc: PETSc.PC) -> bool:
    """Until MUMPS has run, each control reads as zero unless it was set."""
    factors = capi.factor_matrix(pc)
    return factors is not None and any([*map(factors.getMumpsIcntl, _ICNTL), *map(factors.getMumpsCntl, _CNTL)])


def renew_failed_factors(pc: PETSc.PC) -> bool:
    """Discard the failed factors in ``pc``, which would refuse every later matrix.

    True if some were tried again: with more workspace, or with null pivots if the matrix has a null space.
    """
    retried = False
    for *outer, inner in _nested(pc):
        if inner.getType() in ("lu", "cholesky") and inner.getFactorSolverType() == "mumps" and inner.getFailedReason():
            control, matrices, remedy = inner.getFactorMatrix().getMumpsIcntl, inner.getOperators(), {}
            if inner.getFailedReason() == _Failed.FACTOR_OUTMEMORY and control(_RELAXATION) < _MOST_RELAXATION:
                remedy = {_RELAXATION: 4 * max(control(_RELAXATION), 25), _NULL_PIVOTS: control(_NULL_PIVOTS)}
            elif matrices[1].getNullSpace() and not (control(_NULL_PIVOTS) or is_given(inner, _option(_NULL_PIVOTS))):
                remedy = {_RELAXATION: control(_RELAXATION), _NULL_PIVOTS: 1}
            inner.reset()
            inner.setOperators(*matrices)
            for failed in (*outer, inner):
                failed.setFailedReason(_Failed.NOERROR)
            if remedy:
                _factor(inner, remedy)
                retried = True
    return retried


def detect_null_pivots(pc: PETSc.PC) -> bool:
    """Factorise again and from now on with that detection; False if ``pc`` has none to switch on, or the user chose."""
    if pc.getFactorSolverType() != "mumps" or is_given(pc, _option(_NULL_PIVOTS)):
        return False
    if was_off := not pc.getFactorMatrix().getMumpsIcntl(_NULL_PIVOTS):
        pc.getFactorMatrix().setMumpsIcntl(_NULL_PIVOTS, 1)
        pc.getOperators()[1].stateIncrease()
    return was_off


def _option(control: int) -> str:
    return f"mat_mumps_icntl_{control}"


def _factor(pc: PETSc.PC, controls: dict[int, int]) -> None:
    """Through the options, which would override any other way of setting them."""
    options = PETSc.Options(pc.getOptionsPrefix())
    given = {name: options.getString(name, "") for name in map(_option, controls)}
    for name, value in zip(given, controls.values(), strict=True):
        options.setValue(name, value)
    try:
        pc.setUp()
    finally:
        for name, text in given.items():
            options.setValue(name, text) if text else options.delValue(name)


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
