"""Where the user has chosen no linear solver: choose one, watch it, and go back to factors if it is slow."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace

import numpy as np
from petsc4py import PETSc

from firedrake_kacanov.adapter.linear.installed import Installed
from firedrake_kacanov.adapter.linear.layout import Layout
from firedrake_kacanov.adapter.vectors import Vectors, fill
from firedrake_kacanov.diagnosis.log import Log
from firedrake_kacanov.linear.menu import Choice, Lessons, choose, factorisation_price


@dataclass(frozen=True)
class Watch:
    """What a chosen solver is held to."""

    #: A rate is judged after this share of a factorisation's price, as CG's residual may rise at first.
    grace: float = 0.25
    #: Factors serve several steps, so multigrid must gain at least this many digits for their price.
    digits: float = 4.0
    #: The gap between a row and its column that rounding explains, over the diagonal entry.
    asymmetry: float = 1e-10


WATCH = Watch()


class Chooser:
    """With no ``layout`` the choice is not ours, and this does nothing."""

    def __init__(self, ksp: PETSc.KSP, layout: Layout | None, is_diffusion: bool, lessons: Lessons, vectors: Vectors,
                 log: Log) -> None:
        self._ksp, self._is_diffusion, self._vectors, self._log = ksp, is_diffusion, vectors, log
        self._installed, self.lessons = Installed.of(ksp), lessons
        self._layout = layout if layout and self._installed.is_untouched(ksp) else None
        self.choice = Choice("the KSP's own", {}, "the choice is not this solver's")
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
        self.lessons = self._inspected(matrix := self._ksp.getOperators()[1])
        self._choose()
        if self.choice.is_iterative and not self.lessons.is_positive:
            # On coarse levels the unit Dirichlet rows would cancel their neighbours. No solution depends on them.
            diagonal = matrix.getDiagonal(self._vectors.state)
            diagonal.array[self._layout.user.fields.fixed] = -1
            matrix.setDiagonal(diagonal)

    def give_up(self, why: str) -> None:
        """Go one solver back, for good."""
        self.lessons = replace(self.lessons, is_symmetric=self.lessons.is_symmetric and self.choice.is_iterative,
                               objection=f"{self.choice.name} {why}")
        self._choose()

    def note_time_loop(self) -> None:
        """In 2D a solve with kept factors costs less than one by algebraic multigrid, so they pay in the end."""
        if self._layout and self._layout.dimension == 2 and self.choice.is_iterative and not self.choice.is_geometric:
            self.lessons = replace(self.lessons, objection="factors can be kept through a time loop")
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
        lessons = replace(self.lessons, objection=self.lessons.objection or self._objection)
        self.choice = choose(self._layout, self._is_diffusion, lessons)
        if self.choice.options != self._installed.options:
            self._log.note("linear", f"solver chosen: {self.choice}")
            self._installed.put(self._ksp, self.choice.options)

    def _inspected(self, matrix: PETSc.Mat) -> Lessons:
        vectors = self._vectors
        noise = fill(vectors.state, vectors.noise())
        matrix.mult(noise, vectors.residual)
        matrix.multTranspose(noise, vectors.direction)
        image, diagonal = vectors.residual.array_r, matrix.getDiagonal(vectors.state).array_r
        is_uneven = np.abs(image - vectors.direction.array_r) > WATCH.asymmetry * (np.abs(image) + np.abs(diagonal))
        uneven, negative = vectors.sum([is_uneven.any(), (diagonal < 0).any()])
        return Lessons(self.lessons.is_symmetric and not uneven, self.lessons.is_positive and not negative,
                       self.lessons.objection)


class _RateTest:
    """A KSP's convergence test that only ever ends a slow solve. The rate is that of the latter half so far."""

    def __init__(self, price: float) -> None:
        self._price, self._norms = price, list[float]()

    def __call__(self, ksp: PETSc.KSP, iteration: int, norm: float) -> int:
        self._norms[iteration:] = [norm]
        wanted = self._norms[iteration // 2] * 10 ** (-WATCH.digits * iteration / 2 / self._price)
        is_slow = iteration >= WATCH.grace * self._price and norm > wanted
        return ksp.ConvergedReason.DIVERGED_MAX_IT if is_slow else ksp.ConvergedReason.ITERATING
