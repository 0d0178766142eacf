"""Where the user has chosen no linear solver: choose one, watch it, and go back to factors if it is slow."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from firedrake.petsc import DEFAULT_DIRECT_SOLVER, PETSc

from firedrake_kacanov.backend import capi, structs
from firedrake_kacanov.backend.calls import default_of, is_given
from firedrake_kacanov.backend.settings import options_of, prefix_of
from firedrake_kacanov.core.log import Log
from firedrake_kacanov.core.vectors import Vectors, fill
from firedrake_kacanov.linear.presets import Choice, Layout, MatrixProperties, choose, factorisation_price

#: Our options have this after the solver's prefix, so that Firedrake's defaults do not hide them.
PREFIX = "kacanov_"
_ATTRIBUTE = "kacanov_installed"
_LINEAR = ("ksp_", "pc_", "mat_", "pmat_", "sub_", "mg_", "fieldsplit_", "pmg_")
_OBSERVING = ("monitor", "view", "converged_reason")
_PETSC_LIMITS = (1e-50, 1e4, 10_000)


@dataclass(frozen=True)
class RateLimits:
    """What a chosen solver is held to."""

    #: A rate is judged after this fraction of a factorisation's price, as CG's residual may rise at first.
    grace: float = 0.25
    #: Factors serve several steps, so multigrid must gain at least this many digits for their price.
    digits: float = 4.0
    #: The gap between a row and its column that rounding explains, over the diagonal entry.
    asymmetry: float = 1e-10


RATE = RateLimits()


class Chooser:
    """With no ``layout`` the choice is not ours, and this does nothing."""

    def __init__(self, ksp: PETSc.KSP, layout: Layout | None, is_diffusion: bool, properties: MatrixProperties,
                 vectors: Vectors, log: Log) -> None:
        self._ksp, self._is_diffusion, self._vectors, self._log = ksp, is_diffusion, vectors, log
        self._installed, self.properties = Installed.of(ksp), properties
        self._layout = layout if layout and self._installed.is_untouched(ksp) else None
        self.choice = Choice("the KSP's own", {}, "it is set by the user or no choice applies")
        self._objection = ""
        if self._layout:
            self._choose()
        else:
            self._installed.withdraw(ksp)

    @property
    def is_active(self) -> bool:
        return self._layout is not None

    def prepare(self) -> None:
        """Before a set-up, test what the choice assumes of the KSP's matrix."""
        if not (self._layout and self.choice.options):
            return
        self.properties = self._inspected(matrix := self._ksp.getOperators()[1])
        self._choose()
        if self.choice.is_iterative and not self.properties.is_positive:
            # On coarse levels the unit Dirichlet rows would cancel their neighbours. No solution depends on them.
            diagonal = matrix.getDiagonal(self._vectors.state)
            diagonal.array[self._layout.user.fields.fixed] = -1
            matrix.setDiagonal(diagonal)

    def give_up(self, why: str) -> None:
        """Go one solver back, for good."""
        is_symmetric = self.properties.is_symmetric and self.choice.is_iterative
        self.properties = replace(self.properties, is_symmetric=is_symmetric, objection=f"{self.choice.name} {why}")
        self._choose()

    def note_time_loop(self) -> None:
        """In 2D a solve with kept factors costs less than one by algebraic multigrid, so they pay in the end."""
        if self._layout and self._layout.dimension == 2 and self.choice.is_iterative and not self.choice.is_geometric:
            self.properties = replace(self.properties, objection="factors can be kept through a time loop")
            self._choose()

    def factorise(self, why: str) -> None:
        """For the rest of this solve."""
        if self.choice.is_iterative:
            self._objection = why
            self._choose()

    @contextmanager
    def running(self) -> Iterator[None]:
        """Around a run of the KSP. It is ended if, at its present rate, it would cost more than factors."""
        ksp, layout = self._ksp, self._layout
        with self._installed.options_inserted(ksp), ExitStack() as watch:
            if layout and self.choice.is_iterative:
                matrix = ksp.getOperators()[1]
                if layout.is_vector and self.choice.options["pc_type"] == "gamg" and not matrix.getNearNullSpace():
                    matrix.setNearNullSpace(layout.rigid_motions())
                ksp.addConvergenceTest(_RateTest(factorisation_price(layout)))
                watch.callback(ksp.setConvergenceTest, None)
            yield

    def _choose(self) -> None:
        assert self._layout
        properties = replace(self.properties, objection=self.properties.objection or self._objection)
        self.choice = choose(self._layout, self._is_diffusion, properties)
        if self.choice.options != self._installed.options:
            self._log.note("linear", f"solver chosen: {self.choice}")
            self._installed.put(self._ksp, self.choice.options)

    def _inspected(self, matrix: PETSc.Mat) -> MatrixProperties:
        vectors = self._vectors
        noise = fill(vectors.state, vectors.noise())
        matrix.mult(noise, vectors.residual)
        matrix.multTranspose(noise, vectors.direction)
        image, diagonal = vectors.residual.array_r, matrix.getDiagonal(vectors.state).array_r
        is_uneven = np.abs(image - vectors.direction.array_r) > RATE.asymmetry * (np.abs(image) + np.abs(diagonal))
        uneven, negative = vectors.sum([is_uneven.any(), (diagonal < 0).any()])
        return replace(self.properties, is_symmetric=self.properties.is_symmetric and not uneven,
                       is_positive=self.properties.is_positive and not negative)


