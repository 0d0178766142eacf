"""Where the user has chosen no linear solver: choose one, watch it, and go back to factors if it is slow."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace

import numpy as np
from firedrake.petsc import PETSc

from firedrake_kacanov.core.log import Log
from firedrake_kacanov.core.scaling import Scaling
from firedrake_kacanov.core.vectors import entries, fill
from firedrake_kacanov.linear.blocks import Layout
from firedrake_kacanov.linear.operator import AssembledOperator
from firedrake_kacanov.linear.presets import Choice, Kind, MatrixProperties, choose, factorisation_price, is_small
from firedrake_kacanov.linear.private import PrivateKSP, has_mumps_controls, is_untouched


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
_USERS = Choice(Kind.USERS, "it is set by the user or no choice applies", {})
_SMALL = Choice(Kind.LU, "the problem is small", {})


@dataclass(eq=False)
class KeptChoice:
    """What one solver keeps of the choice between its solves."""

    layout: Layout
    properties: MatrixProperties | None = None
    private: PrivateKSP | None = None


class Chooser:
    """Unless it ``may_choose``, every solve is left to the user's KSP."""

    def __init__(self, users: PETSc.KSP, kept: KeptChoice, may_choose: bool, properties: MatrixProperties,
                 operator: AssembledOperator, scaling: Scaling, log: Log) -> None:
        self._users, self._kept, self._layout, self._operator = users, kept, kept.layout, operator
        self._scaling, self._vectors, self._log = scaling, scaling.vectors, log
        self.choice = _USERS
        if may_choose and is_small(self._layout):
            # Nothing would change, so the options need not be searched.
            self.choice = _SMALL if (users.getType(), users.getPC().getType()) == ("preonly", "lu") else _USERS
        elif may_choose and is_untouched(users):
            self._choose(kept.properties or properties)
        else:
            kept.private = None

    @property
    def ksp(self) -> PETSc.KSP:
        """The KSP that solves."""
        return self._kept.private.ksp if self._kept.private else self._users

    @property
    def is_private(self) -> bool:
        return self._kept.private is not None

    def defer_to_user(self) -> None:
        """The user may set the KSP at any time, as in a monitor."""
        users = self._users
        if self.is_private and (not is_untouched(users) or has_mumps_controls(users.getPC())):
            self.choice, self._kept.private = _USERS, None

    def keep_preconditioner(self) -> None:
        if (private := self._kept.private) and private.holds(self.choice):
            private.refresh(self._users.getOperators()[1])
        else:
            self.prepare()

    def prepare(self) -> None:
        """Set up a new preconditioner, or the next one back if that fails."""
        while private := self._kept.private:
            matrix, properties = self._users.getOperators()[1], self._kept.properties
            assert properties
            if properties.is_symmetric and self._layout.fields == 1 and not self._is_symmetric(matrix):
                self._choose(replace(properties, is_symmetric=False))
            # A script may ask for the factors' matrix after a solve, to set MUMPS's controls.
            self._users.getPC().setFactorSetUpSolverType()
            if private.set_up(self.choice, self._layout, matrix):
                return
            self.give_up("could not be set up")

    def give_up(self, why: str) -> None:
        """Go one solver back, for good."""
        assert self._kept.properties
        is_symmetric = self._kept.properties.is_symmetric and self.choice.is_iterative
        self._choose(MatrixProperties(is_symmetric, f"{self.choice.kind.value} {why}"))

    def expect_many_solves(self, occasion: str) -> None:
        """In 2D a solve with kept factors costs less than one by algebraic multigrid, so they pay in the end."""
        if self._layout.dimension == 2 and self.choice.is_iterative and not self.choice.is_geometric:
            assert self._kept.properties
            self._choose(replace(self._kept.properties, objection=f"factors can be kept through {occasion}"))

    @contextmanager
    def running(self, rhs: np.ndarray) -> Iterator[np.ndarray]:
        """Around a run of the private KSP, which is to get the right-hand side that this yields.

        Multigrid is ended if, at its present rate, it would cost more than factors.
        """
        private, weights = self._kept.private, None
        assert private
        with ExitStack() as stack:
            if self.choice.is_iterative:
                rhs = self._in_range(rhs)
                weights = self._weights(rhs) if self._scaling.is_system else None
                private.ksp.addConvergenceTest(_RateTest(factorisation_price(self._layout)))
                stack.callback(private.ksp.setConvergenceTest, None)
            stack.enter_context(private.standing_in(self._users, weights))
            yield rhs if weights is None else weights * rhs

    def _choose(self, properties: MatrixProperties) -> None:
        kept = self._kept
        kept.properties, self.choice = properties, choose(self._layout, properties)
        if self.choice.options and not kept.private:
            kept.private = PrivateKSP(self._users, self._vectors)
        if kept.private and kept.private.choice != self.choice:
            self._log.note("linear", f"solver chosen: {self.choice}")

    def _is_symmetric(self, matrix: PETSc.Mat) -> bool:
        vectors = self._vectors
        noise = fill(vectors.state, vectors.noise())
        matrix.mult(noise, vectors.residual)
        matrix.multTranspose(noise, vectors.direction)
        image, diagonal = vectors.residual.array_r, matrix.getDiagonal(vectors.state).array_r
        gap = np.abs(image - vectors.direction.array_r)
        return not vectors.any(gap > RATE.asymmetry * (np.abs(image) + np.abs(diagonal)))

    def _in_range(self, rhs: np.ndarray) -> np.ndarray:
        """Less the part that no solution can meet, and the Dirichlet rows, which ``Krylov`` solves itself."""
        matrix, is_symmetric = self._users.getOperators()[0], self.ksp.getType() == "cg"
        vector = fill(self._vectors.residual, rhs * self._layout.user.fields.free)
        if nullspace := matrix.getTransposeNullSpace() or (is_symmetric and matrix.getNullSpace()):
            nullspace.remove(vector)
        return entries(vector)

    def _weights(self, rhs: np.ndarray) -> np.ndarray:
        """The equations' weights, which free the KSP's norm of units. One sweep gives them before the first step."""
        scaling, operator, private = self._scaling, self._operator, self._kept.private
        if not scaling.is_measured:
            assert private and operator.state is not None
            scaling = Scaling(self._vectors, self._layout.user.fields)
            scaling.measure(operator.state, rhs, private.precondition(rhs), operator.multiply)
        weights = scaling.entry_weights
        return np.where(weights > 0, weights, 1.0)


class _RateTest:
    """A KSP's convergence test that only ever ends a slow solve. The rate is that of the latter half so far."""

    def __init__(self, price: float) -> None:
        self._price, self._norms = price, list[float]()

    def __call__(self, ksp: PETSc.KSP, iteration: int, norm: float) -> int:
        self._norms[iteration:] = [norm]
        wanted = self._norms[iteration // 2] * 10 ** (-RATE.digits * iteration / 2 / self._price)
        is_slow = iteration >= RATE.grace * self._price and norm > wanted
        return ksp.ConvergedReason.DIVERGED_MAX_IT if is_slow else ksp.ConvergedReason.ITERATING
