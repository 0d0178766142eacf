"""A KSP of our own. It runs what we choose, or iterates with old factors, and leaves the user's as it is."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial

import numpy as np
from petsc4py import PETSc

from firedrake_kacanov.backend.calls import default_of
from firedrake_kacanov.backend.ksp import PETSC_RTOL
from firedrake_kacanov.backend.settings import changed, prefix_of
from firedrake_kacanov.core.scaling import Scaling
from firedrake_kacanov.core.vectors import entries, fill
from firedrake_kacanov.linear.budget import Budget
from firedrake_kacanov.linear.krylov import UNPRECONDITIONED, Krylov
from firedrake_kacanov.linear.operator import AssembledOperator

#: Our own solvers' options have this after the solver's prefix, so that Firedrake's defaults do not hide them.
PREFIX = "kacanov_"
_MONITORS, _WEIGHTED = "kacanov_monitors", "kacanov_weighted_rows"

#: Applies an approximate inverse to the first vector, into the second.
Preconditioner = Callable[[PETSc.Vec, PETSc.Vec], None]


def stand_in(users: PETSc.KSP) -> PETSc.KSP:
    """A KSP with the prefix of the user's, and so with the monitors and views that their options ask for."""
    ksp = _created(users, "")
    ksp.setMonitor(_call_monitors)
    return ksp


def outer_ksp(users: PETSc.KSP) -> PETSc.KSP:
    """FGMRES, for a preconditioner that is another KSP. It applies that once less than GMRES would."""
    ksp = _created(users, PREFIX)
    ksp.setType("fgmres")
    ksp.setPC(python_pc(ksp))
    return ksp


def python_pc(ksp: PETSc.KSP, view: Callable[[PETSc.Viewer], None] = lambda viewer: None) -> PETSc.PC:
    """A PC that applies the preconditioner of the ``PrivateKSP`` that is running."""
    pc = PETSc.PC().createPython(_Applied(view), ksp.comm)
    pc.incrementTabLevel(0, parent=ksp)
    return pc


class PrivateKSP(Krylov):
    """It reads the operators from the user's KSP. With no ``precondition``, its own PC is a factorisation.

    Otherwise it iterates within the ``budget`` for each right-hand side, in a norm that is free of the fields' units.
    ``emphasis`` is a further weight on each row in that norm.
    """

    def __init__(self, snes: PETSc.SNES, ksp: PETSc.KSP, operator: AssembledOperator, scaling: Scaling,
                 precondition: Preconditioner | None, budget: Callable[[np.ndarray], Budget],
                 emphasis: np.ndarray | float = 1.0) -> None:
        super().__init__(snes, ksp, operator, scaling.vectors)
        self._scaling, self._precondition, self._budget, self._emphasis = scaling, precondition, budget, emphasis

    @contextmanager
    def running(self) -> Iterator[None]:
        ksp, users = self.ksp, self._snes.getKSP()
        ksp.setOperators(*users.getOperators())
        # Kept for longer, the user's monitors would be in a cycle that the collector cannot see.
        with super().running(), changed(partial(ksp.setAttr, _MONITORS), None, users.getMonitor()):
            yield
        if ksp.getMonitor():
            users.setIterationNumber(ksp.getIterationNumber())
            users.setResidualNorm(np.nan_to_num(ksp.getResidualNorm(), nan=np.inf, posinf=np.inf))
            users.setConvergedReason(ksp.getConvergedReason())

    def _prepared(self, rhs: np.ndarray, rtol: float | None, settings: ExitStack) -> np.ndarray:
        if not self._precondition:
            return rhs
        ksp, (operator, matrix) = self.ksp, self.ksp.getOperators()
        # The Dirichlet rows are solved apart, and no solution can meet the part in the transposed null space.
        vector = fill(self._vectors.residual, rhs * self._scaling.free)
        if nullspace := operator.getTransposeNullSpace() or (ksp.getType() == "cg" and operator.getNullSpace()):
            nullspace.remove(vector)
        rhs, applied = entries(vector), ksp.getPC().getPythonContext()
        ksp.addConvergenceTest(self._budget(rhs))
        settings.callback(ksp.setConvergenceTest, None)
        ksp.setNormType(UNPRECONDITIONED)
        settings.callback(setattr, applied, "precondition", None)
        applied.precondition = precondition = self._precondition
        if not self._scaling.is_system:
            return rhs
        weights, work = self._emphasis * self._weights(rhs), self._vectors.state
        applied.precondition = lambda x, y: precondition(fill(work, x.array_r / weights), y)
        ksp.setOperators(_with_weights(ksp, operator, weights), matrix)
        return weights * rhs

    def _weights(self, rhs: np.ndarray) -> np.ndarray:
        """The equations' weights. Old factors can do with the last solve's; otherwise one application gives them."""
        scaling, operator, vectors = self._scaling, self._operator, self._vectors
        if not (scaling.is_measured or (scaling.is_inherited and not self.may_hide_errors)):
            assert self._precondition and operator.state is not None
            self._precondition(fill(vectors.state, rhs), vectors.direction)
            scaling = Scaling(vectors, operator.fields)
            scaling.measure(operator.state, rhs, entries(vectors.direction), operator.multiply)
        return np.where(scaling.entry_weights > 0, scaling.entry_weights, 1.0)


def _created(users: PETSc.KSP, infix: str) -> PETSc.KSP:
    ksp = PETSc.KSP().create(users.comm)
    ksp.setOptionsPrefix(prefix_of(users) + infix)
    ksp.incrementTabLevel(0, parent=users)
    ksp.setFromOptions()
    ksp.setTolerances(rtol=default_of(users, "ksp_rtol", PETSC_RTOL))
    return ksp


def _call_monitors(ksp: PETSc.KSP, iteration: int, norm: float) -> None:
    for monitor, args, kwargs in ksp.getAttr(_MONITORS) or ():
        monitor(ksp, iteration, norm, *args, **kwargs)


def _with_weights(ksp: PETSc.KSP, operator: PETSc.Mat, weights: np.ndarray) -> PETSc.Mat:
    if (weighted := ksp.getAttr(_WEIGHTED)) is None:
        weighted = PETSc.Mat().createPython(operator.getSizes(), _WeightedRows(), comm=operator.comm)
        ksp.setAttr(_WEIGHTED, weighted)
    context = weighted.getPythonContext()
    context.operator, context.weights = operator, weights
    weighted.setNullSpace(operator.getNullSpace())
    return weighted


class _Applied:
    """The context of a PC that calls a function."""

    precondition: Preconditioner

    def __init__(self, view: Callable[[PETSc.Viewer], None]) -> None:
        self._view = view

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.precondition(x, y)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        if viewer.getType() == PETSc.Viewer.Type.ASCII:
            self._view(viewer)


class _WeightedRows:
    """The context of the Mat diag(weights) times the operator. A viewer gets the operator itself."""

    operator: PETSc.Mat
    weights: np.ndarray

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.operator.mult(x, y)
        y.array[:] *= self.weights

    def view(self, matrix: PETSc.Mat, viewer: PETSc.Viewer) -> None:
        self.operator.view(viewer)