class _RateTest:
    """A KSP's convergence test that only ever ends a slow solve. The rate is that of the latter half so far."""

    def __init__(self, price: float) -> None:
        self._price, self._norms = price, list[float]()

    def __call__(self, ksp: PETSc.KSP, iteration: int, norm: float) -> int:
        self._norms[iteration:] = [norm]
        wanted = self._norms[iteration // 2] * 10 ** (-RATE.digits * iteration / 2 / self._price)
        is_slow = iteration >= RATE.grace * self._price and norm > wanted
        return ksp.ConvergedReason.DIVERGED_MAX_IT if is_slow else ksp.ConvergedReason.ITERATING


class Installed:
    """What we have put in a KSP, which keeps this from one solve to the next."""

    def __init__(self, ksp: PETSc.KSP) -> None:
        self._usual = self._ours = ksp.getPC()
        self.options: dict[str, Any] = {}

    @classmethod
    def of(cls, ksp: PETSc.KSP) -> "Installed":
        if ksp.getAttr(_ATTRIBUTE) is None:
            ksp.setAttr(_ATTRIBUTE, cls(ksp))
        return ksp.getAttr(_ATTRIBUTE)

    def is_untouched(self, ksp: PETSc.KSP) -> bool:
        """Whether the user has said nothing of the linear solver, by option or in code."""
        pc, (rtol, *limits) = ksp.getPC(), ksp.getTolerances()
        if any(name.startswith(_LINEAR) and not any(part in name for part in _OBSERVING) and is_given(ksp, name)
               for name in options_of(ksp)):
            return False
        if not (self._has_our_ksp(ksp) and self._has_our_pc(ksp)):
            return False
        if pc.getType() in ("lu", "cholesky") and not pc.getFactorSolverType() == DEFAULT_DIRECT_SOLVER == "mumps":
            return False
        return (rtol == default_of(ksp, "ksp_rtol", None) and tuple(limits) == _PETSC_LIMITS
                and not ksp.getConvergenceTest() and structs.requested_norm(ksp) == ksp.NormType.DEFAULT)

    def put(self, ksp: PETSc.KSP, options: dict[str, Any]) -> None:
        """No options stand for Firedrake's LU. A new type of KSP keeps the preconditioner."""
        is_new = _of_pc(options) != _of_pc(self.options)
        self.options = options
        if is_new:
            self._ours = self._made(ksp) if options else self._usual
            _set_pc(ksp, self._ours)
        ksp.setType(options.get("ksp_type", "preonly"))
        if "ksp_gmres_restart" in options:
            ksp.setGMRESRestart(options["ksp_gmres_restart"])

    def withdraw(self, ksp: PETSc.KSP) -> None:
        """Give back Firedrake's defaults, in whichever half the user has not changed since."""
        if self.options and self._has_our_ksp(ksp):
            ksp.setType("preonly")
        if self.options and self._has_our_pc(ksp):
            _set_pc(ksp, self._usual)
        self._ours, self.options = self._usual, {}

    @contextmanager
    def options_inserted(self, ksp: PETSc.KSP) -> Iterator[None]:
        """PETSc reads the options of a level or a split only when it sets that up."""
        database = PETSc.Options(_prefix(ksp))
        for name, value in self.options.items():
            database.setValue(name, value)
        try:
            yield
        finally:
            for name in self.options:
                database.delValue(name)

    def _has_our_ksp(self, ksp: PETSc.KSP) -> bool:
        return bool(ksp.getType() == self.options.get("ksp_type", "preonly"))

    def _has_our_pc(self, ksp: PETSc.KSP) -> bool:
        return bool(ksp.getPC() == self._ours and self._ours.getType() == self.options.get("pc_type", "lu"))

    def _made(self, ksp: PETSc.KSP) -> PETSc.PC:
        pc = PETSc.PC().create(ksp.comm)
        pc.setOptionsPrefix(_prefix(ksp))
        pc.incrementTabLevel(0, parent=self._usual)
        pc.setDM(ksp.getDM())
        _fraction_operators(ksp, pc)
        with self.options_inserted(ksp):
            pc.setFromOptions()
        return pc


def _prefix(ksp: PETSc.KSP) -> str:
    return f"{prefix_of(ksp)}{PREFIX}"


def _of_pc(options: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in options.items() if not name.startswith("ksp_")}


def _fraction_operators(ksp: PETSc.KSP, pc: PETSc.PC) -> None:
    if capi.has_operators(ksp):
        pc.setOperators(*ksp.getOperators())


def _set_pc(ksp: PETSc.KSP, pc: PETSc.PC) -> None:
    _fraction_operators(ksp, pc)
    ksp.setPC(pc)
    if capi.has_operators(ksp):
        # This tells the KSP that its preconditioner is not set up.
        ksp.setOperators(*pc.getOperators())
