"""Which savings the user's settings leave open. Each is decided here, from the settings as they are when it is used."""

from dataclasses import dataclass

from petsc4py import PETSc

from firedrake_kacanov.adapter import capi, structs
from firedrake_kacanov.adapter.snes.calls import default_of, is_given
from firedrake_kacanov.diagnosis.log import Log
from firedrake_kacanov.linear.chooser import Chooser

_PETSC_RTOL, _PETSC_ATOL, _PETSC_DIVTOL = 1e-5, 1e-50, 1e4
_LAG_OPTIONS = ("snes_lag_jacobian", "snes_lag_preconditioner", "ksp_reuse_preconditioner")


@dataclass(frozen=True)
class Loosest:
    """The loosest relative tolerance of a linear solve."""

    #: Where the KSP measures the true residual.
    true_residual: float = 0.5
    #: Where it measures a preconditioned one, or constraints have to hold.
    otherwise: float = 0.01
    #: With constraints and old factors, which still solve the constraints exactly.
    factored_constraints: float = 0.03


LOOSEST = Loosest()


def sets_accuracy_or_lag(snes: PETSc.SNES) -> bool:
    """Whether the user has the SNES steer its linear solves."""
    return (snes.getUseEW() or any(is_given(snes, name) for name in _LAG_OPTIONS)
            or any(capi.get(f"SNESGetLag{what}", snes, capi.Int) != [1] for what in ("Jacobian", "Preconditioner")))


class Economies:
    """Loose tolerances, CG's norm and kept preconditioners: ours to choose only if ``wanted``, and left unset."""

    def __init__(self, snes: PETSc.SNES, chooser: Chooser, log: Log, wanted: bool, mixes_units: bool) -> None:
        self._snes, self._chooser, self._log = snes, chooser, log
        self._ksp = ksp = snes.getKSP()
        self._was_direct = ksp.getType() == "preonly" and ksp.getPC().getType() in ("lu", "cholesky")
        #: False under the paper's dampings, and once a saving has cost a step.
        self.are_on = wanted
        self._default_rtol = None if is_given(ksp, "ksp_rtol") else default_of(ksp, "ksp_rtol", _PETSC_RTOL)
        self._names_a_test = is_given(ksp, "ksp_convergence_test")
        self._mixes_units, self._caution = mixes_units, 1.0

    @property
    def is_direct(self) -> bool:
        return not self._chooser.choice.is_iterative if self._chooser.is_active else self._was_direct

    @property
    def sets_tolerance(self) -> bool:
        """A KSP's norm adds the units of coupled fields, so it is not trusted with a loose solve of theirs."""
        if self._mixes_units and not self.is_direct:
            return False
        return self.are_on and not self._snes.getUseEW() and self._ksp.getTolerances()[0] == self._default_rtol

    @property
    def sets_norm(self) -> bool:
        """A preconditioned norm is blind to the local errors in the gradient that a law reacts to.

        But whatever the user has said of the KSP's test was meant for the norm that it has.
        """
        ksp = self._ksp
        if not (ksp.getType() == "cg" and self.sets_tolerance):
            return False
        has_own_test = self._names_a_test or ksp.getConvergenceTest()
        has_own_limits = ksp.getTolerances()[1:3] != (_PETSC_ATOL, _PETSC_DIVTOL)
        return not (has_own_test or has_own_limits or structs.requested_norm(ksp) != ksp.NormType.DEFAULT)

    @property
    def keeps_preconditioner(self) -> bool:
        """Eisenstat and Walker's rule counts on one solve in each step, and an old preconditioner may need a second."""
        if not self.are_on or sets_accuracy_or_lag(self._snes):
            return False
        return self.sets_tolerance and not self._names_a_test if self.is_direct else self._ksp.getType() != "preonly"

    @property
    def sees_true_residual(self) -> bool:
        return self.is_direct or self.sets_norm or self._ksp.getNormType() == self._ksp.NormType.UNPRECONDITIONED

    def loosest_tolerance(self, has_constraints: bool) -> float:
        if has_constraints or self._mixes_units:
            return LOOSEST.factored_constraints if self.is_direct else LOOSEST.otherwise
        is_true = self.is_direct or self.sets_norm or self._ksp.getType() in ("fgmres", "gcr")
        return LOOSEST.true_residual if is_true else LOOSEST.otherwise

    def tolerance(self, rtol: float) -> float:
        """``rtol`` if the tolerance is ours to choose, and otherwise the KSP's."""
        given = self._ksp.getTolerances()[0]
        return max(self._caution * rtol, min(rtol, given)) if self.sets_tolerance else given

    def tighten(self, factor: float, why: str) -> None:
        """Multiply every later tolerance by ``factor``, down to the KSP's own."""
        self._caution *= factor
        self._log.note("tolerance", f"tightened to {self._caution:.1e} of the usual, as {why}")

    def stop(self, why: str) -> None:
        """From now on solve as ``newtonls`` would."""
        if self.sets_tolerance or self.keeps_preconditioner:
            self._log.note("tolerance", f"the KSP's own from here on, with no kept preconditioner, as {why}")
        self.are_on = False
        self._chooser.factorise(why)

    def describe(self) -> list[str]:
        """For ``snes_view``."""
        lines = [f"linear tolerance: {'chosen for each step' if self.sets_tolerance else 'that of the KSP'}",
                 f"preconditioner: {'kept while that is cheaper' if self.keeps_preconditioner else 'as for newtonls'}"]
        return lines + ["linear norm: unpreconditioned"] * self.sets_norm
