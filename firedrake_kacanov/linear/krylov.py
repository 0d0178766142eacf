"""One run of the KSP, with settings that last for that run alone, and the repair of failed factors."""

import ctypes
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import numpy as np
from petsc4py import PETSc

from firedrake_kacanov.backend import capi, structs
from firedrake_kacanov.backend.calls import is_given
from firedrake_kacanov.backend.settings import changed
from firedrake_kacanov.core.vectors import Vectors, entries, fill
from firedrake_kacanov.forms.assembly import has_entries
from firedrake_kacanov.linear.choice import Chooser
from firedrake_kacanov.linear.operator import AssembledOperator
from firedrake_kacanov.linear.policy import SolvePolicy

_UNPRECONDITIONED = PETSc.KSP.NormType.UNPRECONDITIONED
_LEFT_IN_MID_SOLVE = "kacanov_left_in_mid_solve"
_EVENT = PETSc.Log.Event("KacanovDirection")
# MUMPS's ICNTL(14): the workspace beyond its estimate, in per cent.
_RELAXATION, _MOST_RELAXATION = 14, 20_000
# MUMPS's ICNTL(24): whether a pivot that is only rounding counts as zero.
_NULL_PIVOTS = 24


class Krylov:
    """Runs the KSP on the assembled operator. With ``converts_multigrid``, that may get Galerkin levels."""

    def __init__(self, snes: PETSc.SNES, operator: AssembledOperator, policy: SolvePolicy,
                 chooser: Chooser, vectors: Vectors, converts_multigrid: bool) -> None:
        self._snes, self._operator, self._policy = snes, operator, policy
        self._chooser, self._vectors, self._converts_multigrid = chooser, vectors, converts_multigrid
        ksp = self.ksp
        # An exception leaves the KSP's work vectors locked. A reset is collective, so it has waited until now.
        # Multigrid and field splits do not survive one under Firedrake's DMs.
        if ksp.getAttr(_LEFT_IN_MID_SOLVE) and ksp.getPC().getType() not in ("mg", "fieldsplit"):
            ksp.reset()
        ksp.setAttr(_LEFT_IN_MID_SOLVE, None)

    @property
    def ksp(self) -> PETSc.KSP:
        return self._chooser.ksp

    def run(self, rhs: np.ndarray, rtol: float) -> np.ndarray:
        """Solve, to ``rtol`` if the tolerance is ours."""
        ksp, vectors, operator, policy = self.ksp, self._vectors, self._operator, self._policy
        vectors.direction.zeroEntries()
        with _EVENT, ExitStack() as settings:
            if not self._chooser.is_private and operator.is_read_by(ksp):
                settings.enter_context(operator.attached())
            sets_tolerance, sets_norm = policy.sets_tolerance or self._chooser.choice.is_iterative, policy.sets_norm
            given = operator.inactive_part(rhs)
            if self._chooser.is_private:
                given = settings.enter_context(self._chooser.running(given))
            elif self._converts_multigrid or operator.active is not None:
                operator.use_galerkin_levels()
            if sets_norm:
                settings.enter_context(changed(ksp.setNormType, structs.requested_norm(ksp), _UNPRECONDITIONED))
            if sets_tolerance:
                settings.enter_context(changed(ksp.setTolerances, ksp.getTolerances()[0], rtol))
            if operator.active is not None and not all(map(has_entries, operator.matrices)):
                # Such a preconditioner knows the active set only through a penalty.
                settings.enter_context(self.iterating(ksp.getTolerances()[3]))
            ksp.setAttr(_LEFT_IN_MID_SOLVE, True)
            ksp.solve(fill(vectors.residual, given), vectors.direction)
            ksp.setAttr(_LEFT_IN_MID_SOLVE, None)
        structs.linear_iterations.add(self._snes, ksp.getIterationNumber())
        # Preconditioning from the right leaves in what a direct solve would have projected out.
        if (policy.is_direct or self._chooser.is_private) and (nullspace := operator.matrices[0].getNullSpace()):
            nullspace.remove(vectors.direction)
        solution, fixed = entries(vectors.direction), operator.fixed
        # An inexact solve can move the boundary values, and the residual would never show it.
        solution[fixed] = rhs[fixed]
        if operator.active is None:
            return solution
        return np.where(operator.active, rhs / operator.active_diagonal(), solution)

    @contextmanager
    def may_fail(self) -> Iterator[None]:
        """For a solve that ``newtonls`` would not have made."""
        with changed(self.ksp.setErrorIfNotConverged, self.ksp.getErrorIfNotConverged(), False):
            yield

    @contextmanager
    def old_preconditioner(self) -> Iterator[None]:
        """Skip the set-up. Such a solve is ours to make, so it may fail, and Eisenstat and Walker's rule misses it."""
        self._chooser.keep_preconditioner()
        snes, pc = self._snes, self.ksp.getPC()
        (reuses,) = capi.get("PCGetReusePreconditioner", pc, ctypes.c_bool)
        with (changed(pc.setReusePreconditioner, reuses, True), changed(snes.setUseEW, snes.getUseEW(), False),
              self.may_fail()):
            yield

    @contextmanager
    def iterating(self, limit: int) -> Iterator[None]:
        """At most ``limit`` iterations. Old factors precondition FGMRES, which applies them once less than GMRES."""
        ksp = self.ksp
        _, atol, _, max_it = ksp.getTolerances()
        with ExitStack() as settings:
            if ksp.getType() == "preonly":
                # These settings meant nothing to preonly, and could end FGMRES early or be refused by it.
                settings.enter_context(changed(lambda value: ksp.setTolerances(atol=value), atol, 0.0))
                settings.enter_context(changed(ksp.setNormType, structs.requested_norm(ksp), _UNPRECONDITIONED))
                settings.enter_context(changed(ksp.setPCSide, structs.requested_side(ksp), PETSc.PC.Side.RIGHT))
                settings.enter_context(changed(ksp.setType, "preonly", "fgmres"))
            settings.enter_context(changed(lambda its: ksp.setTolerances(max_it=its), max_it, min(limit, max_it)))
            yield


_Failed = PETSc.PC.FailedReason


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
