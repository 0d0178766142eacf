"""Show that no unknown mode has a rate to the right of a vertical line, and find those that do.

The bound of ``krylov.py`` is tested on the line, and at each Ritz value beyond it, near which it is weakest. A shift s
sharpens the bound at rates within about a factor of ten of s, so the shifts descend from the top of the spectrum to
wherever it is still weak. One basis holds one mode of a multiple rate, so each new rate gets a basis of its own.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from firedrake_kacanov.modes.krylov import RationalKrylov, RitzPairs, converged
from firedrake_kacanov.modes.pencil import Pencil, UndecidedError
from firedrake_kacanov.modes.subspace import Subspace


@dataclass(frozen=True)
class SweepLimits:
    """How sure the verdict is, and how much work it may take."""

    #: The greatest probability with which a mode is missed.
    miss_chance: float = 1e-4
    #: The points on the line in each decade of frequency.
    points: int = 12
    #: A shift resolves the rates within this factor of it.
    window: float = 10.0
    #: After this many steps with one shift, that factor is its square root.
    patience: int = 40
    #: The least number of steps between two tests, and their fraction of those so far.
    batch: tuple[int, float] = (4, 0.1)
    #: The most steps in one basis, and the most entries that its vectors may have on a rank if they are over 200.
    most_steps: int = 1000
    most_entries: float = 2e8
    most_bases: int = 100
    #: A full basis is still tested with this many shifts, as each gives the Ritz pairs near it.
    most_last_shifts: int = 8
    #: A shift is at the top of the spectrum if its T keeps this fraction of a random vector in each field.
    top_gain: float = 0.1
    #: A smaller gain than this is rounding, as a constraint may leave a field no freedom at all.
    least_gain: float = 1e-12
    #: Two rates that differ by under this fraction are taken for one, until the next basis.
    same_rate: float = 1e-4
    #: A rate within this fraction to the left of the line is found too, as the bound stays weak beside it.
    beside: float = 1e-3


SWEEP = SweepLimits()


class Sweep:
    """Adds to ``subspace``. ``scale`` is the size of the slowest rates, and ``accuracy`` a rate's relative error."""

    def __init__(self, pencil: Pencil, subspace: Subspace, scale: float, accuracy: float) -> None:
        self._pencil, self._subspace, self._scale, self._accuracy = pencil, subspace, scale, accuracy
        entries = pencil.size / pencil.vectors.state.comm.size
        self._length = min(SWEEP.most_steps, max(int(SWEEP.most_entries / entries), 200), pencil.size)

    def run(self, line: float, wanted: float, is_done: Callable[[], bool]) -> None:
        """Find all modes with Re sigma > ``line``, or enough that it ``is_done``.

        Those to the right of the ``wanted`` line are found too, if that takes at most twice the work.
        """
        top = self._top()
        decades = math.log10(SWEEP.window * top / self._scale) + 1
        heights = np.append(0, np.geomspace(self._scale / 10, SWEEP.window * top, math.ceil(SWEEP.points * decades)))
        points = line + (heights if self._pencil.mass_sign else 1j * heights)
        for seed in range(1, SWEEP.most_bases):
            points = self._clear(points, line, min(wanted, line), SWEEP.window * top, seed, is_done)
            if not len(points) or is_done():
                return
        raise UndecidedError(f"Over {len(self._subspace.rates)} modes may grow, many of them at one rate.")

    def _top(self) -> float:
        """A shift near the greatest |sigma|, which the pencil is left with."""
        pencil, rough = self._pencil, self._pencil.random(0)
        pencil.set_shift(max(pencil.row_rate(), SWEEP.window * self._scale))
        while True:
            kept, given = pencil.field_norms(pencil.apply(rough)), pencil.field_norms(rough)
            if not ((kept < SWEEP.top_gain * given) & (kept > SWEEP.least_gain * given)).any():
                return pencil.shift
            pencil.set_shift(SWEEP.window**2 * pencil.shift)

    def _clear(self, points: np.ndarray, line: float, wanted: float, limit: float, seed: int,
               is_done: Callable[[], bool]) -> np.ndarray:
        """Build one basis until it leaves room for no unknown rate near these points. Returns the rates it found."""
        krylov = RationalKrylov(self._pencil, self._subspace.basis, self._pencil.random(seed), self._length)
        is_first, found, budget, since = seed == 1, np.zeros(0, dtype=complex), math.inf, 0
        doubtful, last_shifts = points, 0
        while len(doubtful) and krylov.steps < budget and len(self._subspace.rates) < self._pencil.size:
            if (shift := self._shift_for(doubtful, krylov.steps - since)) != self._pencil.shift:
                self._pencil.set_shift(shift)
                since = krylov.steps
            krylov.extend(max(SWEEP.batch[0], int(SWEEP.batch[1] * krylov.steps)))
            pairs = krylov.ritz_pairs()
            is_open = (pairs.rates.imag >= 0) & (np.abs(pairs.rates) < limit) & ~self._is_near(pairs.rates, found)
            if not is_first:
                is_open &= self._is_near(pairs.rates, points, 0.5)
            beside = SWEEP.beside * np.maximum(np.abs(pairs.rates), self._scale)
            is_new = is_open & (pairs.rates.real > wanted - beside) & self._have_converged(pairs)
            if is_new.any():
                self._add(pairs.rates[is_new], krylov.combination(pairs.coefficients[:, is_new].sum(axis=1)))
                found = np.append(found, pairs.rates[is_new])
                if is_done() and not (is_open & ~is_new & (pairs.rates.real > found.real.max())).any():
                    break
            for edge in dict.fromkeys([line, wanted]):
                ritz = pairs.rates[is_open & ~is_new]
                ritz = ritz[(ritz.real > edge) | (ritz.imag > 0)]
                tested = np.append(points + (edge - line) * is_first, np.maximum(ritz.real, edge) + 1j * ritz.imag)
                # A basis that holds a mode gives no bound at its rate.
                tested = tested[~self._is_near(tested, found)]
                if len(doubtful := tested[krylov.miss_chance(tested) > SWEEP.miss_chance]):
                    break
                budget = min(budget, 2 * krylov.steps)
            last_shifts += krylov.is_full
            if len(doubtful) and last_shifts > SWEEP.most_last_shifts:
                if budget < math.inf:
                    break
                low, high = np.abs(doubtful).min(), np.abs(doubtful).max()
                raise UndecidedError(f"After {krylov.steps} linear solves, a mode with |sigma| between {low:.3g} and "
                                     f"{high:.3g} may still grow.")
        return found

    def _add(self, rates: np.ndarray, modes_sum: np.ndarray) -> None:
        """Converge these modes again with the present shift alone, as a higher one has left larger errors in them."""
        rates, modes = converged(self._pencil, self._subspace.basis, rates, modes_sum,
                                 self._accuracy * np.maximum(np.abs(rates), self._scale))
        self._subspace.add([*modes.real, *modes.imag[rates.imag != 0]])

    def _have_converged(self, pairs: RitzPairs) -> np.ndarray:
        sizes, shift = np.maximum(np.abs(pairs.rates), self._scale), abs(self._pencil.shift)
        is_resolved = (sizes < 2 * SWEEP.window * shift) & (shift < 2 * SWEEP.window * sizes)
        return is_resolved & (pairs.errors < self._accuracy * sizes)

    def _shift_for(self, doubtful: np.ndarray, steps: int) -> float:
        """The present shift, which has served this many ``steps``, if it resolves a doubtful rate."""
        sizes, shift = np.maximum(np.abs(doubtful), self._scale), self._pencil.shift
        window = SWEEP.window if steps < SWEEP.patience else math.sqrt(SWEEP.window)
        if shift > 0 and (np.abs(np.log(sizes / shift)) <= 1.01 * math.log(window)).any():
            return shift
        highest = sizes.max()
        # The factor keeps the shift off a lone real rate.
        return 1.2 * math.sqrt(highest * max(sizes.min(), highest / window**2))

    def _is_near(self, rates: np.ndarray, others: np.ndarray, fraction: float = SWEEP.same_rate) -> np.ndarray:
        return (np.abs(rates[:, None] - others) < fraction * np.maximum(np.abs(others), self._scale)).any(axis=1)
