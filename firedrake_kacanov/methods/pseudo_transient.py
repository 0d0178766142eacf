"""Pseudo-transient continuation (Kelley and Keyes, SIAM J. Numer. Anal. 35, 1998): the flow M du/dt = -F(u), by

    (F' + M / dt) rho = F(u),    u <- u - rho.

Such a step multiplies a mode of the rate sigma by the gain g = 1 / (1 - sigma dt). A long step would damp a mode that
should grow, and head for an unstable root, so the g of rho itself is kept in a range. After a poor theta, the steps get
the damping of ``flow.py`` too, which a yield stress needs.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import ufl

from firedrake_kacanov.core import failure
from firedrake_kacanov.core.iterates import Guess, Steps
from firedrake_kacanov.core.line import ResidualLine, clip
from firedrake_kacanov.linearization.blend import Weights
from firedrake_kacanov.methods.flow import FLOW, Controller, flow
from firedrake_kacanov.methods.masses import Masses
from firedrake_kacanov.methods.problem import Problem
from firedrake_kacanov.search.exact import crosses_a_ridge


@dataclass(frozen=True)
class TransientLimits:
    """How dt is steered."""

    #: The first dt of a fallback, over a cell's relaxation time.
    first: float = 10.0
    #: The most by which dt changes in a step or a trial.
    growth: float = 3.0
    #: A step is rejected if g is outside this range.
    gains: tuple[float, float] = (-0.5, 4.0)
    #: The sigma dt that a growing mode is steered to.
    wanted_growth: float = 0.5
    #: A step with a smaller theta is not searched for a ridge, which a periodic law can hide from theta.
    nearly_linear: float = 0.03


TRANSIENT = TransientLimits()


def pseudo_transient(problem: Problem, guess: Guess) -> Steps:
    if not isinstance(problem.form.plain, ufl.Form | ufl.FormSum):
        return failure.NO_MASS
    assert (mass := problem.contexts.with_mass.mass)
    masses = Masses(mass, problem, guess)
    first_dt = TRANSIENT.first / masses.cell_rate(masses.balanced)
    return (yield from flow(problem, guess, MassController(problem, guess, masses, masses.balanced, first_dt)))


class MassController(Controller):
    """Chooses the dt of the mass term, which has these ``factors``. With no ``first_dt``, that is a cell's time."""

    is_transient = True

    def __init__(self, problem: Problem, guess: Guess, masses: Masses, factors: np.ndarray,
                 first_dt: float | None) -> None:
        super().__init__(problem, guess)
        mass = problem.contexts.with_mass.mass
        assert mass
        self.changes_operator, self._problem, self._mass = True, problem, mass
        self._damping, self._was_rejected = Controller(problem, guess), False
        mass.weigh(factors)
        self._mass_fractions, self.dt = masses.fractions, first_dt or 1 / masses.cell_rate(factors)
        self._last_mass = (np.zeros(0),) * 2
        #: The length of the last step, and the limit on the next.
        self.taken, self.longest = 0.0, math.inf
        #: False at a stable root, where g would only measure rounding.
        self.watches_gain = True
        # The largest that each entry has been, which gives the fields their sizes.
        self._envelope, self._gain = np.zeros_like(guess.point.x), 1.0
        derived = ", ".join(f"{factors[field]:.3g} on {problem.user.field_name(field)}"
                            for field in sorted(mass.roles.evolving))
        problem.log.record.choices.append(f"mass: {'given' if mass.is_given else derived}, first dt={self.dt:.3g}")

    def step(self) -> tuple[Weights, float]:
        weights, fraction = self._damping.step()
        return replace(weights, mass=fraction / self.dt), fraction

    def objection(self, line: ResidualLine, delta: float, theta: float) -> str | None:
        if objection := super().objection(line, delta, theta):
            return objection
        self._gain, dot = 1.0, self._problem.vectors.dot
        if theta and self.watches_gain:
            weighted = line.direction * self._inner_product(self._envelope_with(line))
            image = self._problem.linear.estimate(self.mass_along(line))
            self._gain = dot(weighted, image) / (dot(weighted, line.direction) or math.inf)
        low, high = TRANSIENT.gains
        if not low < self._gain < high:
            return f"a mode's gain is {self._gain:.2g}"
        may_cross = theta > TRANSIENT.nearly_linear and self._may_have_ridges
        return "the step crosses a ridge of the energy" if may_cross and crosses_a_ridge(line, delta, False) else None

    def shorten(self, theta: float) -> None:
        self.dt, self._was_rejected = self.dt / TRANSIENT.growth, True
        if not theta < FLOW.largest_theta:
            self._damping.shorten(theta)

    def accept(self, line: ResidualLine, theta: float) -> None:
        self.taken, self._envelope = self.dt, self._envelope_with(line)
        self._damping.accept(line, theta)
        # sigma dt = 1 - 1 / g.
        excess = max(theta / FLOW.wanted_theta, (1 - 1 / max(self._gain, 1)) / TRANSIENT.wanted_growth)
        # dt does not grow straight after a rejection (Hairer, Nørsett and Wanner, Solving ODEs I, II.4).
        least, self._was_rejected = 1.0 if self._was_rejected else 1 / TRANSIENT.growth, False
        self.dt = min(self.dt / clip(excess, least, TRANSIENT.growth), self.longest)

    def mass_along(self, line: ResidualLine) -> np.ndarray:
        """Both theta and the gain need it, so the last is kept."""
        if self._last_mass[0] is not line.direction:
            self._problem.user.set_state(line.start.x)
            product = self._mass.multiply(line.direction) * self._problem.user.rows_with_mass
            self._last_mass = line.direction, self._problem.operator.weights.mass * product
        return self._last_mass[1]

    def _inner_product(self, sizes: np.ndarray) -> np.ndarray:
        """The weights of an L2 inner product in which each field is divided by its largest entry in ``sizes``."""
        return self._mass_fractions * self._problem.residual.scaling.inverse_sizes(sizes) ** 2

    @property
    def _may_have_ridges(self) -> bool:
        problem, linearization = self._problem, self._problem.form.linearization
        has_energy = problem.probe.structure.has_energy and not problem.fields.has_multipliers
        return bool(has_energy and linearization and linearization.is_nonlinear_in_values)

    def _envelope_with(self, line: ResidualLine) -> np.ndarray:
        return np.max(np.abs([self._envelope, line.start.x, line.start.x - line.direction]), axis=0)
