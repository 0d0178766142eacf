"""The matrices F' and M at one state, and the operator T = (F' + s M)^-1 s M for a shift s.

An eigenvector with the rate sigma has T v = g v, with the gain g = s / (s - sigma). T reads only the entries that M
acts on, so a search works on those, each divided by its field's size. Such a vector is called reduced.

No linear solver is trusted: each solve is repeated until its true residual is small.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from firedrake import ConvergenceError
from firedrake.petsc import PETSc

from firedrake_kacanov.core.failure import Failure
from firedrake_kacanov.core.iterates import Point
from firedrake_kacanov.core.vectors import entries, fill
from firedrake_kacanov.linear.structure import Product
from firedrake_kacanov.methods.problem import Problem


@dataclass(frozen=True)
class PencilLimits:
    """What rounding explains in a product, a solve and a difference quotient."""

    #: A product with a matrix is wrong by this fraction of its terms.
    rounding: float = 1e-13
    #: A solve is given up once a further pass leaves this fraction of its residual.
    stalled: float = 0.5
    #: The relative gap between <A x, y> and <x, A y> up to which A is symmetric.
    asymmetry: float = 1e-12
    #: The steps of a difference quotient of F, over the size of u, and in the user's units for a u that is zero.
    difference_steps: tuple[float, float] = (1e-5, 1e-7)
    #: The relative gap between F' v and that quotient from which the operator is not F'.
    mismatch: float = 1e-3


PENCIL = PencilLimits()


class UndecidedError(ConvergenceError):
    """It could not be shown which modes grow."""

    def __init__(self, seen: str, remedy: str = "") -> None:
        self.seen, self.remedy = f"The search for growing modes gave no answer. {seen}", remedy
        super().__init__(f"{self.seen} {remedy}".strip())


class Pencil:
    """M has the factors that its form was last given. A solve leaves ``accuracy`` of its right-hand side."""

    def __init__(self, problem: Problem, point: Point, accuracy: float) -> None:
        self.problem, self.vectors, self.accuracy = problem, problem.vectors, accuracy
        self._point, fields = point, problem.fields
        assert (form := problem.contexts.usual.mass)
        problem.user.set_state(point.x)
        self._mass, self._mass_form = form.assembled(problem.user.is_matrix_free), form
        self._active = None if point.reaction is None else point.reaction != 0
        #: The entries that neither a Dirichlet condition nor a bound holds.
        self.free = fields.free if self._active is None else fields.free & ~self._active
        self._rows = self.free & problem.user.rows_with_mass
        self._mass.multTranspose(fill(self.vectors.state, self.vectors.noise() * self._rows), self.vectors.residual)
        #: The entries that M acts on.
        self.has_mass = self.free & (self.vectors.residual.array_r != 0)
        self.unknowns, self.size = map(int, self.vectors.sum(np.sum([self.free, self.has_mass], axis=1)))
        self.shift = math.nan
        #: Factors of the present matrix, if they are to serve in place of the problem's linear solver.
        self.factors: PETSc.KSP | None = None
        self._sizes, self._weights = self.free * 1.0, np.ones(len(self.free))

    def set_shift(self, shift: float) -> None:
        if shift == self.shift:
            return
        problem, is_first = self.problem, math.isnan(self.shift)
        self.shift, self.factors = shift, None
        problem.operator.assemble(self._point.x, replace(problem.directions.derivative, mass=shift))
        for matrix in problem.operator.matrices:
            matrix.setNullSpace(self._massless(matrix.getNullSpace(), self._mass.mult))
            matrix.setTransposeNullSpace(self._massless(matrix.getTransposeNullSpace(), self._mass.multTranspose))
        if self._active is not None:
            problem.operator.set_active(self._active)
        problem.linear.reuse.drop()
        if not self.vectors.norm(self.shifted(self.vectors.noise())) < math.inf:
            raise UndecidedError("F' has NaN or infinite entries at this state.", "Regularise the law.")
        if is_first:
            self.set_sizes(self._sizes)

    def set_sizes(self, vector: np.ndarray) -> None:
        """Measure each field by its size in ``vector``, and each equation by its response to changes of those sizes.

        That is its mass at the fastest field's rate, so that a residual over |M v| is a rate in every equation.
        """
        scaling = self.problem.residual.scaling
        if scaling.is_system:
            sizes = scaling.field_maxima(vector)
            self._sizes = scaling.spread(np.where(sizes > 0, sizes, 1.0)) * self.free
            forces, masses = (scaling.field_norms(multiply(self.vectors.noise() * self._sizes))
                              for multiply in (self.shifted, self.mass))
            rates = forces[masses > 0] / masses[masses > 0]
            fastest = float(rates.max(initial=0.0))
            terms = np.maximum(forces, fastest * masses)
            self._weights = scaling.spread(1 / np.where(terms > 0, terms, 1.0))

    def balance_fields(self) -> None:
        """Raise each field's size until no other field's slowest modes drive it by more than T's own gain."""
        scaling = self.problem.residual.scaling
        if not scaling.is_system:
            return
        smooth = self.image(self.random(0)) * self.has_mass
        sizes = scaling.field_maxima(smooth)
        gains = np.transpose([scaling.field_maxima(self.image(self.reduced(smooth * self.problem.fields.mask(number))))
                              / (size or 1.0) for number, size in enumerate(sizes)])
        radius, sizes = np.abs(np.linalg.eigvals(gains)).max() or 1.0, np.sign(sizes)
        for _ in range(len(sizes)):
            sizes = np.maximum(sizes, (gains * sizes).max(axis=1) / radius)
        self.set_sizes(scaling.spread(sizes))

    def mass(self, vector: np.ndarray) -> np.ndarray:
        """M times a vector."""
        self._mass.mult(fill(self.vectors.state, vector * self.free), self.vectors.residual)
        return self.vectors.residual.array_r * self._rows

    def shifted(self, vector: np.ndarray) -> np.ndarray:
        """(F' + s M) times a vector."""
        return self.problem.operator.multiply(vector * self.free) * self.free

    def derivative(self, vector: np.ndarray) -> np.ndarray:
        """F' times a vector."""
        return self.shifted(vector) - self.shift * self.mass(vector)

    def weighted(self, residual: np.ndarray) -> np.ndarray:
        return self._weights * residual

    def norm(self, residual: np.ndarray) -> float:
        """A norm that is free of the equations' units."""
        return self.vectors.norm(self.weighted(residual))

    def rounding(self, vector: np.ndarray) -> float:
        """The norm of the error in a product with ``vector``."""
        return PENCIL.rounding * self.norm(self.shifted(vector * self.vectors.noise()))

    def residual(self, rate: complex, mode: np.ndarray) -> float:
        """|F' v + sigma M v| / |M v|, less what rounding explains."""
        inertia, force = (multiply(mode.real) + 1j * multiply(mode.imag) for multiply in (self.mass, self.derivative))
        return (self.norm(np.abs(force + rate * inertia)) - self.rounding(np.abs(mode))) / self.norm(np.abs(inertia))

    def reduced(self, vector: np.ndarray) -> np.ndarray:
        return vector[..., self.has_mass] / self._sizes[self.has_mass]

    def random(self, seed: int) -> np.ndarray:
        """A reduced vector with independent, standard normal entries."""
        return np.random.default_rng([seed, self.vectors.rank]).normal(size=self.has_mass.sum())

    def apply(self, reduced: np.ndarray) -> np.ndarray:
        return self.reduced(self.image(reduced))

    def image(self, reduced: np.ndarray) -> np.ndarray:
        """T times a reduced vector, with the fields that have no mass."""
        rhs = self.shift * self.mass(self._expanded(reduced))
        solution, left, size = np.zeros_like(rhs), rhs, self.norm(rhs)
        # A KSP that measures a preconditioned residual may raise the true one in the first pass.
        error, allowed, before = size, self.accuracy * size, math.inf
        while error > allowed:
            solution = solution + self._solve(left, allowed / error / 3)
            if (error := self.norm(left := rhs - self.shifted(solution))) > allowed:
                allowed = self.accuracy * size + self.rounding(solution)
            if not error <= max(allowed, PENCIL.stalled * before):
                raise UndecidedError(f"The linear solver leaves {error / size:.1e} of the true residual.",
                                     "Use a direct one, and give it any null space of the constraints.")
            before = error
        return solution

    @cached_property
    def mass_sign(self) -> float:
        """1 or -1 if F' and M are symmetric and all of M's diagonal has that sign, and otherwise 0."""
        if self.size < self.unknowns or not all(map(self._is_symmetric, (self.mass, self.shifted))):
            return 0.0
        diagonal = self._mass_diagonal[self.free]
        return float(self.vectors.any(diagonal >= 0)) - float(self.vectors.any(diagonal <= 0))

    def drift(self) -> float:
        """The least |F| / |M u| of the fields. The neutral rate of a symmetry is off by as much."""
        forces, masses = map(self.problem.residual.scaling.field_norms, (self._point.f, self.mass(self._point.x)))
        rates = forces[masses > 0] / masses[masses > 0]
        return float(rates.min()) if len(rates) else 0.0

    def row_rate(self) -> float:
        """The greatest of |F' z| / |diag M| for random z. It misses a stiffness that acts through other fields."""
        inertia = np.abs(self._mass_diagonal) * self._sizes * self._rows
        force = self.derivative(self._sizes * self.has_mass * np.sign(self.vectors.noise()))
        return float(self.vectors.largest(force[inertia > 0] / inertia[inertia > 0])[0])

    def field_norms(self, reduced: np.ndarray) -> np.ndarray:
        return self.problem.residual.scaling.field_norms(self._expanded(reduced))

    @property
    def is_symbolic(self) -> bool:
        """Whether the operator's form is the whole derivative of F."""
        form = self.problem.form
        return self.problem.user.has_symbolic_derivative and (form.can_blend or not form.is_given)

    def confirm_derivative(self, directions: list[np.ndarray], scale: float) -> None:
        """Compare the operator with difference quotients of F. ``scale`` is the size of a rate that matters."""
        problem, x = self.problem, self._point.x

        def agrees(v: np.ndarray, step: float) -> bool:
            quotient = (problem.residual.at(x + step * v).unprojected - problem.residual.at(x - step * v).unprojected)
            problem.residual.at(x)
            product = self.derivative(v)
            allowed = PENCIL.mismatch * (self.norm(product) + scale * self.norm(self.mass(v))) + self.rounding(x) / step
            return self.norm(quotient * self.free / (2 * step) - product) <= allowed

        relative, absolute = PENCIL.difference_steps
        for direction in directions:
            sizes, largest = map(problem.residual.scaling.field_maxima, (x, direction))
            if largest.any():
                ratio = min(sizes[sizes * largest > 0] / largest[sizes * largest > 0], default=0.0)
                if not any(agrees(direction, step) for step in (relative * ratio, absolute / largest.max()) if step):
                    raise UndecidedError("The Jacobian differs from a difference quotient of F, as it does if a "
                                         "callback refreshes a coefficient.", "Pass the whole derivative as J.")

    @cached_property
    def _mass_diagonal(self) -> np.ndarray:
        if self._mass.getType() in ("python", "nest"):
            self.problem.user.set_state(self._point.x)
            return self._mass_form.diagonal()
        return entries(self._mass.getDiagonal(self.vectors.state))

    def _expanded(self, reduced: np.ndarray) -> np.ndarray:
        vector = np.zeros(len(self.free))
        vector[self.has_mass] = reduced
        return vector * self._sizes

    def _solve(self, rhs: np.ndarray, rtol: float) -> np.ndarray:
        linear, vectors = self.problem.linear, self.vectors
        if self.factors:
            self.factors.solve(fill(vectors.state, rhs), vectors.direction)
            return entries(vectors.direction)
        if linear.policy.is_direct:
            linear.policy.solve_accurately("one factorisation serves many solves")
        if isinstance(result := linear.solve(rhs, rtol), Failure):
            raise UndecidedError(result.seen, "Use a direct linear solver.")
        return result.x * self.free

    def _is_symmetric(self, multiply: Product) -> bool:
        x, y = (self.vectors.noise(seed) * self.free for seed in (0, 1))
        # Each field's own block is scaled to one, so that large entries in one hide no asymmetry in another.
        masks = map(self.problem.fields.mask, range(len(self.problem.fields.slices)))
        sizes = sum(mask / math.sqrt(self.vectors.norm(mask * multiply(x * mask)) or 1.0) for mask in masks)
        forward, backward = sizes * y * multiply(sizes * x), sizes * x * multiply(sizes * y)
        gap, size = self.vectors.sum([(forward - backward).sum(), np.abs(forward).sum()])
        return bool(abs(gap) <= PENCIL.asymmetry * size)

    def _massless(self, nullspace: PETSc.NullSpace, multiply: Callable[..., None]) -> PETSc.NullSpace:
        """The part of a null space of F' that is one of F' + s M too, such as a pressure's constant."""
        def is_massless(vector: np.ndarray) -> bool:
            multiply(fill(self.vectors.state, vector * self.free), self.vectors.residual)
            return not self.vectors.any(self.vectors.residual.array_r * self.free != 0)

        if not nullspace:
            return nullspace
        vectors = [vector for vector in nullspace.getVecs() if is_massless(vector.array_r)]
        if len(vectors) == len(nullspace.getVecs()) and not nullspace.hasConstant():
            return nullspace
        return PETSc.NullSpace().create(vectors=vectors, comm=nullspace.comm) if vectors else PETSc.NullSpace()
