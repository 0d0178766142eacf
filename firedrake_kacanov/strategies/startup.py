"""Getting going where the law is zero, infinite or 0/0, as it often is at a zero guess."""

from dataclasses import dataclass

import numpy as np

from firedrake_kacanov.adapter.operator.form import Operator
from firedrake_kacanov.adapter.problem.user import UserProblem
from firedrake_kacanov.diagnosis.failure import Failure
from firedrake_kacanov.diagnosis.log import Log
from firedrake_kacanov.iterates.moves import Guess
from firedrake_kacanov.iterates.residual import Point, Residual
from firedrake_kacanov.linear.operator import AssembledOperator
from firedrake_kacanov.linear.probe import Probe
from firedrake_kacanov.linear.solver import LinearSolver
from firedrake_kacanov.linearization.blend import Weights

#: The operator with the law's coefficient at a uniform state.
UNIFORM = Weights(state=0.0)


@dataclass(frozen=True)
class StartupLimits:
    """The sizes of the changes that take a guess off a singularity."""

    #: Far below any solution in any units, yet its square and that square's inverse powers are finite.
    tiny: float = 1e-60
    #: Anything smaller is such a shift, and stands for zero.
    next_to_nothing: float = 1e-50
    #: The constants by which a guess may be raised.
    levels: tuple[float, ...] = tuple(10.0 ** np.arange(-12, 13))
    #: Noise that has to show is this many times the least that does.
    noise_margin: float = 100.0
    #: The jump at the boundary overstates the gradient, so these shares of it are tried for the uniform state.
    reference_shares: tuple[float, ...] = (1.0, 0.1, 1e-2, 1e-4)
    #: The tolerance of the extension's linear solve.
    extension_rtol: float = 1e-6


STARTUP = StartupLimits()


@dataclass(frozen=True, eq=False)
class Startup:
    """Finds points at which the law is finite, and the operator's uniform state."""

    problem: UserProblem
    form: Operator
    residual: Residual
    operator: AssembledOperator
    probe: Probe
    linear: LinearSolver
    log: Log

    def inside_domain(self, point: Point) -> Guess:
        """A guess with a finite residual, as like ``point`` as can be found; otherwise ``point`` itself."""
        def raised(level: float) -> Point:
            return self.residual.at(point.x + level * self._upward(point))

        def best_level() -> Point:
            return min(map(raised, STARTUP.levels), key=lambda trial: trial.norm if trial.is_finite else np.inf)

        def moved(how: str, end: Point, is_singular: bool = False) -> Guess:
            self.log.note("guess", f"{how}, as F is not finite at it")
            return Guess(end, is_singular=is_singular)

        # A law that is singular in u itself, as 1/u is, has no limit at the guess, while one in the gradient does.
        if (nearest := raised(STARTUP.tiny)).is_finite:
            return moved("raised by a constant", level if (level := best_level()).is_finite else nearest, True)
        if (nearest := self.finite_near(point)).is_finite:
            return moved("moved by negligible noise", nearest, True)
        extension = self.extension(point) if self.form.can_bound else None
        if extension is not None and (inside := self.finite_near(self.residual.at(extension))).is_finite:
            return moved("replaced by a smooth extension of the boundary values", inside)
        if (level := best_level()).is_finite:
            return moved("raised by a constant", level)
        # In I + grad(u), noise that is negligible is lost. The least that shows leaves F' no digits.
        least = next((size for size in STARTUP.levels if self._with_noise(point, size).is_finite), None)
        if least and (noisy := self._with_noise(point, STARTUP.noise_margin * least)).is_finite:
            return moved("moved by noise", noisy)
        return Guess(point)

    def finite_near(self, point: Point) -> Point:
        """``point`` or, if its residual is not finite, one next to it where no value or gradient is zero.

        A flux such as |grad u|^(-1/2) grad u is NaN at rest but has a limit there, which this finds.
        """
        return point if point.is_finite else self._with_noise(point, STARTUP.tiny)

    def match_reference(self, x: np.ndarray) -> None:
        """Give the operator's uniform state the size of ``x``."""
        self.problem.set_state(x * (np.abs(x) > STARTUP.next_to_nothing))
        self.problem.measures.match_reference(self.form)

    def stiffness(self, guess: Guess, derivative: Weights) -> np.ndarray:
        """The diagonal of F' or, where the law is singular or vanishes at the guess, of the uniform operator."""
        self.operator.assemble(guess.point.x, derivative)
        diagonal = self.operator.diagonal()
        is_useless = ~np.isfinite(diagonal) | ((diagonal == 0) & self.problem.fields.primal) | guess.is_singular
        if self.form.can_bound and self.residual.vectors.any(is_useless):
            self.match_reference(guess.point.x)
            self.operator.assemble(guess.point.x, UNIFORM)
            diagonal = np.where(is_useless, self.operator.diagonal(), diagonal)
        return np.nan_to_num(diagonal, posinf=0.0, neginf=0.0)

    def extension(self, point: Point) -> np.ndarray | None:
        """The solution with a uniform coefficient, the boundary data and no load."""
        problem = self.problem
        # Boundary values that are not yet applied show in the residual.
        extension = np.where(problem.fields.free, 0, point.x - point.f if problem.lifts_boundary_values else point.x)
        for share in STARTUP.reference_shares:
            self.match_reference(share * extension)
            problem.set_state(extension)
            action = problem.measures.uniform_action(self.form)
            if (size := self.residual.vectors.norm(action)) == 0:
                return extension
            if np.isfinite(size):
                self.operator.assemble(extension, UNIFORM)
                correction = self.probe.inspect(action) or self.linear.solve(action, STARTUP.extension_rtol)
                return None if isinstance(correction, Failure) else extension - correction
        return None

    def _with_noise(self, point: Point, size: float) -> Point:
        sizes = np.maximum(1e-13 * np.abs(point.x), size)
        return self.residual.at(point.x + np.abs(self.residual.vectors.noise()) * self._upward(point) * sizes)

    def _upward(self, point: Point) -> np.ndarray:
        """One for each free entry that is no multiplier, or minus one if it is on its upper bound."""
        box = self.residual.box
        return self.problem.fields.primal * (box.inward(point.x) if box else 1.0)
