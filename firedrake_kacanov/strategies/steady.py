"""The state on which M du/dt = -F(u) settles, by the flow's steps with a mass matrix:

    (F' + M / dt) rho = F(u),    u <- u - rho.

Such a step multiplies a mode of the rate sigma by g = 1 / (1 - sigma dt), so a long one damps a mode that should grow,
and heads for an unstable root. Two things prevent that. The g of rho itself is kept in a range. And a root
is accepted only if no step on the way was too long for its growing modes; otherwise those steps are taken again.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from firedrake_kacanov.diagnosis import failure
from firedrake_kacanov.diagnosis.failure import Failure
from firedrake_kacanov.diagnosis.log import Log
from firedrake_kacanov.iterates.moves import Guess, Move, Steps, Strategy, advance
from firedrake_kacanov.iterates.residual import Point, ResidualLine
from firedrake_kacanov.linear.directions import Directions
from firedrake_kacanov.linear.mass import Mass
from firedrake_kacanov.linear.modes import rates
from firedrake_kacanov.linearization.blend import Weights
from firedrake_kacanov.steps.acceptance import clip
from firedrake_kacanov.strategies.flow import FLOW, Pace


@dataclass(frozen=True)
class SteadyControl:
    """How dt is steered, and when a root is believed."""

    #: The most by which dt changes in a step or a trial.
    growth: float = 3.0
    #: A step is rejected if g is outside this range.
    gains: tuple[float, float] = (-0.5, 4.0)
    #: The sigma dt that a growing mode is steered to.
    wanted_growth: float = 0.5
    #: A state's modes are found once the residual is down to this share of its highest value.
    near: float = 1e-5
    #: They hold within this share of its distance from the guess.
    same_root: float = 1e-2
    #: A mode with |sigma| dt under this neither grows nor decays.
    neutral: float = 1e-4
    #: At a stable root dt becomes this many times the slowest mode's time, so the last steps are Newton's.
    finish: float = 1e3
    #: At an unstable one it is limited to this share of the longest that lets each mode grow,
    resolved: float = 0.25
    #: for this many steps.
    limited_steps: int = 40
    #: The flow is given up after this many steps that neither lower the residual nor lead further from the guess.
    patience: int = 100


STEADY = SteadyControl()


class SteadyPace(Pace):
    """The time steps of the flow with a mass matrix. After a poor theta, ``damping`` adds the inertia A as well."""

    def __init__(self, directions: Directions, mass: Mass, dt: float, damping: Pace) -> None:
        super().__init__(directions.derivative, changes_operator=True)
        self._directions, self._mass, self._damping = directions, mass, damping
        # The largest that each entry has been, which gives the fields their sizes.
        self._envelope = np.zeros_like(mass.shares)
        self.begin(dt)

    def begin(self, dt: float, limit: float = math.inf) -> None:
        self.dt, self._gain = min(dt, limit), 1.0
        #: Whether the state is at a stable root, where g would only measure rounding.
        self.is_finishing = False
        self._limit, self._limited_steps = limit, STEADY.limited_steps
        #: The length of the last step.
        self.taken = 0.0

    @property
    def is_limited(self) -> bool:
        return self._limit < math.inf

    @property
    def is_undamped(self) -> bool:
        """Whether the last operator is F' + M / dt."""
        return self._directions.operator.weights == replace(self._derivative, inertia=1 / self.taken)

    def step(self) -> tuple[Weights, float]:
        weights, share = self._damping.step()
        return replace(weights, inertia=share / self.dt), share

    def objection(self, line: ResidualLine, delta: float, theta: float) -> str | None:
        if objection := super().objection(line, delta, theta):
            return objection
        self._gain, dot = 1.0, self._directions.residual.vectors.dot
        if theta and not self.is_finishing:
            weighted = line.direction * self._weights(line)
            image = self._directions.linear.estimate(self._inertial(line.start.x, line.direction))
            self._gain = dot(weighted, image) / (dot(weighted, line.direction) or math.inf)
        low, high = STEADY.gains
        return None if low < self._gain < high else f"a mode's gain is {self._gain:.2g}"

    def shorten(self, theta: float) -> None:
        self.dt /= STEADY.growth
        if not theta < FLOW.largest_theta:
            self._damping.shorten(theta)

    def accept(self, line: ResidualLine, theta: float) -> None:
        self.taken, self._envelope = self.dt, self._envelope_with(line)
        self._damping.accept(line, theta)
        self._limited_steps -= self.dt == self._limit
        if not self._limited_steps:
            self._limit = math.inf
        # sigma dt = 1 - 1 / g.
        excess = max(theta / FLOW.wanted_theta, (1 - 1 / max(self._gain, 1)) / STEADY.wanted_growth)
        self.dt = min(self.dt / clip(excess, 1 / STEADY.growth, STEADY.growth), self._limit)

    def rates(self, x: np.ndarray) -> np.ndarray:
        """Those of the modes that are not neutral, by the last step's operator."""
        def step(vector: np.ndarray) -> np.ndarray:
            image = directions.linear.solve(self._inertial(x, vector), 0.0)
            return np.full_like(x, np.nan) if isinstance(image, Failure) else image

        directions, residual = self._directions, self._directions.residual
        start = residual.vectors.noise() * residual.units.sizes(self._envelope)
        found = rates(step, self.taken, start * directions.problem.fields.free, self._weights(), residual.vectors)
        return found[np.abs(found.real) * self.taken > STEADY.neutral]

    def distance(self, a: np.ndarray, b: np.ndarray) -> float:
        return math.sqrt(self._directions.residual.vectors.dot(self._weights(), (a - b) ** 2))

    def _inertial(self, x: np.ndarray, vector: np.ndarray) -> np.ndarray:
        """The last operator's term in M(x), times ``vector``."""
        self._directions.problem.set_state(x)
        return self._mass.multiply(vector) * self._directions.operator.weights.inertia

    def _envelope_with(self, line: ResidualLine) -> np.ndarray:
        return np.max(np.abs([self._envelope, line.start.x, line.start.x - line.direction]), axis=0)

    def _weights(self, line: ResidualLine | None = None) -> np.ndarray:
        """Those of an L2 inner product that is free of the fields' units."""
        envelope = self._envelope_with(line) if line else self._envelope
        return self._mass.shares * self._directions.residual.units.inverse_sizes(envelope) ** 2


