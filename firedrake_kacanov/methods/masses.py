"""The factor on each field's mass matrix, where the user has given no mass."""

import numpy as np

from firedrake_kacanov.core.iterates import Guess
from firedrake_kacanov.forms.mass import MassForm
from firedrake_kacanov.methods.problem import Problem
from firedrake_kacanov.methods.signs import equation_sign
from firedrake_kacanov.methods.start import UNIFORM, match_reference


class Masses:
    """Measured at one state. Every factor is one if the mass is the user's."""

    def __init__(self, mass: MassForm, problem: Problem, guess: Guess) -> None:
        self._problem, fields = problem, problem.fields
        stiffness, ones = np.abs(_stiffness(problem, guess)), np.ones(len(fields.slices))
        mass.weigh(ones)
        diagonal = np.abs(mass.diagonal()) * problem.user.rows_with_mass
        #: Each entry's fraction of its field's mass.
        self.fractions = _ratio(diagonal, fields.spread(self._sums(diagonal)))
        #: The signs with which each field's finest modes decay.
        self.signs = ones.copy()
        if not mass.is_given:
            condensed = _condensed_work(problem, mass.roles.fluxes)
            stiffness = stiffness + np.abs(condensed)
            for number in sorted(mass.roles.evolving):
                self.signs[number] = equation_sign(problem, guess.point, fields.mask(number), condensed)
        self._rates = _ratio(stiffness, diagonal)
        means = _ratio(self._sums(self._rates), self._sums(diagonal > 0))
        #: The signed factors with which all fields relax on their cells as fast as the first, in any units.
        self.balanced = self.signs.copy()
        if not mass.is_given:
            first = float(next(iter(means[means > 0]), 1.0))
            self.balanced[means > 0] *= means[means > 0] / first

    def cell_rate(self, factors: np.ndarray) -> float:
        """The geometric mean of |diag F'| / diag M, at which a typical entry relaxes on its own."""
        rates = _ratio(self._rates, self._problem.fields.spread(np.abs(factors)))
        logarithms = self._sums(np.log(np.where(rates > 0, rates, 1.0))).sum()
        return float(np.exp(logarithms / max(self._sums(rates > 0).sum(), 1)))

    def _sums(self, values: np.ndarray) -> np.ndarray:
        return self._problem.vectors.sum([values[part].sum() for part in self._problem.fields.slices])


def _ratio(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.divide(a, b, out=np.zeros_like(a), where=b != 0)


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


def _condensed_work(problem: Problem, fluxes: frozenset[int]) -> np.ndarray:
    """-z B D^-1 C z in each row, for random z: the Schur complement of the ``fluxes``, whose block has the diagonal D.

    It is scaled to estimate that complement's diagonal.
    """
    operator, fields = problem.operator, problem.fields
    if not fluxes:
        return np.zeros(len(fields.free))
    is_flux = fields.spread(np.isin(range(len(fields.slices)), list(fluxes)))
    signs = np.sign(problem.vectors.noise()) * (fields.free & ~is_flux)
    response = _ratio(operator.multiply(signs) * is_flux, operator.diagonal())
    return np.nan_to_num(-signs * operator.multiply(response), posinf=0.0, neginf=0.0)
