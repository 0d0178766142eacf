"""The rates sigma at which disturbances of a solution grow, F' v = -sigma M v, by SLEPc's Krylov–Schur method.

It works on T = (F' + s M)^-1 s M, whose eigenvalues are g = s / (s - sigma). The largest g give the rates near zero.
The largest g - c, with c = s / (2 (s + a)), give all those with Re sigma > -a: this is the generalised Cayley
transform. One shift s resolves the rates within about a factor of ten of it, so s climbs a ladder to the top of the
spectrum. Each search deflates the modes that are known, and so finds any further copy of a multiple one.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from importlib.util import find_spec
from typing import NamedTuple

import numpy as np
from firedrake import ConvergenceError
from firedrake.petsc import PETSc

from firedrake_kacanov.core.failure import Failure
from firedrake_kacanov.core.iterates import Guess
from firedrake_kacanov.core.vectors import entries, fill
from firedrake_kacanov.forms.assembly import array_of
from firedrake_kacanov.methods.problem import Problem
from firedrake_kacanov.methods.pseudo_transient import weigh_mass


@dataclass(frozen=True)
class SearchLimits:
    """Where the shifts lie, and how long a search is."""

    #: The number of rates near zero that are always found. The largest of them is the scale.
    nearest: int = 3
    #: The first shift, and a, over that scale.
    shift: float = 3.0
    margin: float = 0.25
    #: The shift that finds the scale, over the rate at which a cell relaxes.
    first_shift: float = 1e-6
    #: The factor between two shifts. A shift ignores any rate that is further from it than this.
    rung: float = 100.0
    #: The ladder ends at a shift that is this fraction of each row's rate, and whose T keeps as much of a rough vector.
    top_gain: float = 0.1
    #: The Krylov vectors for a real spectrum, and for a complex one.
    vectors: tuple[int, int] = (12, 30)
    most_restarts: int = 30
    most_rungs: int = 8
    #: The residual that a mode may have at an ordinary point under an iterative solver, and otherwise.
    accuracies: tuple[float, float] = (1e-6, 1e-9)
    #: A mode is neutral if Re sigma is under this many times that residual, in units of the first shift or of |sigma|.
    neutral: float = 10.0
    #: Rounding moves every rate by this fraction of the one at which a cell relaxes.
    rounding: float = 1e-14
    #: A g under this fraction of the largest is an infinite rate, such as a constraint has.
    least_gain: float = 1e-12


SEARCH = SearchLimits()


def has_slepc() -> bool:
    return find_spec("slepc4py") is not None


def require_slepc() -> None:
    if not has_slepc():
        raise ImportError("Stability needs SLEPc. Install slepc4py for your PETSc, as by pip install "
                          '"firedrake[slepc]"; see https://www.firedrakeproject.org/install.html.')


class UndecidedError(ConvergenceError):
    """The search for growing modes gave no answer."""


class Modes(NamedTuple):
    """The rates that were found, from the greatest real part down. They include every one that grows."""

    rates: np.ndarray
    #: The real part below which each counts as neutral.
    noise: np.ndarray
    #: If asked for, a complex vector for each rate.
    vectors: list[np.ndarray]

    @property
    def growing(self) -> int:
        return int((self.rates.real > self.noise).sum())

    @property
    def neutral(self) -> int:
        return int((np.abs(self.rates.real) <= self.noise).sum())


class Spectrum:
    """Along a branch it keeps the weights of the mass, the scale of the slowest rates and the fastest growth."""

    def __init__(self, cell_rate: float = 0.0) -> None:
        self._scale, self._cell_rate, self._fastest = 0.0, cell_rate, math.inf

    def afresh(self) -> "Spectrum":
        """For another branch, with the same mass."""
        return Spectrum(self._cell_rate)

    def modes(self, problem: Problem, is_precise: bool = False, with_vectors: bool = False,
              count: int = SEARCH.nearest) -> Modes:
        """At the state that the user's Function holds."""
        point = problem.residual.at(array_of(problem.user.u))
        if not self._cell_rate:
            mass = problem.contexts.usual.mass
            assert mass
            self._cell_rate = 1 / weigh_mass(mass, problem, Guess(point))[1]
        if not self._scale:
            self._scale = SEARCH.first_shift * self._cell_rate
            first = _Search(problem, point.x, self._scale, SEARCH.accuracies[0] ** 0.5, 0.0)
            first.find_nearest(SEARCH.nearest)
            self._scale = max(self._scale, _scale_of(first.rates))
        shift = SEARCH.shift * self._scale
        accuracy = SEARCH.accuracies[is_precise or problem.linear.policy.is_direct]
        search = _Search(problem, point.x, shift, accuracy, SEARCH.rounding * self._cell_rate)
        search.find_nearest(max(count, SEARCH.nearest))
        # A real rate can start to grow only through zero, so the search need go no higher than it has been.
        top = self._fastest if search.is_self_adjoint else math.inf
        if top or search.modes(shift).growing or with_vectors:
            search.find_growing(SEARCH.margin * self._scale, top, shift)
        modes = search.modes(shift, with_vectors)
        if not is_precise:
            self._fastest = 2 * np.abs(modes.rates[:modes.growing]).max(initial=0.0)
            self._scale = max(_scale_of(modes.rates), self._scale / 2)
        return modes


