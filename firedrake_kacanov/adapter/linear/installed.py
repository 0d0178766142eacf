"""Put a preconditioner of our choice in the SNES's KSP, and take it out again."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from firedrake.petsc import DEFAULT_DIRECT_SOLVER, PETSc

from firedrake_kacanov.adapter import capi, structs
from firedrake_kacanov.adapter.database import options_of, prefix_of
from firedrake_kacanov.adapter.snes.calls import default_of, is_given

#: Our options have this after the solver's prefix, so that Firedrake's defaults do not hide them.
PREFIX = "kacanov_"
_ATTRIBUTE = "kacanov_installed"
_LINEAR = ("ksp_", "pc_", "mat_", "pmat_", "sub_", "mg_", "fieldsplit_", "pmg_")
_OBSERVING = ("monitor", "view", "converged_reason")
_PETSC_LIMITS = (1e-50, 1e4, 10_000)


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
        pc.setAttr(_ATTRIBUTE, True)
        _share_operators(ksp, pc)
        with self.options_inserted(ksp):
            pc.setFromOptions()
        return pc


def is_ours(pc: PETSc.PC) -> bool:
    return bool(pc.getAttr(_ATTRIBUTE))


def _prefix(ksp: PETSc.KSP) -> str:
    return f"{prefix_of(ksp)}{PREFIX}"


def _of_pc(options: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in options.items() if not name.startswith("ksp_")}


def _share_operators(ksp: PETSc.KSP, pc: PETSc.PC) -> None:
    if capi.has_operators(ksp):
        pc.setOperators(*ksp.getOperators())


def _set_pc(ksp: PETSc.KSP, pc: PETSc.PC) -> None:
    _share_operators(ksp, pc)
    ksp.setPC(pc)
    if capi.has_operators(ksp):
        # This tells the KSP that its preconditioner is not set up.
        ksp.setOperators(*pc.getOperators())
