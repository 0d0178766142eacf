"""Pseudo-transient continuation (Kelley and Keyes, SIAM J. Numer. Anal. 35, 1998): the flow M du/dt = -F(u), by

    (F' + M / dt) rho = F(u),    u <- u - rho.

Such a step multiplies a mode of the rate sigma by the gain g = 1 / (1 - sigma dt). A long step would damp a mode that
should grow, and head for an unstable root, so the g of rho itself is kept in a range. After a poor theta, the steps get
the damping of ``flow.py`` too, which a yield stress needs.

Each field's mass is weighted by its mean of |diag F'| / diag M, so that all fields relax on their cells at one rate in
any units. The first field keeps the weight one, so for a single equation time is that of du/dt = -F(u).
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import ufl

from firedrake_kacanov.core import failure
from firedrake_kacanov.core.iterates import Guess, Steps
from firedrake_kacanov.core.line import ResidualLine, clip
from firedrake_kacanov.forms.mass import MassForm
from firedrake_kacanov.linearization.blend import Weights
from firedrake_kacanov.methods.flow import FLOW, Controller, flow
from firedrake_kacanov.methods.problem import Problem
from firedrake_kacanov.methods.signs import equation_sign
from firedrake_kacanov.methods.start import UNIFORM, match_reference
from firedrake_kacanov.search.exact import crosses_a_ridge


@dataclass(frozen=True)
class TransientLimits:
    """How dt is steered."""

    #: The first dt over a cell's relaxation time, unless the user has asked for the steady state.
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
    return (yield from flow(problem, guess, MassController(problem, guess)))


class MassController(Controller):
    """Chooses the dt of the mass term, which starts at the time in which a typical entry relaxes on its own."""

    is_transient = True

    def __init__(self, problem: Problem, guess: Guess) -> None:
        super().__init__(problem, guess)
        mass = problem.contexts.with_mass.mass
        assert mass
        self.changes_operator, self._problem, self._mass = True, problem, mass
        self._damping, self._was_rejected = Controller(problem, guess), False
        self._mass_fractions, self.cell_time = weigh_mass(mass, problem, guess)
        first = self.cell_time * (1 if problem.options.steady_state else TRANSIENT.first)
        self.dt = problem.options.steady_state_dt or first
        self._last_mass = (np.zeros(0),) * 2
        #: The length of the last step, and the limit on the next.
        self.taken, self.longest = 0.0, math.inf
        #: False at a stable root, where g would only measure rounding.
        self.watches_gain = True
        #: The largest that each entry has been, which gives the fields their sizes.
        self.envelope, self._gain = np.zeros_like(guess.point.x), 1.0
        problem.log.record.choices.append(f"mass: {'given' if mass.is_given else 'derived'}, first dt={self.dt:.3g}")

    def step(self) -> tuple[Weights, float]:
        weights, fraction = self._damping.step()
        return replace(weights, mass=fraction / self.dt), fraction

    def objection(self, line: ResidualLine, delta: float, theta: float) -> str | None:
        if objection := super().objection(line, delta, theta):
            return objection
        self._gain, dot = 1.0, self._problem.vectors.dot
        if theta and self.watches_gain:
            weighted = line.direction * self.inner_product(self._envelope_with(line))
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
        self.taken, self.envelope = self.dt, self._envelope_with(line)
        self._damping.accept(line, theta)
        # sigma dt = 1 - 1 / g.
        excess = max(theta / FLOW.wanted_theta, (1 - 1 / max(self._gain, 1)) / TRANSIENT.wanted_growth)
        # dt does not grow straight after a rejection (Hairer, Nørsett and Wanner, Solving ODEs I, II.4).
        least, self._was_rejected = 1.0 if self._was_rejected else 1 / TRANSIENT.growth, False
        self.dt = min(self.dt / clip(excess, least, TRANSIENT.growth), self.longest)

    def mass_term(self, x: np.ndarray, vector: np.ndarray) -> np.ndarray:
        """The assembled operator's term in M(x), times ``vector``."""
        self._problem.user.set_state(x)
        return self._mass.multiply(vector) * self._problem.fields.free * self._problem.operator.weights.mass

    def mass_along(self, line: ResidualLine) -> np.ndarray:
        """Both theta and the gain need it, so the last is kept."""
        if self._last_mass[0] is not line.direction:
            self._last_mass = line.direction, self.mass_term(line.start.x, line.direction)
        return self._last_mass[1]

    def inner_product(self, sizes: np.ndarray) -> np.ndarray:
        """The weights of an L2 inner product in which each field is divided by its largest entry in ``sizes``."""
        return self._mass_fractions * self._problem.residual.scaling.inverse_sizes(sizes) ** 2

    @property
    def _may_have_ridges(self) -> bool:
        problem, linearization = self._problem, self._problem.form.linearization
        has_energy = problem.probe.structure.has_energy and not problem.fields.has_multipliers
        return bool(has_energy and linearization and linearization.is_nonlinear_in_values)

    def _envelope_with(self, line: ResidualLine) -> np.ndarray:
        return np.max(np.abs([self.envelope, line.start.x, line.start.x - line.direction]), axis=0)


def weigh_mass(mass: MassForm, problem: Problem, guess: Guess) -> tuple[np.ndarray, float]:
    """Weigh each field's mass, unless it is the user's. Returns each entry's fraction of it, and a cell's time."""
    def sums(values: np.ndarray) -> np.ndarray:
        return problem.vectors.sum([values[part].sum() for part in fields.slices])

    def ratio(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.divide(a, b, out=np.zeros_like(a), where=b != 0)

    fields, stiffness = problem.fields, _stiffness(problem, guess)
    mass.weigh(np.ones(len(fields.slices)))
    diagonal = np.abs(mass.diagonal()) * fields.free
    rates = ratio(np.abs(stiffness), diagonal)
    if not mass.is_given:
        means = ratio(sums(rates), sums(diagonal > 0))
        factors = ratio(means, np.full_like(means, next(iter(means[means > 0]), 1.0)))
        signs = [equation_sign(problem, guess.point, fields.mask(number)) for number in range(len(means))]
        mass.weigh(np.where(means > 0, factors, 1.0) * signs)
        rates = ratio(rates, fields.spread(factors))
    logarithms, count = sums(np.log(np.where(rates > 0, rates, 1.0))).sum(), sums(rates > 0).sum()
    return ratio(diagonal, fields.spread(sums(diagonal))), float(np.exp(-logarithms / max(count, 1)))


def _stiffness(problem: Problem, guess: Guess) -> np.ndarray:
    """The diagonal of F' or, where the law is singular or vanishes at the guess, of the uniform operator."""
    operator, x = problem.operator, guess.point.x
    operator.assemble(x, problem.directions.derivative)
    diagonal = operator.diagonal()
    is_useless = ~np.isfinite(diagonal) | ((diagonal == 0) & problem.fields.primal) | guess.is_singular
    if problem.form.has_floor and problem.vectors.any(is_useless):
        match_reference(problem, x)
        operator.assemble(x, UNIFORM)
        diagonal = np.where(is_useless, operator.diagonal(), diagonal)
    return np.nan_to_num(diagonal, posinf=0.0, neginf=0.0)
