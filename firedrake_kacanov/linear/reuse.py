"""Whether the last preconditioner is still worth keeping for a new operator."""

import math
from dataclasses import dataclass, replace

import numpy as np
from petsc4py import PETSc

from firedrake_kacanov.core.log import Log
from firedrake_kacanov.core.vectors import Vectors
from firedrake_kacanov.forms.assembly import has_entries
from firedrake_kacanov.linear.krylov import Krylov, LinearResult
from firedrake_kacanov.linear.operator import AssembledOperator


@dataclass(frozen=True)
class ReuseLimits:
    """When an old preconditioner costs more iterations than a set-up does, or turns indefinite."""

    #: The drift beyond which factors are dropped.
    factor_drift: float = 0.15
    #: The drift beyond which any other preconditioner, such as multigrid, is dropped.
    multigrid_drift: float = 0.07
    #: Without a diagonal to compare, a step that leaves under this fraction of the residual stands for a small drift.
    matrix_free_contraction: float = 0.2
    #: Factors that take fewer operations than this, at rows * fill^2, cost less than the calls of an iteration do.
    least_work: float = 5e5


REUSE = ReuseLimits()


@dataclass(frozen=True, eq=False)
class SetUp:
    """What is known of a preconditioner from the solve for which it was set up."""

    #: The PC's number and type, and whether it was the whole solver.
    identity: tuple[int, str, bool]
    #: The logarithm of the matrix's diagonal, if it has entries.
    log_diagonal: np.ndarray | None
    #: The active set of the bounds.
    active: np.ndarray | np.bool_
    digits_per_iteration: float
    #: The entries of the factors for each row.
    fill: float
    is_worth_keeping: bool


class Reuse:
    """Measures the drift: the root mean square of log(diagonal now / diagonal at the set-up).

    For a diffusion operator the diagonal is the local coefficient. ``mask`` selects the rows that count.
    """

    def __init__(self, users: PETSc.KSP, operator: AssembledOperator, vectors: Vectors, mask: np.ndarray,
                 earlier: SetUp | None, log: Log) -> None:
        self._users, self._operator, self._vectors, self._mask, self._log = users, operator, vectors, mask, log
        #: The last set-up, which may be an ``earlier`` solve's.
        self.set_up = earlier

    def price(self, krylov: Krylov, rtol: float, contraction: float) -> float | None:
        """The cost in iterations of a new preconditioner and a solve with it; None if a new one is due anyway."""
        old, is_direct = self.set_up, krylov.is_direct
        if not (old and old.is_worth_keeping and old.identity == _identity(krylov)):
            return None
        # The price comes from counts, as timings would not repeat.
        price = round(min(max(old.fill / 15, 3), 30)) if is_direct else (
            1.3 * _digits(rtol) / old.digits_per_iteration + 2)
        has_changed = None if self._operator.active is None else self._operator.active != old.active
        changes = 0 if has_changed is None else int(self._vectors.sum([has_changed.sum()])[0])
        # An entry that joins or leaves the active set changes the matrix by rank two, and so adds two iterations.
        if changes and not (is_direct and 2 * changes < price):
            is_close, why = False, f"{changes} entries of the active set have changed"
        elif old.log_diagonal is None:
            is_close, why = contraction < REUSE.matrix_free_contraction, f"the last step left {contraction:.2g} of |F|"
        else:
            drift = self._drift(old.log_diagonal, has_changed, is_direct)
            # An iteration gains less than the drift, because the change gathers in a few cells.
            is_close = drift < REUSE.factor_drift and drift ** (0.75 * price) < rtol if is_direct else (
                drift < REUSE.multigrid_drift)
            why = f"the diagonal has drifted by {drift:.2g}"
        self._log.note("preconditioner", f"{'kept' if is_close else 'dropped'}, as {why}")
        return price if is_close else None

    def note_set_up(self, krylov: Krylov, rtol: float, result: LinearResult) -> None:
        """Record the solve that has just been made with a new preconditioner."""
        old, active, matrix = self.set_up, self._operator.active, self._users.getOperators()[1]
        fill = old.fill if old and old.identity == _identity(krylov) else 0.0
        if result.reason > 0 and krylov.is_direct and not fill:
            fill = krylov.ksp.getPC().getFactorMatrix().getInfo()["nz_used"] / matrix.getSize()[0]
        is_costly = not krylov.is_direct or matrix.getSize()[0] * fill**2 >= REUSE.least_work
        is_worth_keeping = result.reason > 0 and is_costly
        self.set_up = SetUp(_identity(krylov),
                            self._log_diagonal() if is_worth_keeping and has_entries(matrix) else None,
                            np.False_ if active is None else active, _digits(rtol) / max(result.iterations, 1),
                            fill, is_worth_keeping)

    def drop(self) -> None:
        self.set_up = self.set_up and replace(self.set_up, is_worth_keeping=False)

    def _drift(self, reference: np.ndarray, is_left_out: np.ndarray | None, is_direct: bool) -> float:
        change = (self._log_diagonal() - reference).astype(float)
        if is_left_out is not None:
            change[is_left_out[self._mask]] = 0
        count, total, squares = self._vectors.sum([len(change), change.sum(), change @ change])
        count = max(count, 1)
        # A common factor does not matter to GMRES. Multigrid smooths with the new operator, so there it does.
        return math.sqrt(abs(squares / count - is_direct * (total / count) ** 2))

    def _log_diagonal(self) -> np.ndarray:
        diagonal = self._users.getOperators()[1].getDiagonal(self._vectors.state)
        return np.log(np.clip(np.abs(diagonal.array_r[self._mask]), 1e-300, 1e300)).astype(np.float32)


def _digits(rtol: float) -> float:
    return -math.log10(min(max(rtol, 1e-16), 0.5))


def _identity(krylov: Krylov) -> tuple[int, str, bool]:
    return krylov.ksp.getPC().getId(), krylov.ksp.getPC().getType(), krylov.is_direct
