"""The stable state on which M du/dt = -F(u) settles: pseudo-transient continuation, with a verdict on each root.

A root is accepted only if ``spectrum.py`` shows that no mode grows. Otherwise the flow begins again: first from before
the steps that were too long for that mode, and then from each side of the root along it.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from firedrake_kacanov.core import failure
from firedrake_kacanov.core.failure import Failure
from firedrake_kacanov.core.iterates import Guess, Move, Point, Steps, advance
from firedrake_kacanov.methods.flow import flow
from firedrake_kacanov.methods.problem import Problem
from firedrake_kacanov.methods.pseudo_transient import MassController
from firedrake_kacanov.modes.pencil import UndecidedError
from firedrake_kacanov.modes.spectrum import GIVE_MASS, Spectrum


@dataclass(frozen=True)
class SteadyLimits:
    """When the steps become Newton's, and how an unstable root is left."""

    #: A root is near once the residual is down to this fraction of its highest value.
    near: float = 1e-5
    #: Two states are the same root if they are closer than this times the root's distance from the guess.
    same_root: float = 1e-2
    #: Near a root dt becomes this many times the slowest mode's time, so that the last steps are Newton's.
    finish: float = 1e5
    #: After an unstable root, dt is limited to this fraction of the longest that lets its mode grow.
    resolved: float = 0.25
    #: The number of steps for which that limit holds.
    limited_steps: int = 40
    #: A root is left at the amplitude at which F's nonlinear part is this fraction of the mode's growth.
    departure: float = 0.1
    #: The factor between two amplitudes that are tried, and their greatest number.
    amplitudes: tuple[float, int] = (3.0, 60)


STEADY = SteadyLimits()


