"""A KSP of our own, which runs what we choose and leaves the user's as it is."""

import ctypes
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from firedrake.petsc import DEFAULT_DIRECT_SOLVER, PETSc

from firedrake_kacanov.backend import capi, structs
from firedrake_kacanov.backend.calls import default_of, is_given
from firedrake_kacanov.backend.settings import defaults_inserted, options_of, prefix_of
from firedrake_kacanov.core.vectors import Vectors, fill
from firedrake_kacanov.linear.blocks import Layout
from firedrake_kacanov.linear.presets import Choice, Kind
from firedrake_kacanov.linear.split import Split

#: Our preconditioners' options have this after the solver's prefix, so that Firedrake's defaults do not hide them.
PREFIX = "kacanov_"
_LINEAR = ("ksp_", "pc_", "mat_", "pmat_", "sub_", "mg_", "fieldsplit_", "pmg_")
_OBSERVING = ("monitor", "view", "converged_reason")
PETSC_RTOL, _PETSC_LIMITS = 1e-5, (1e-50, 1e4, 10_000)
_PETSC_RESTART = 30
_ICNTL, _CNTL = range(1, 39), range(1, 8)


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
    return (rtol in (default_of(ksp, "ksp_rtol", None), PETSC_RTOL) and tuple(limits) == _PETSC_LIMITS
            and not any(switches) and structs.requested_norm(ksp) == structs.requested_side(ksp) == structs.NO_REQUEST)


def has_mumps_controls(pc: PETSc.PC) -> bool:
    """Until MUMPS has run, each control reads as zero unless it was set."""
    factors = capi.factor_matrix(pc)
    return factors is not None and any([*map(factors.getMumpsIcntl, _ICNTL), *map(factors.getMumpsCntl, _CNTL)])


class PrivateKSP:
    """It has the prefix of the user's KSP, and so the monitors and views that their options ask for."""

    def __init__(self, users: PETSc.KSP, vectors: Vectors) -> None:
        self._vectors, self._prefix = vectors, prefix_of(users)
        self.ksp = ksp = PETSc.KSP().create(users.comm)
        ksp.setOptionsPrefix(users.getOptionsPrefix())
        ksp.incrementTabLevel(0, parent=users)
        ksp.setFromOptions()
        ksp.setTolerances(rtol=default_of(users, "ksp_rtol", PETSC_RTOL))
        self._lu, self._monitors = ksp.getPC(), list[tuple[Callable, tuple, dict]]()
        ksp.setMonitor(_call_each, args=(self._monitors,))
        #: What was last set up.
        self.choice: Choice | None = None
        self._sweep: _Sweep | None = None
        self._weighted: PETSc.Mat | None = None
        self._set_up_for = self._refreshed_for = (0, 0)

    def holds(self, choice: Choice) -> bool:
        return self.choice is not None and self.choice.kind is choice.kind

    def set_up(self, choice: Choice, layout: Layout, matrix: PETSc.Mat) -> bool:
        """Whether that worked on all ranks.

        It comes before ``KSPSolve``, where an error would leave PETSc's count of nested solves raised.
        """
        if not self.holds(choice):
            self._set_pc(choice, layout)
        self.choice, ksp = choice, self.ksp
        ksp.setType(choice.options.get("ksp_type", "preonly"))
        ksp.setGMRESRestart(choice.options.get("ksp_gmres_restart", _PETSC_RESTART))
        ksp.setOperators(matrix)
        has_failed = False
        try:
            with capi.returning_errors():
                if self._sweep and self._set_up_for != _version(matrix):
                    self._sweep.split.set_up(matrix)
                    self._set_up_for = self._refreshed_for = _version(matrix)
                elif choice.kind is Kind.CHOLESKY:
                    with defaults_inserted(self._prefix + PREFIX, choice.options):
                        ksp.setUp()
        except Exception:
            has_failed = True
        return not self._vectors.any(np.array(has_failed))

    def refresh(self, matrix: PETSc.Mat) -> None:
        """Before a solve with the old preconditioner."""
        if self._sweep and self._refreshed_for != _version(matrix):
            self._sweep.split.refresh(matrix)
            self._refreshed_for = _version(matrix)

    def precondition(self, residual: np.ndarray) -> np.ndarray:
        assert self._sweep
        return self._sweep.split.apply(residual)

    @contextmanager
    def standing_in(self, users: PETSc.KSP, weights: np.ndarray | None) -> Iterator[None]:
        """For one solve with the user's operators, each row times its weight if there are ``weights``."""
        ksp, (operator, matrix) = self.ksp, users.getOperators()
        if self._sweep:
            self._sweep.weights = weights
        ksp.setOperators(operator if weights is None else self._with_weights(operator, weights), matrix)
        # Kept for longer, the user's monitors would be in a cycle that the collector cannot see.
        self._monitors[:] = users.getMonitor() or ()
        try:
            yield
        finally:
            self._monitors.clear()
        users.setIterationNumber(ksp.getIterationNumber())
        users.setResidualNorm(ksp.getResidualNorm())
        users.setConvergedReason(ksp.getConvergedReason())

    def _set_pc(self, choice: Choice, layout: Layout) -> None:
        pc, prefix = self._lu, self._prefix + PREFIX
        self._sweep, self._set_up_for = None, (0, 0)
        if choice.kind is not Kind.LU:
            pc = PETSc.PC().create(self.ksp.comm)
            pc.setOptionsPrefix(prefix)
            pc.incrementTabLevel(0, parent=self._lu)
        if choice.kind is Kind.MULTIGRID:
            self._sweep = _Sweep(Split(layout, prefix, self._vectors))
            pc.setType("python")
            pc.setPythonContext(self._sweep)
        elif choice.kind is Kind.CHOLESKY:
            with defaults_inserted(prefix, choice.options):
                pc.setFromOptions()
        self.ksp.setPC(pc)

    def _with_weights(self, operator: PETSc.Mat, weights: np.ndarray) -> PETSc.Mat:
        if self._weighted is None:
            self._weighted = PETSc.Mat().createPython(operator.getSizes(), _WeightedRows(), comm=operator.comm)
        context = self._weighted.getPythonContext()
        context.operator, context.weights = operator, weights
        self._weighted.setNullSpace(operator.getNullSpace())
        return self._weighted


def _version(matrix: PETSc.Mat) -> tuple[int, int]:
    return matrix.getId(), matrix.stateGet()


def _call_each(ksp: PETSc.KSP, iteration: int, norm: float, monitors: list[tuple[Callable, tuple, Any]]) -> None:
    for monitor, args, kwargs in monitors:
        monitor(ksp, iteration, norm, *args, **kwargs)


class _Sweep:
    """A PC's context. An error gives a result that is not finite, which ends the KSP on all ranks."""

    def __init__(self, split: Split) -> None:
        self.split = split
        self.weights: np.ndarray | None = None

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        try:
            with capi.returning_errors(), np.errstate(all="ignore"):
                fill(y, self.split.apply(x.array_r if self.weights is None else x.array_r / self.weights))
        except Exception:
            y.array_w[:] = np.nan

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        if viewer.getType() == PETSc.Viewer.Type.ASCII:
            self.split.view(viewer)


class _WeightedRows:
    """A Mat's context, for diag(weights) times the operator."""

    operator: PETSc.Mat
    weights: np.ndarray

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.operator.mult(x, y)
        y.array[:] *= self.weights
