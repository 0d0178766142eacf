"""Whether the last preconditioner is still worth keeping for a new operator."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np
from petsc4py import PETSc

from firedrake_kacanov.core.log import Log
from firedrake_kacanov.core.scaling import Scaling
from firedrake_kacanov.core.vectors import Vectors
from firedrake_kacanov.forms.assembly import has_entries
from firedrake_kacanov.linear.operator import AssembledOperator
from firedrake_kacanov.linear.policy import SolvePolicy
from firedrake_kacanov.linear.structure import Product


@dataclass(frozen=True)
class ReuseLimits:
    """When an old preconditioner costs more iterations than a set-up does, or turns indefinite."""

    #: The drift beyond which factors are dropped.
    factor_drift: float = 0.15
    #: The drift beyond which any other preconditioner, such as multigrid, is dropped.
    multigrid_drift: float = 0.07
    #: Without a diagonal to compare, a step that leaves under this fraction of the residual stands for a small drift.
    matrix_free_contraction: float = 0.2
    #: The first iteration alone understates how fast GMRES will converge.
    iterations_for_a_rate: int = 2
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
                 policy: SolvePolicy, earlier: SetUp | None, log: Log) -> None:
        self._users, self._operator, self._vectors, self._mask = users, operator, vectors, mask
        self._policy, self._log = policy, log
        #: The last set-up, which may be an ``earlier`` solve's.
        self.set_up = earlier

    def iteration_limit(self, rtol: float, contraction: float) -> int | None:
        """How many iterations to allow the old preconditioner; None if a new one is due."""
        old = self.set_up
        if not (old and old.is_worth_keeping and old.identity == self._identity):
            return None
        has_changed = None if self._operator.active is None else self._operator.active != old.active
        changes = 0 if has_changed is None else int(self._vectors.sum([has_changed.sum()])[0])
        # An entry that joins or leaves the active set changes the matrix by rank two, and so adds two iterations.
        if changes and not (self._is_direct and 2 * changes < self._price(rtol)):
            is_close, why = False, f"{changes} entries of the active set have changed"
        elif old.log_diagonal is None:
            is_close, why = contraction < REUSE.matrix_free_contraction, f"the last step left {contraction:.2g} of |F|"
        else:
            drift = self._drift(old.log_diagonal, has_changed)
            is_close, why = self._bears(drift, rtol), f"the diagonal has drifted by {drift:.2g}"
        self._log.note("preconditioner", f"{'kept' if is_close else 'dropped'}, as {why}")
        return math.ceil(2 * self._price(rtol)) if is_close else None

    def is_slow(self, iteration: int, left: float, rtol: float) -> bool:
        """Whether the rest of a solve with old factors, at the rate so far, would cost more than new ones."""
        return iteration >= REUSE.iterations_for_a_rate and left > rtol ** (iteration / (iteration + self._price(rtol)))

    @contextmanager
    def abandoning_slow_factors(self, rtol: float) -> Iterator[None]:
        """Have the KSP end such a solve."""
        if not self._is_direct or self._ksp.getConvergenceTest():
            yield
            return
        norms = []

        def test(ksp: PETSc.KSP, iteration: int, norm: float) -> int:
            norms.append(norm)
            is_slow = norms[0] and self.is_slow(iteration, norm / norms[0], rtol)
            return ksp.ConvergedReason.DIVERGED_MAX_IT if is_slow else ksp.ConvergedReason.ITERATING

        self._ksp.addConvergenceTest(test)
        try:
            yield
        finally:
            self._ksp.setConvergenceTest(None)

    def note_set_up(self, rtol: float) -> None:
        """Record the solve that the KSP has just made with a new preconditioner."""
        ksp, old, active = self._ksp, self.set_up, self._operator.active
        has_converged = ksp.getConvergedReason() > 0
        fill = old.fill if old and old.identity == self._identity else 0.0
        if has_converged and self._is_direct and not fill:
            factors = ksp.getPC().getFactorMatrix()
            fill = factors.getInfo()["nz_used"] / factors.getSize()[0]
        matrix = ksp.getOperators()[1]
        is_worth_keeping = has_converged and (not self._is_direct or matrix.getSize()[0] * fill**2 >= REUSE.least_work)
        self.set_up = SetUp(self._identity, self._log_diagonal() if is_worth_keeping and has_entries(matrix) else None,
                            np.False_ if active is None else active, _digits(rtol) / max(ksp.getIterationNumber(), 1),
                            fill, is_worth_keeping)

    def note_reuse(self, rtol: float, iterations: int) -> None:
        """Record a solve with the old one, which is its last if a new one would have been cheaper."""
        assert self.set_up
        if iterations > (price := self._price(rtol)):
            self._log.note("preconditioner", f"dropped, as a new one costs only {price:.0f} iterations")
            self.drop()

    def drop(self) -> None:
        self.set_up = self.set_up and replace(self.set_up, is_worth_keeping=False)

    @property
    def _ksp(self) -> PETSc.KSP:
        return self._policy.ksp

    @property
    def _is_direct(self) -> bool:
        return self._policy.is_direct

    @property
    def _identity(self) -> tuple[int, str, bool]:
        return self._ksp.getPC().getId(), self._ksp.getPC().getType(), self._is_direct

    def _bears(self, drift: float, rtol: float) -> bool:
        if not self._is_direct:
            return drift < REUSE.multigrid_drift
        # An iteration gains less than the drift, because the change gathers in a few cells.
        return drift < REUSE.factor_drift and drift ** (0.75 * self._price(rtol)) < rtol

    def _price(self, rtol: float) -> float:
        """The cost in iterations of a set-up and a solve. It comes from counts, as timings would not repeat."""
        assert self.set_up
        if not self._is_direct:
            return 1.3 * _digits(rtol) / self.set_up.digits_per_iteration + 2
        return round(min(max(self.set_up.fill / 15, 3), 30))

    def _drift(self, reference: np.ndarray, is_left_out: np.ndarray | None) -> float:
        change = (self._log_diagonal() - reference).astype(float)
        if is_left_out is not None:
            change[is_left_out[self._mask]] = 0
        count, total, squares = self._vectors.sum([len(change), change.sum(), change @ change])
        count = max(count, 1)
        # A common factor does not matter to GMRES. Multigrid smooths with the new operator, so there it does.
        return math.sqrt(abs(squares / count - self._is_direct * (total / count) ** 2))

    def _log_diagonal(self) -> np.ndarray:
        diagonal = self._users.getOperators()[1].getDiagonal(self._vectors.state)
        return np.log(np.clip(np.abs(diagonal.array_r[self._mask]), 1e-300, 1e300)).astype(np.float32)


def _digits(rtol: float) -> float:
    return -math.log10(min(max(rtol, 1e-16), 0.5))


def corrected_solutions(multiply: Product, precondition: Product, rhs: np.ndarray, state: np.ndarray,
                        scaling: Scaling) -> Iterator[tuple[np.ndarray, float]]:
    """Solve with old factors P by GCR (Eisenstat, Elman and Schultz, SIAM J. Numer. Anal. 20, 1983).

    It minimises the residual r in a norm that is free of the fields' units, and a KSP has no such norm. The next search
    direction, P^-1 r, is the correction that is still due, which shows a field that r hides. Yields each iterate, and
    the greater of the fractions that are left of r and of the correction.
    """
    def dot(a: np.ndarray, b: np.ndarray) -> float:
        return scaling.vectors.dot(scaling.weighted(a), b)

    residual, correction, solution = rhs, precondition(rhs), np.zeros_like(rhs)
    length = scaling.metric(state, state - correction)
    first_norm, first_length = scaling.norm(rhs), length(correction)
    basis: list[tuple[np.ndarray, np.ndarray]] = []
    while first_length:
        search, image = correction, multiply(correction)
        for old_search, old_image in basis:
            overlap = dot(image, old_image)
            search, image = search - overlap * old_search, image - overlap * old_image
        if not 0 < (size := dot(image, image) ** 0.5) < np.inf:
            return
        basis.append((search := search / size, image := image / size))
        fraction = dot(residual, image)
        solution, residual = solution + fraction * search, residual - fraction * image
        correction = precondition(residual)
        yield solution, max(scaling.norm(residual) / first_norm, length(correction) / first_length)