class SteadyState:
    """One solve's marches. The first balances the fields' masses, and the others have the masses of the verdict."""

    def __init__(self, problem: Problem, guess: Guess) -> None:
        self._problem, self._guess = problem, guess
        self._spectrum = Spectrum(problem, guess)
        self._factors = self._spectrum.masses.balanced
        # The start of each step that was longer than all before it.
        self._longest: list[tuple[float, Point]] = []
        # The first dt of the next march, its limit, and the root that it is to leave.
        self._first_dt, self._limit, self._left = problem.options.steady_state_dt, math.inf, guess.point.x
        self._unstable_roots: list[np.ndarray] = []
        # The largest that each entry has been, which gives a size to a field that is zero in the guess and the root.
        self._envelope = np.abs(guess.point.x)
        #: The states from which the flow is to begin again.
        self.restarts: Iterator[Point] = self._with_own_masses()
        #: The failure that describes the last unstable root.
        self.instability: Failure | None = None

    def march(self, guess: Guess) -> Steps:
        problem, point, limited_steps = self._problem, guess.point, STEADY.limited_steps
        controller = MassController(problem, guess, self._spectrum.masses, self._factors, self._first_dt)
        controller.longest, self._longest = self._limit, []
        steps, root, highest = flow(problem, guess, controller), None, point.norm
        while isinstance(move := advance(steps, point), Move):
            end, highest = move.point, max(highest, move.point.norm)
            self._envelope = np.max([self._envelope, np.abs(point.x), np.abs(end.x)], axis=0)
            if not self._longest or controller.taken > self._longest[-1][0]:
                self._longest.append((controller.taken, point))
            if (limited_steps := limited_steps - (controller.taken == controller.longest)) == 0:
                controller.longest = math.inf
            is_final = root is not None and (move.is_settled or self._is_at(end.x, root))
            is_leaving = controller.longest < math.inf and self._is_at(end.x, self._left)
            near = max(problem.directions.tolerances.target(end), STEADY.near * highest)
            is_near = move.is_settled or (guess.is_solved and point is guess.point) or end.norm <= min(point.norm, near)
            is_newtons = problem.operator.weights == replace(problem.directions.derivative, mass=1 / controller.taken)
            controller.watches_gain = not is_final
            point = yield replace(move, is_provisional=not is_final)
            if is_near and is_newtons and not (is_final or is_leaving):
                try:
                    slowest = self._spectrum.slowest_rate(problem, end, self._factors)
                except UndecidedError as error:
                    return failure.undecided(error.seen, error.remedy)
                problem.log.note("strategy", "ends as Newton's method, as a root is near")
                root, controller.longest, controller.watches_gain = end.x, math.inf, False
                controller.dt = max(controller.dt, STEADY.finish / slowest)
        return move

    def objection(self, root: Point) -> Failure | None:
        """Why this root is not the solution. After a new unstable one, ``restarts`` lead away from it."""
        try:
            modes = self._spectrum.modes(self._problem, root, count=0)
        except UndecidedError as error:
            self.restarts = iter(())
            return failure.undecided(error.seen, error.remedy)
        if not modes.growing:
            return None
        self._problem.log.note("convergence", f"withheld, as a mode grows at the rate {modes.rates[0].real:.3g}")
        self.instability = self.qualified(failure.unstable(modes.rates[0]))
        if not any(self._is_at(root.x, known) for known in self._unstable_roots):
            self._unstable_roots.append(root.x)
            self.restarts = self._departures(root, modes.rates[0], modes.vectors[0])
        return self.instability

    def qualified(self, end: Failure) -> Failure:
        """A failure of the flow, which says so if the flow's masses were a guess."""
        if len(self._spectrum.readings) == 1:
            return end
        return replace(end, seen=f"{end.seen} The fields' time scales were guessed, as F does not show them.",
                       remedy=f"{GIVE_MASS} {end.remedy}")

    @property
    def _has_own_masses(self) -> bool:
        """Whether the marches have about the masses of the verdict."""
        return np.allclose(self._factors, self._spectrum.readings[0], rtol=0.1, atol=0)

    def _with_own_masses(self) -> Iterator[Point]:
        """A flow that does not settle with balanced masses may do so with those that it is written with."""
        if not self._has_own_masses:
            self._factors = self._spectrum.readings[0]
            yield self._guess.point

    def _departures(self, root: Point, rate: complex, mode: np.ndarray) -> Iterator[Point]:
        # With other masses the mode may not have grown at all, so then no step was short enough.
        longest = self._longest if self._has_own_masses else [(math.inf, self._guess.point)]
        self._factors, self._left = self._spectrum.readings[0], root.x
        # |g| > 1 while dt < 2 Re sigma / |sigma|^2.
        self._limit = STEADY.resolved * 2 * rate.real / abs(rate) ** 2
        if too_long := [start for dt, start in longest if dt > self._limit]:
            self._first_dt = max((dt for dt, _ in longest if dt <= self._limit), default=self._limit)
            if self._distance(too_long[0].x, root.x, too_long[0].x, root.x) > STEADY.near:
                yield too_long[0]
        self._first_dt, self._limit = self._limit, math.inf
        yield from self._beside(root, rate, max(mode.real, mode.imag, key=self._problem.vectors.norm))

    def _beside(self, root: Point, rate: complex, mode: np.ndarray) -> Iterator[Point]:
        """A state on each side of the root. The first is the one on which F's nonlinear part slows the growth."""
        problem, vectors = self._problem, self._problem.vectors
        assert (mass := problem.contexts.usual.mass)
        mass.weigh(self._factors)
        mode = mode / vectors.extreme(mode * (self._spectrum.masses.fractions > 0))
        weights = self._spectrum.masses.fractions * problem.residual.scaling.inverse_sizes(mode) ** 2
        problem.operator.assemble(root.x, replace(problem.directions.derivative, mass=2 * abs(rate)))

        def response(amplitude: float) -> tuple[float, float]:
            """What F's second difference takes from the state in a time step of 1 / (2 |sigma|), over the amplitude.

            Returns its norm and its part along the mode. At a pitchfork a quadratic term has no such part.
            """
            half, whole = (problem.residual.change(root, mode, -part * amplitude) for part in (0.5, 1))
            if not vectors.norm(bend := 2 * half - whole) < math.inf:
                return math.inf, math.inf
            if isinstance(result := problem.linear.solve(bend, STEADY.departure), Failure):
                return math.inf, math.inf
            change, size = result.x / amplitude, vectors.dot(weights, mode**2)
            return math.sqrt(vectors.dot(weights, change**2) / size), vectors.dot(weights, change * mode) / size

        (factor, most), amplitude, is_small = STEADY.amplitudes, vectors.largest(root.x)[0] or 1.0, None
        for _ in range(most):
            norms, sides = zip(response(amplitude), response(-amplitude), strict=True)
            was_small, is_small = is_small, max(norms) < STEADY.departure
            if is_small and was_small is False:
                break
            amplitude *= factor if is_small else 1 / factor
        # At a pitchfork the two sides are alike, and the positive one comes first.
        sign = 1 if sides[0] >= sides[1] or abs(sides[0] - sides[1]) <= 0.1 * max(norms) else -1
        for side in (sign, -sign)[:1 + (not rate.imag)]:
            problem.log.note("guess", "the unstable root, moved along its growing mode")
            yield problem.residual.at(root.x + side * amplitude * mode)

    def _is_at(self, x: np.ndarray, root: np.ndarray) -> bool:
        states = x, root, self._envelope
        reach = STEADY.same_root * self._distance(root, self._guess.point.x, *states)
        return self._distance(x, root, *states) <= max(reach, STEADY.near)

    def _distance(self, a: np.ndarray, b: np.ndarray, *states: np.ndarray) -> float:
        """In an L2 norm in which each field is divided by its largest entry in these ``states``."""
        weights = self._spectrum.masses.fractions * self._problem.residual.scaling.inverse_sizes(*states) ** 2
        return math.sqrt(self._problem.vectors.dot(weights, (a - b) ** 2))