def _scale_of(rates: np.ndarray) -> float:
    return float(np.sort(np.abs(rates))[:SEARCH.nearest].max(initial=0.0))


class _Search:
    """One state's modes. The vectors hold only the fields that M acts on, each divided by its size."""

    def __init__(self, problem: Problem, x: np.ndarray, shift: float, accuracy: float, rounding: float) -> None:
        mass, fields, vectors = problem.contexts.usual.mass, problem.fields, problem.vectors
        assert mass
        self._problem, self._mass, self._x, self._accuracy = problem, mass, x, accuracy
        self.rates, self._basis, self._shift, self._seed = np.zeros(0, dtype=complex), list[np.ndarray](), 0.0, 0
        self._fault: Failure | None = None
        self._rounding = rounding
        if problem.linear.policy.is_direct:
            problem.linear.policy.solve_accurately("one factorisation serves many solves")
        self._set_shift(shift)
        fault, structure = problem.probe.inspect(np.zeros_like(x)), problem.probe.structure
        self._check(fault)
        if not (problem.linear.policy.is_direct or problem.linear.policy.sets_tolerance):
            accuracy = max(accuracy, problem.linear.policy.tolerance(accuracy))
        self._neutral = SEARCH.neutral * accuracy
        self.is_self_adjoint = structure.has_energy and not (mass.is_given and fields.are_coupled)
        self._has_mass = np.array([vectors.any(self._mass_term(vectors.noise() * fields.mask(number)) != 0)
                                   for number in range(len(fields.slices))])
        self._sizes = self._inverses = fields.spread(self._has_mass * 1.0)
        self._weigh_fields()

    def find_nearest(self, count: int) -> None:
        self._run(0.0, count, SEARCH.most_restarts)
        if not len(self.rates) and self._problem.vectors.any(self._sizes > 0):
            raise UndecidedError("The search for growing modes found no eigenvalue that converged.")

    def find_growing(self, margin: float, top: float, first_shift: float) -> None:
        """Add the modes with Re sigma > -``margin``, until no more of them grow."""
        for _ in range(SEARCH.most_rungs):
            while self._finds_more(margin, first_shift):
                pass
            if self._shift * SEARCH.rung**0.5 >= top or self._is_at_the_top():
                return
            self._set_shift(SEARCH.rung * self._shift)
            self._weigh_fields()

    def modes(self, first_shift: float, with_vectors: bool = False) -> Modes:
        rates = self.rates[np.lexsort((-self.rates.imag, -self.rates.real))]
        vectors = self._vectors_for(rates, first_shift) if with_vectors and len(rates) else []
        return Modes(rates, self._neutral * np.maximum(np.abs(rates), first_shift) + self._rounding, vectors)

    def _weigh_fields(self) -> None:
        """A field's size is the one that it has in the modes which the present shift resolves."""
        if self._has_mass.sum() < 2:
            return
        problem, old = self._problem, self._sizes
        rough = problem.residual.scaling.sizes(self._x)
        smooth = self._solve(self._solve(problem.vectors.noise() * np.where(rough, rough, 1)))
        sizes = problem.vectors.largest(smooth, problem.fields.slices)
        self._sizes = problem.fields.spread(self._has_mass * np.where(sizes, sizes, 1))
        self._inverses = np.divide(1, self._sizes, out=np.zeros_like(old), where=self._sizes > 0)
        known = [vector * old * self._inverses for vector in self._basis]
        self._basis = [vector / problem.vectors.norm(vector) for vector in known]

    def _finds_more(self, margin: float, first_shift: float) -> bool:
        """One cycle shows how many Ritz values lie right of the line, and a second search then converges those."""
        def outside(gains: np.ndarray, centre: float) -> np.ndarray:
            is_resolved = SEARCH.rung * np.abs(gains) > 1
            if self._shift > first_shift:
                is_resolved &= SEARCH.rung * np.abs(gains - 1) > 1
            return np.where(is_resolved, np.abs(gains - centre) - centre, -1.0)

        centre, growing = self._shift / (self._shift + margin) / 2, self.modes(first_shift).growing
        gains, errors = self._run(centre, 0, 1)
        # A fast oscillation lies close to the line whether it grows or not, so its residual counts in its favour.
        if not len(wanted := np.flatnonzero(outside(gains, centre) + errors * (gains.imag != 0) > 0)):
            return False
        gains, errors = self._run(centre, int(wanted[-1]) + 1, SEARCH.most_restarts)
        has_found = self.modes(first_shift).growing > growing
        if not has_found and (outside(gains, 0.5) > np.maximum(errors, self._neutral)).any():
            raise UndecidedError("The search for growing modes found one that may grow, and it did not converge.")
        return has_found

    def _run(self, centre: float, count: int, restarts: int) -> tuple[np.ndarray, np.ndarray]:
        """Keep the ``count`` largest of g - ``centre``. Returns the other Ritz values g, with their residuals."""
        from slepc4py import SLEPc

        like, last = self._problem.vectors.state, [np.zeros(0)] * 2
        size = min(max(SEARCH.vectors[not self.is_self_adjoint], 2 * count + 2), like.getSize() - len(self._basis))
        self._seed += 1
        # The first product meets the constraints.
        start = self._apply(self._problem.vectors.noise(self._seed % 8))
        self._check(self._fault)
        if size < 1 or not self._problem.vectors.norm(start):
            return last[0], last[1]

        def note(eps: SLEPc.EPS, cycle: int, done: int, values: np.ndarray, errors: np.ndarray) -> None:
            last[:] = np.array(values) + centre, np.array(errors) * np.abs(values)

        product = _Product(lambda vector: self._apply(vector) - centre * vector)
        matrix = PETSc.Mat().createPython([like.getSizes()] * 2, product, comm=like.comm)
        given = [fill(like.duplicate(), vector) for vector in (start, *self._basis)]
        eps = SLEPc.EPS().create(like.comm)
        eps.setOperators(matrix)
        eps.setProblemType(eps.ProblemType.NHEP)
        eps.setDimensions(max(min(count, size - 1), 1), size)
        eps.setTolerances(self._accuracy, restarts)
        eps.setInitialSpace(given[0])
        eps.setDeflationSpace(given[1:])
        eps.setTrackAll(True)
        eps.setMonitor(note)
        eps.solve()
        self._check(self._fault)
        done = eps.getConverged() if count else 0
        if done:
            gains, found = last[0][:done], eps.getInvariantSubspace()
            # An infinite rate has g = 0, but for the error of g - centre.
            gains = gains[np.abs(gains) > max(SEARCH.least_gain * np.abs(gains).max(), centre * self._accuracy**0.5)]
            self.rates = np.append(self.rates, self._shift * (1 - 1 / gains))
            self._basis += map(entries, found)
            given += found
        for item in eps, matrix, *given:
            item.destroy()
        return last[0][done:], last[1][done:]

    def _vectors_for(self, rates: np.ndarray, first_shift: float) -> list[np.ndarray]:
        """By Rayleigh and Ritz on all that was found, with a shift that resolves each rate. One more product with T
        gives the fields that have no mass."""
        rungs = np.round(np.log(np.maximum(np.abs(rates) / first_shift, 1)) / math.log(SEARCH.rung))
        vectors, basis = [np.zeros(0)] * len(rates), np.array(self._basis)

        def products(others: np.ndarray) -> np.ndarray:
            return self._problem.vectors.sum(np.ravel(basis @ others.T)).reshape(len(basis), -1)

        for rung in np.unique(rungs):
            self._set_shift(shift := first_shift * SEARCH.rung**rung)
            images = np.array([self._solve(self._sizes * vector) for vector in self._basis])
            gains, weights = np.linalg.eig(np.linalg.solve(products(basis), products(self._inverses * images)))
            for place in np.flatnonzero(rungs == rung):
                nearest = np.abs(gains - shift / (shift - rates[place])).argmin()
                vectors[place], gains[nearest] = weights[:, nearest] @ images, np.inf
        return vectors

    def _is_at_the_top(self) -> bool:
        """The rows' rates, |F' v| / diag M, miss a stiffness that acts through a field with no mass, and T shows it."""
        problem, rough = self._problem, self._problem.vectors.noise() * (self._sizes > 0)
        force = problem.operator.multiply(self._sizes * rough) - self._shift * self._mass_term(self._sizes * rough)
        inertia = np.abs(self._mass.diagonal()) * self._sizes
        if problem.vectors.any((inertia > 0) & (SEARCH.top_gain * np.abs(force) > self._shift * inertia)):
            return False
        norms = problem.residual.scaling.field_norms
        kept, given = norms(self._apply(rough)), norms(rough)
        # A constraint may leave a field no freedom at all, and its gain is then rounding at every shift.
        return not ((kept < SEARCH.top_gain * given) & (kept > SEARCH.least_gain * given)).any()

    def _set_shift(self, shift: float) -> None:
        if shift != self._shift:
            self._shift, problem = shift, self._problem
            problem.operator.assemble(self._x, replace(problem.directions.derivative, mass=shift))
            problem.linear.reuse.drop()

    def _mass_term(self, vector: np.ndarray) -> np.ndarray:
        self._problem.user.set_state(self._x)
        return self._mass.multiply(vector * self._problem.fields.free) * self._problem.fields.free

    def _solve(self, vector: np.ndarray) -> np.ndarray:
        """T times a vector of the whole space. After a failure it is zero, so that SLEPc's search ends."""
        image = self._fault or self._problem.linear.solve(self._shift * self._mass_term(vector), self._accuracy / 10)
        if isinstance(image, Failure):
            self._fault = image
            return np.zeros_like(vector)
        return image.x

    def _apply(self, vector: np.ndarray) -> np.ndarray:
        return self._inverses * self._solve(self._sizes * vector)

    def _check(self, fault: Failure | None) -> None:
        if fault:
            raise UndecidedError(f"The search for growing modes gave no answer. {fault.seen}")


class _Product:
    """A Mat's context."""

    def __init__(self, multiply: Callable[[np.ndarray], np.ndarray]) -> None:
        self._multiply = multiply

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        fill(y, self._multiply(entries(x)))
