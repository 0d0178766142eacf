"""How accurate each linear solve must be, and whether it may keep an old preconditioner.

The default solves only as well as a step can use (Eisenstat and Walker, SIAM J. Sci. Comput. 17, 1996). It does so
only where the user's settings leave that open, and reads them each time that it decides.
"""

from dataclasses import dataclass

from petsc4py import PETSc

from firedrake_kacanov.backend import capi
from firedrake_kacanov.backend.calls import is_given
from firedrake_kacanov.core.iterates import Point
from firedrake_kacanov.core.log import Log
from firedrake_kacanov.core.noise import Noise
from firedrake_kacanov.core.vectors import Vectors
from firedrake_kacanov.linear.chooser import Chooser

_LAG_OPTIONS = ("snes_lag_jacobian", "snes_lag_preconditioner", "ksp_reuse_preconditioner")
_TIGHTEST = 1e-10
# Under the first fraction of the first residual, Newton's steps leave under the second fraction of theirs.
_NEAR, _SLOW = 1e-3, 0.2
# A step is likely to be the last if the |F_new| / |F_old| that would end the solve is above this.
_LAST_CONTRACTION = 1e-3


@dataclass(frozen=True)
class Loosest:
    """The loosest relative tolerance of a linear solve."""

    #: The limit where the KSP measures the true residual.
    true_residual: float = 0.5
    #: The limit where the KSP measures a preconditioned residual, or constraints have to hold.
    otherwise: float = 0.01
    #: The limit for a multigrid of our choice, whose iterations cost little beside an assembly and a set-up.
    multigrid: float = 0.05


LOOSEST = Loosest()


def sets_accuracy_or_lag(snes: PETSc.SNES) -> bool:
    """Whether the user has the SNES steer its linear solves."""
    return (snes.getUseEW() or any(is_given(snes, name) for name in _LAG_OPTIONS)
            or any(capi.get(f"SNESGetLag{what}", snes, capi.Int) != [1] for what in ("Jacobian", "Preconditioner")))


class SolvePolicy:
    """Chooses loose tolerances and kept preconditioners, if ``is_inexact`` and the user has set none."""

    def __init__(self, snes: PETSc.SNES, chooser: Chooser, log: Log, is_inexact: bool,
                 has_coupled_fields: bool) -> None:
        self._snes, self._chooser, self._log = snes, chooser, log
        #: False under the paper's dampings, and once an inexact solve has cost a step.
        self.is_inexact = is_inexact
        self._has_coupled_fields, self._caution = has_coupled_fields, 1.0
        self.read_settings()

    def read_settings(self) -> None:
        """Before each linear solve, as the user may change them at any time."""
        self._chooser.defer_to_user()
        self._is_steered = sets_accuracy_or_lag(self._snes)

    @property
    def is_direct(self) -> bool:
        return self._chooser.krylov.is_direct

    @property
    def sets_tolerance(self) -> bool:
        return self.is_inexact and self._chooser.krylov.accepts_tolerance(self._has_coupled_fields)

    @property
    def keeps_preconditioner(self) -> bool:
        """Eisenstat and Walker's rule counts on one solve in each step, and an old preconditioner may need a second."""
        if not self.is_inexact or self._is_steered:
            return False
        return self.sets_tolerance if self.is_direct else self._chooser.krylov.ksp.getType() != "preonly"

    def loosest_tolerance(self, has_constraints: bool) -> float:
        if has_constraints or self._has_coupled_fields:
            return LOOSEST.otherwise
        if self._chooser.krylov.may_hide_errors:
            return LOOSEST.multigrid
        return LOOSEST.true_residual if self._chooser.krylov.measures_true_residual() else LOOSEST.otherwise

    def tolerance(self, rtol: float) -> float:
        """``rtol`` if the tolerance is ours to choose, and otherwise the KSP's."""
        given = self._chooser.krylov.ksp.getTolerances()[0]
        return max(self._caution * rtol, min(rtol, given)) if self.sets_tolerance else given

    def tighten(self, factor: float, why: str) -> None:
        """Multiply every later tolerance by ``factor``, down to the KSP's own."""
        self._caution *= factor
        self._log.note("tolerance", f"tightened to {self._caution:.1e} of the usual, as {why}")

    def solve_accurately(self, why: str) -> None:
        """For the rest of this solve, use the KSP as ``newtonls`` would."""
        if self.sets_tolerance or self.keeps_preconditioner:
            self._log.note("tolerance", f"the KSP's own from here on, with no kept preconditioner, as {why}")
        self.is_inexact = False

    def describe(self) -> list[str]:
        """For ``snes_view``."""
        lines = [f"linear tolerance: {'chosen for each step' if self.sets_tolerance else 'that of the KSP'}",
                 f"preconditioner: {'kept while that is cheaper' if self.keeps_preconditioner else 'as for newtonls'}"]
        krylov = self._chooser.krylov
        if self.sets_tolerance and krylov.ksp.getType() == "cg" and krylov.measures_true_residual():
            lines.append("linear norm: unpreconditioned")
        return lines


