"""All the modes of a problem with few unknowns, by LAPACK on every rank."""

from collections.abc import Callable

import numpy as np
import scipy.linalg

from firedrake_kacanov.modes.pencil import Pencil

# Under these fractions of the largest, a singular value is a null vector's, and a gain is an infinite rate's.
_NULL, _LEAST_GAIN = 1e-14, 1e-11
_SWEEPS = 8


def dense_modes(pencil: Pencil) -> tuple[np.ndarray, np.ndarray]:
    """The finite rates, and a row with this rank's entries for each mode. The shift should be a cell's rate.

    They come from the part of T that M acts on. In QZ a constraint's infinite rates are defective, and rounding makes
    some of them finite.
    """
    comm = pencil.vectors.state.comm.tompi4py()
    first = comm.exscan(int(pencil.free.sum())) or 0
    places = np.full(len(pencil.free), -1)
    places[pencil.free] = np.arange(first, first + pencil.free.sum())

    def gathered(multiply: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        columns = [multiply((places == place) * 1.0)[pencil.free] for place in range(pencil.unknowns)]
        return np.concatenate(comm.allgather(np.transpose(columns)))

    has_mass = np.concatenate(comm.allgather(pencil.has_mass[pencil.free]))
    shifted, mass = gathered(pencil.shifted), pencil.shift * gathered(pencil.mass)[:, has_mass]
    rows, columns = _equilibrating(shifted)
    pencil.set_sizes(columns[places])
    images = columns[:, None] * scipy.linalg.lstsq(rows[:, None] * shifted * columns, rows[:, None] * mass,
                                                   cond=_NULL, lapack_driver="gelsy")[0]
    # Each rank's LAPACK might round differently.
    gains, vectors = comm.bcast(np.linalg.eig(images[has_mass]) if comm.rank == 0 else None)
    is_finite = np.abs(gains) > _LEAST_GAIN * np.abs(gains).max(initial=0.0)
    modes = np.zeros((is_finite.sum(), len(places)), dtype=complex)
    modes[:, pencil.free] = (images[places[pencil.free]] @ vectors[:, is_finite]).T
    return pencil.shift * (1 - 1 / gains[is_finite].astype(complex)), modes


def _equilibrating(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Factors that bring each row's and column's largest entry near one (Ruiz, RAL-TR-2001-034)."""
    rows, columns = np.ones((2, len(matrix)))
    for _ in range(_SWEEPS):
        scaled = np.abs(rows[:, None] * matrix * columns)
        for factors, axis in (rows, 1), (columns, 0):
            largest = scaled.max(axis=axis)
            factors /= np.sqrt(np.where(largest > 0, largest, 1.0))
    return rows, columns
