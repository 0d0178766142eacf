"""The exact number of rates above a shift s, where F' is symmetric and M is positive definite.

By Sylvester's law of inertia it is the number of negative pivots in F' + s M = L D L^T.
"""

from firedrake.petsc import PETSc

from firedrake_kacanov.backend.settings import defaults_inserted, prefix_of
from firedrake_kacanov.linear.choice import SolverKind, cholesky_options
from firedrake_kacanov.linear.private import PREFIX
from firedrake_kacanov.modes.pencil import Pencil

# MUMPS's ICNTL(13): ScaLAPACK would not count the pivots of the last front.
_COUNTING = {"mat_mumps_icntl_13": 1}
# MUMPS's INFOG(12). MatGetInertia would need the detection of null pivots, which takes a tiny pivot for zero.
_NEGATIVE_PIVOTS = 12


class Inertia:
    """Keeps the symbolic factorisation from one state to the next."""

    def __init__(self) -> None:
        self._ksp: PETSc.KSP | None = None

    @staticmethod
    def suits(pencil: Pencil) -> bool:
        """Only where the linear solver takes factors anyway."""
        is_assembled = pencil.problem.operator.matrices[0].getType() in ("seqaij", "mpiaij")
        return is_assembled and pencil.problem.linear.policy.is_direct and bool(pencil.mass_sign)

    def count_above_shift(self, pencil: Pencil) -> int | None:
        """None if the factorisation fails. The factors then serve the pencil, unless the user has set a solver."""
        problem, users = pencil.problem, pencil.problem.snes.getKSP()
        matrix, prefix = users.getOperators()[0], f"{prefix_of(users)}{PREFIX}inertia_"
        with defaults_inserted(prefix, cholesky_options(problem.user.u.function_space()[0].mesh()) | _COUNTING):
            if not self._ksp:
                self._ksp = PETSc.KSP().create(users.comm)
                self._ksp.setOptionsPrefix(prefix)
                self._ksp.setFromOptions()
            self._ksp.setOperators(matrix)
            self._ksp.setUp()
        if self._ksp.getPC().getFailedReason():
            self._ksp = None
            return None
        if problem.linear.chooser.choice.kind is not SolverKind.USERS:
            pencil.factors = self._ksp
        # The row of an entry that is held has a positive pivot.
        negative = self._ksp.getPC().getFactorMatrix().getMumpsInfog(_NEGATIVE_PIVOTS)
        return int(negative if pencil.mass_sign > 0 else pencil.unknowns - negative)
