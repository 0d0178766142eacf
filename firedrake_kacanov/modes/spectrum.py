"""The verdict on a state's stability, which rests on no guessed mass.

With no mass from the user, a system whose equations all have one sign is read as du/dt = -F(u). If their signs differ,
it was not written so, and its fields' time scales are unknown. Its modes are then counted for several, and the count
must be the same for all.
"""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from firedrake_kacanov.core.iterates import Guess, Point
from firedrake_kacanov.forms.assembly import couplings_of
from firedrake_kacanov.forms.mass import MASS
from firedrake_kacanov.forms.spaces import is_real
from firedrake_kacanov.methods.masses import Masses
from firedrake_kacanov.methods.problem import Problem
from firedrake_kacanov.modes.pencil import Pencil, UndecidedError
from firedrake_kacanov.modes.search import InaccurateModeError, Modes, ModeSearch


@dataclass(frozen=True)
class SpectrumLimits:
    """How accurate the rates are, and how far unknown time scales are varied."""

    #: A rate's relative error, if none is near the imaginary axis, and otherwise.
    accuracies: tuple[float, float] = (1e-6, 1e-9)
    #: A linear solve's relative residual, over that accuracy.
    solves: float = 0.1
    #: Each field in turn is made this many times faster than the others.
    time_scales: float = 1e3


SPECTRUM = SpectrumLimits()
GIVE_MASS = f'Give the mass form as appctx["{MASS}"].'


class Spectrum:
    """Finds the modes of states that follow one another. The masses' factors are those for the ``first``."""

    def __init__(self, problem: Problem, first: Guess) -> None:
        assert (mass := problem.contexts.usual.mass)
        self.masses = Masses(mass, problem, first)
        #: The factors on the fields' masses. The rates are those for the first set.
        self.readings = _readings(problem, self.masses)
        self._searches = [ModeSearch(self.masses.cell_rate(factors)) for factors in self.readings]

    def modes(self, problem: Problem, point: Point, count: int, is_precise: bool = True) -> Modes:
        """At least the ``count`` leading modes and all that grow. With a count of 0, one that grows if any does."""
        found = [self._modes(problem, point, number, count, is_precise) for number in range(len(self.readings))]
        counts = sorted({modes.growing if count else min(modes.growing, 1) for modes in found})
        if len(counts) > 1:
            raise UndecidedError(
                f"{'The number of growing modes' if count else 'Whether a mode grows'} depends on the fields' time "
                "scales, which F does not show, as it is not written as du/dt = -F(u).", GIVE_MASS)
        return found[0]

    def slowest_rate(self, problem: Problem, point: Point, factors: np.ndarray) -> float:
        """An estimate of the least |sigma| that is not zero, with these factors on the masses."""
        search = self._searches[0] if factors is self.readings[0] else ModeSearch(self.masses.cell_rate(factors))
        with problem.linear.chooser.completing_preonly():
            return search.slowest_rate(_pencil(problem, point, factors, SPECTRUM.accuracies[0]))

    def _modes(self, problem: Problem, point: Point, number: int, count: int, is_precise: bool) -> Modes:
        """A search that fails its check, or leaves a rate's sign in doubt, is made again more accurately."""
        loose, tight = SPECTRUM.accuracies
        search, factors = self._searches[number], self.readings[number]
        with problem.linear.chooser.completing_preonly():
            if not is_precise:
                with suppress(InaccurateModeError):
                    if not (modes := search.modes(_pencil(problem, point, factors, loose), count, loose)).neutral:
                        return modes
            return search.modes(_pencil(problem, point, factors, tight), count, tight)


def _pencil(problem: Problem, point: Point, factors: np.ndarray, accuracy: float) -> Pencil:
    assert (mass := problem.contexts.usual.mass)
    mass.weigh(factors)
    return Pencil(problem, point, SPECTRUM.solves * accuracy)


def _readings(problem: Problem, masses: Masses) -> list[np.ndarray]:
    """A Real unknown may be a definition, such as a mean, and so is not taken to be written with its time scale."""
    assert (mass := problem.contexts.usual.mass)
    evolving, spaces = sorted(mass.roles.evolving), problem.user.u.function_space()
    if mass.is_given or len(evolving) < 2:
        return [masses.signs]
    couplings = couplings_of(problem.user.posed)
    is_doubtful = mass.roles.doubtful or any(is_real(spaces[field]) for field in evolving)
    if couplings and len(set(masses.signs[evolving])) == 1 and not is_doubtful:
        return [masses.signs]
    fields = np.arange(len(spaces))
    readings = [masses.balanced, *(masses.balanced / SPECTRUM.time_scales ** (fields == field) for field in evolving)]
    # A field that does not diffuse may excite itself, and then its sign is that of the others.
    diffusing = {term.field for term in couplings if term.equation == term.field and term.test_order and term.order}
    shared = set(masses.signs[sorted(diffusing & set(evolving))])
    if len(shared) == 1 and len(set(masses.signs[evolving])) > 1:
        readings.append(np.full(len(spaces), shared.pop()))
    return readings