class ForcingTerms:
    """Follows the residuals of one solve. If its guess ``is_solved`` already, the linear solves aim at the noise."""

    def __init__(self, snes: PETSc.SNES, policy: SolvePolicy, noise: Noise, vectors: Vectors, has_constraints: bool,
                 is_affine: bool, is_solved: bool) -> None:
        self._snes, self._policy, self._noise, self._vectors = snes, policy, noise, vectors
        self._has_constraints, self._is_affine, self._is_solved = has_constraints, is_affine, is_solved
        self._norm = self._needed = 0.0
        #: The last step's ratio of residual norms.
        self.contraction = 1.0
        #: The solve's first point, and the norm to reach in place of its ``snes_rtol`` once that has not sufficed.
        self.first: Point | None = None
        self.lowered_target: float | None = None

    def target(self, point: Point) -> float:
        """The residual norm at which the solve is expected to end, seen from ``point``."""
        rtol, atol, _, _ = self._snes.getTolerances()
        per_plain = point.norm / point.plain_norm if point.plain_norm else 1.0
        first = self.first or point
        relative = rtol * first.norm if self.lowered_target is None else self.lowered_target
        if _LAST_CONTRACTION * point.norm < relative and self.lowered_target is None:
            # The last step must meet PETSc's test too, which is in the user's units.
            relative = min(relative, rtol * first.plain_norm * per_plain)
        return max(relative, atol * per_plain)

    def note(self, point: Point) -> None:
        """Record the residual at the start of a step."""
        if self._norm and point.norm != self._norm:
            self.contraction = point.norm / self._norm
        self._norm, self._needed = point.norm, self.target(point) / (point.norm or 1.0)

    @property
    def is_slow_near_the_end(self) -> bool:
        """Whether the last step was too slow for Newton's method, with most of the first residual gone."""
        return bool(self.first and self._norm < _NEAR * self.first.norm and self.contraction > _SLOW)

    @property
    def old_derivative_suffices(self) -> bool:
        """After a Newton step the old F' is wrong by about twice that step's contraction."""
        return 4 * self.contraction < min(self._needed, 0.1) and self._policy.keeps_preconditioner

    def rtol(self, point: Point, blend: float) -> float:
        """Linear errors alone must leave room to finish within a third of the steps that are left."""
        if self._is_solved or self._is_affine:
            # Such a solve is to end in one step, in whichever norm the KSP measures.
            noise = self._is_solved and self._vectors.norm(self._noise.predicted(point.x)) / (point.plain_norm or 1.0)
            return min(max(0.01 * max(self._needed, noise), 1e-12), 0.01)
        steps_left = max(self._snes.getTolerances()[3] - self._snes.getIterationNumber(), 3)
        loosest = min(self._policy.loosest_tolerance(self._has_constraints), self._needed ** (3 / steps_left))
        return forcing_term(self.contraction, self._needed, blend, loosest)


def forcing_term(contraction: float, needed: float, blend: float, loosest: float) -> float:
    """The relative tolerance of the next linear solve.

    ``contraction`` is the last step's ratio of residuals, and ``needed`` the ratio that would end
    the solve. A Newton step can square the contraction (Eisenstat and Walker's second choice); a
    Kačanov step can only repeat it.
    """
    attainable = 0.5 * contraction ** (1 + blend) if contraction < 1 else 1.0
    # The last solve need do no more than finish, whichever norm it measures.
    return min(max(attainable, 0.5 * needed, _TIGHTEST), max(loosest, min(0.3 * needed, 0.1)))