def steady_state(guess: Guess, pace: SteadyPace, flow: Strategy, target: Callable[[Point], float], log: Log) -> Steps:
    """``flow`` steps at this ``pace``, and ``target`` gives the residual at which the solve would end."""
    def is_at(root: np.ndarray) -> bool:
        return distance(end.x, root) <= STEADY.same_root * distance(root, guess.point.x)

    point, steps, distance = guess.point, flow(guess), pace.distance
    # The start of each step that was longer than all before it.
    longest: list[tuple[float, Point]] = []
    unstable_roots: list[np.ndarray] = []
    root, highest, lowest, furthest, idle_steps = None, point.norm, point.norm, 0.0, 0
    while isinstance(move := advance(steps, point), Move):
        end, highest = move.point, max(highest, move.point.norm)
        if not longest or pace.taken > longest[-1][0]:
            longest.append((pace.taken, point))
        is_final = pace.is_limited and bool(unstable_roots) and is_at(unstable_roots[-1])
        is_final |= root is not None and (is_at(root) or move.is_settled)
        pace.is_finishing = is_final and not pace.is_limited
        is_near = move.is_settled or end.norm <= min(point.norm, max(target(end), STEADY.near * highest))
        point = yield replace(move, strategy="steady_state", is_provisional=not is_final)
        if is_near and pace.is_undamped and not is_final:
            found = pace.rates(end.x)
            if not len(growing := found[found.real > 0]):
                log.note("strategy", "ends as Newton's method, as no mode of this state was found to grow")
                root = end.x
                pace.begin(max(pace.dt, STEADY.finish / np.abs(found).min(initial=np.inf)))
                continue
            # |g| > 1 while dt < 2 Re sigma / |sigma|^2.
            limits = STEADY.resolved * 2 * growing.real / np.abs(growing) ** 2
            if any(map(is_at, unstable_roots)):
                return failure.unstable(growing[growing.real.argmax()])
            unstable_roots.append(end.x)
            log.note("rejected", f"steps over {limits.min():.3g}, as a mode grows at the rate {growing.real.max():.3g}")
            while longest and longest[-1][0] > limits.min():
                point = longest.pop()[1]
            pace.begin(longest[-1][0] if longest else limits.min(), limits.min())
            steps, lowest = flow(Guess(point)), math.inf
        idle_steps += 1
        if (reach := distance(point.x, guess.point.x)) > 1.01 * furthest or point.norm < lowest / 2:
            lowest, furthest, idle_steps = min(lowest, point.norm), max(furthest, reach), 0
        if idle_steps == STEADY.patience:
            return failure.UNSETTLED
    return move
