"""The modes of one pencil. SLEPc and the last state's modes propose, and two checks decide.

Each mode must have a small residual with F' and M. That no other mode grows is shown by a dense solver, by the inertia
of a symmetric F', or else by ``sweep.py``.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from firedrake_kacanov.modes.dense import dense_modes
from firedrake_kacanov.modes.inertia import Inertia
from firedrake_kacanov.modes.krylov import RationalKrylov, converged
from firedrake_kacanov.modes.nearest import has_slepc_options, nearest_modes
from firedrake_kacanov.modes.pencil import Pencil, UndecidedError
from firedrake_kacanov.modes.subspace import Subspace
from firedrake_kacanov.modes.sweep import Sweep


@dataclass(frozen=True)
class SearchLimits:
    """Which problems are solved densely, where the first shift lies, and which rates count as zero."""

    #: The most unknowns for the dense solver, and the most for each mode that is asked for.
    dense: tuple[int, int] = (200, 10)
    #: The scale is the size of the rate that is this near to zero.
    nearest: int = 3
    #: The shift that first estimates the scale, over a cell's rate, and the steps that it takes.
    first_shift: float = 1e-6
    first_steps: int = 8
    #: The shift of SLEPc's search, over the scale. It is negative where the inertia then counts the modes above it.
    shift: float = 0.3
    #: If too few rates converge, the shift is moved up to this often, to this fraction of its distance from them.
    most_moves: int = 4
    approach: float = 0.02
    #: A rate is wrong by up to this many times a search's accuracy, in units of the scale or of |sigma|.
    margin: float = 10.0
    #: A symmetric problem's modes may have this many times the residual.
    symmetric: float = 100.0
    #: A mode that is computed again must keep its rate to within this fraction.
    same_rate: float = 1e-3
    #: Rounding moves every rate by this fraction of a cell's.
    rounding: float = 1e-14
    #: The error of a steady state may move a rate by at most this fraction of the scale.
    most_drift: float = 1e-6
    #: The weight of the random part in a start from the last state's modes.
    disturbance: float = 1e-4
    #: The line that shows which rates lead is this fraction of the scale to the right of the last of them.
    clearance: float = 1e-2


SEARCH = SearchLimits()


class Modes(NamedTuple):
    """Rates from the greatest real part down. They include every one that grows."""

    rates: np.ndarray
    #: For each rate, the |Re sigma| below which it counts as neutral.
    noise: np.ndarray
    #: A complex row for each rate.
    vectors: np.ndarray

    @property
    def growing(self) -> int:
        return int((self.rates.real > self.noise).sum())

    @property
    def neutral(self) -> int:
        return int((np.abs(self.rates.real) <= self.noise).sum())


class ModeSearch:
    """Keeps the scale of the slowest rates, and the modes, from one state to the next."""

    def __init__(self, cell_rate: float) -> None:
        self._cell_rate, self._rounding = cell_rate, SEARCH.rounding * cell_rate
        self._scale, self._drift, self._inertia = 0.0, 0.0, Inertia()
        # The shift beside a cluster of rates, if one was needed.
        self._moved_shift = 0.0
        self._last: list[np.ndarray] = []

    def slowest_rate(self, pencil: Pencil) -> float:
        """An estimate of the least |sigma| that is not zero, which also sets the scale."""
        shift = SEARCH.first_shift * self._cell_rate
        while pencil.size:
            self._count_above(pencil, shift)
            pencil.balance_fields()
            krylov = RationalKrylov(pencil, Subspace(pencil).basis, pencil.random(0), SEARCH.first_steps)
            krylov.extend(SEARCH.first_steps)
            sizes = np.sort(np.abs(krylov.ritz_pairs().rates))
            sizes = sizes[sizes > max(self._rounding, SEARCH.margin * pencil.accuracy * shift)]
            slowest, self._scale = sizes[:SEARCH.nearest][[0, -1]] if len(sizes) else (self._rounding,) * 2
            # Rates far below the shift all have nearly the gain one, and so are not told apart.
            if slowest > shift / 10 or shift < 1e3 * self._rounding:
                return float(slowest)
            shift = max(slowest / 3, shift / 1e3, 1e2 * self._rounding)
        return self._cell_rate

    def modes(self, pencil: Pencil, count: int, accuracy: float) -> Modes:
        """At least the ``count`` leading ones. With a count of 0 it needs no SLEPc, and may end at one that grows."""
        is_small = pencil.unknowns <= SEARCH.dense[0] and not has_slepc_options(pencil.problem.snes)
        if not pencil.size:
            return Modes(np.zeros(0, dtype=complex), np.zeros(0), np.zeros((0, len(pencil.free))))
        self._drift = pencil.drift()
        if is_small or pencil.size <= SEARCH.dense[1] * count:
            pencil.set_shift(self._cell_rate)
            rates, vectors = dense_modes(pencil)
            self._scale = self._scale_of(rates)
        else:
            rates, vectors = self._sparse_modes(pencil, count, accuracy)
        order = np.lexsort((-rates.imag, -rates.real))
        kept = int((rates.real >= -self._noise(rates, accuracy)).sum()) + max(count, SEARCH.nearest)
        pairs = []
        for index in order[:kept][rates[order[:kept]].imag >= 0]:
            rate, mode = self._confirmed(pencil, rates[index], vectors[index].astype(complex), accuracy)
            pairs += [(rate, mode), (rate.conjugate(), mode.conj())][:1 + int(rates[index].imag > 0)]
        pairs.sort(key=lambda pair: -pair[0].real)
        rates, self._last = np.array([rate for rate, _ in pairs]), [mode.real + mode.imag for _, mode in pairs]
        if not pencil.is_symbolic:
            pencil.confirm_derivative(self._last or [pencil.image(pencil.apply(pencil.random(0)))], self._scale)
        return Modes(rates, self._noise(rates, accuracy), np.array([mode for _, mode in pairs]))

    def _sparse_modes(self, pencil: Pencil, count: int, accuracy: float) -> tuple[np.ndarray, np.ndarray]:
        """All modes to the right of a line are found. The inertia, if it applies, says how many are ``expected``."""
        def missing() -> int:
            return (expected or 0) - int((subspace.rates.real > line).sum())

        def is_done() -> bool:
            has_growing = (subspace.rates.real > self._noise(subspace.rates, accuracy)).any()
            return bool((expected is not None and missing() <= 0) or (has_growing and not count))

        if not self._scale:
            self.slowest_rate(pencil)
        subspace, line = Subspace(pencil), float(self._noise(np.zeros(1), accuracy)[0])
        if (expected := self._count_above(pencil, -SEARCH.shift * self._scale if count else line)) is None:
            pencil.set_shift(self._moved_shift or SEARCH.shift * self._scale)
        else:
            line = pencil.shift
        if count or expected != 0:
            pencil.balance_fields()
        wanted = line
        if count:
            self._propose(pencil, subspace, count, expected, accuracy)
            wanted = np.sort(subspace.rates.real)[-count] + SEARCH.clearance * self._scale
            if expected is not None and count > 1 and wanted < line and is_done():
                expected = self._count_above(pencil, line := wanted)
        if not is_done():
            Sweep(pencil, subspace, self._scale, accuracy).run(line, wanted, is_done)
        if expected is not None and (missing() < 0 or not is_done()):
            raise InaccurateModeError(f"By the inertia of F', {expected} rates are above {line:.3g}, but "
                                      f"{expected - missing()} were found.")
        return subspace.rates, subspace.modes

    def _propose(self, pencil: Pencil, subspace: Subspace, count: int, expected: int | None, accuracy: float) -> None:
        """Add the modes that SLEPc finds from the last state's: the ``expected`` ones, and those nearest the shift."""
        norm, tolerance = pencil.vectors.norm, _residual_for(pencil, accuracy)
        start = pencil.apply(pencil.random(0))
        start = sum((vector / norm(vector) for vector in map(pencil.reduced, self._last)),
                    SEARCH.disturbance / norm(start) * start)
        if expected:
            subspace.add(nearest_modes(pencil, expected, start, subspace.basis, tolerance, are_above=True))
        # Without the inertia, the sweep is quicker once the slowest modes are known.
        wanted = max(count, SEARCH.nearest) if expected is None else count
        for attempt in range(SEARCH.most_moves + 1):
            if len(subspace.rates) >= (count if attempt else wanted):
                break
            if attempt:
                pencil.set_shift(_nearer(pencil, subspace))
            subspace.add(nearest_modes(pencil, wanted - len(subspace.rates), start, subspace.basis, tolerance))
            self._moved_shift = pencil.shift if attempt else self._moved_shift
        if len(subspace.rates) < count:
            raise UndecidedError(f"Only {len(subspace.rates)} of the {count} rates nearest to zero converged.",
                                 "Raise kacanov_eps_ncv or kacanov_eps_max_it.")
        if len(subspace.rates) >= SEARCH.nearest:
            self._scale = max(self._scale_of(subspace.rates), self._scale / 2)

    def _count_above(self, pencil: Pencil, shift: float) -> int | None:
        """Move the pencil to ``shift``, and count the rates above that if the inertia can."""
        pencil.set_shift(shift)
        return self._inertia.count_above_shift(pencil) if Inertia.suits(pencil) else None

    def _confirmed(self, pencil: Pencil, rate: complex, mode: np.ndarray,
                   accuracy: float) -> tuple[complex, np.ndarray]:
        """A mode whose residual is too large is computed again, with a shift of its own."""
        noise = float(self._noise(np.array([rate]), accuracy)[0])
        allowed = SEARCH.margin * noise * _residual_for(pencil, accuracy) / accuracy
        if pencil.residual(rate, mode) <= allowed:
            return rate, mode
        pencil.set_shift(1.2 * (size := max(abs(rate), self._scale)))
        (again,), (reduced,) = converged(pencil, Subspace(pencil).basis, np.array([rate]), pencil.reduced(mode),
                                         np.array([accuracy * size / 100]))
        mode = pencil.image(reduced.real) + 1j * pencil.image(reduced.imag)
        if not (residual := pencil.residual(again, mode)) <= allowed or abs(again - rate) > SEARCH.same_rate * size:
            raise InaccurateModeError(f"The mode with the rate {rate:.6g} has the residual |F' v + sigma M v| = "
                                      f"{max(residual, abs(again - rate)):.1e} |M v|.", "Use a direct linear solver.")
        return again, mode

    def _noise(self, rates: np.ndarray, accuracy: float) -> np.ndarray:
        drift = min(SEARCH.margin * self._drift, SEARCH.most_drift * self._scale)
        return SEARCH.margin * accuracy * np.maximum(np.abs(rates), self._scale) + self._rounding + drift

    def _scale_of(self, rates: np.ndarray) -> float:
        """Neutral modes, such as rigid motions, give no scale."""
        sizes = np.sort(np.abs(rates))
        return float(sizes[sizes > SEARCH.margin * self._rounding][:SEARCH.nearest].max(initial=0.0)) or (
            self._scale or self._cell_rate)


def _nearer(pencil: Pencil, subspace: Subspace) -> float:
    """A shift that is closer to the nearest unknown rate, and so tells the members of a cluster apart."""
    krylov = RationalKrylov(pencil, subspace.basis, pencil.random(0), 4 * SEARCH.first_steps)
    krylov.extend(4 * SEARCH.first_steps)
    rates = krylov.ritz_pairs().rates
    nearest = rates[np.abs(rates - pencil.shift).argmin()].real
    return float(nearest + SEARCH.approach * (pencil.shift - nearest))


def _residual_for(pencil: Pencil, accuracy: float) -> float:
    """The relative residual that gives a rate this accuracy. With symmetry, the rate's error goes as its square."""
    return SEARCH.symmetric * accuracy if pencil.mass_sign else accuracy


class InaccurateModeError(UndecidedError):
    """A mode has failed the check of its residual."""
