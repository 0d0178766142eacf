"""The modes whose rates are nearest to the shift, by SLEPc's Krylov–Schur method on T. Its options prefix is ours."""

from importlib.util import find_spec

import numpy as np
from firedrake.petsc import PETSc

from firedrake_kacanov.backend.settings import prefix_of
from firedrake_kacanov.core.vectors import entries, fill
from firedrake_kacanov.linear.private import PREFIX
from firedrake_kacanov.modes.pencil import Pencil, UndecidedError

# The Krylov vectors beyond twice the number of modes, for a real spectrum and for a complex one.
_FURTHER_VECTORS = (3, 20)
_MOST_RESTARTS = 20
# A gain under this fraction of the largest is an infinite rate, such as a constraint has.
_LEAST_GAIN = 1e-11


def has_slepc() -> bool:
    return find_spec("slepc4py") is not None


def require_slepc() -> None:
    if not has_slepc():
        raise ImportError("Stability needs SLEPc. Install slepc4py for your PETSc, as by pip install "
                          '"firedrake[slepc]"; see https://www.firedrakeproject.org/install.html.')


def has_slepc_options(snes: PETSc.SNES) -> bool:
    return any(name.startswith(f"{prefix_of(snes)}{PREFIX}eps_") for name in PETSc.Options().getAll())


def nearest_modes(pencil: Pencil, count: int, start: np.ndarray, locked: np.ndarray, tolerance: float,
                  are_above: bool = False) -> list[np.ndarray]:
    """Reduced vectors that extend the invariant subspace of the rows of ``locked`` by up to ``count`` modes.

    If they ``are_above`` the shift, F' must be symmetric.
    """
    from slepc4py import SLEPc

    comm, size = pencil.vectors.state.comm, min(2 * count + _FURTHER_VECTORS[not pencil.mass_sign], pencil.size)
    product = _Deflated(pencil, locked)
    matrix = PETSc.Mat().createPython([(len(start), pencil.size)] * 2, product, comm=comm)
    first = fill(matrix.createVecRight(), pencil.vectors.orthogonalised(start, locked)[0])
    eps = SLEPc.EPS().create(comm)
    eps.setOptionsPrefix(prefix_of(pencil.problem.snes) + PREFIX)
    eps.setOperators(matrix)
    eps.setProblemType(eps.ProblemType.NHEP)
    # s / (s - sigma) has the sign of -s for sigma > s.
    above = eps.Which.SMALLEST_REAL if pencil.shift > 0 else eps.Which.LARGEST_REAL
    eps.setWhichEigenpairs(above if are_above else eps.Which.LARGEST_MAGNITUDE)
    eps.setDimensions(min(count, size - 1), size)
    eps.setTolerances(tolerance, _MOST_RESTARTS)
    eps.setInitialSpace(first)
    eps.setFromOptions()
    eps.solve()
    gains = np.abs([eps.getEigenvalue(number) for number in range(eps.getConverged())])
    found = eps.getInvariantSubspace() if len(gains) else []
    vectors = [entries(vector) for vector, gain in zip(found, gains, strict=True) if gain > _LEAST_GAIN * gains.max()]
    for item in eps, matrix, first, *found:
        item.destroy()
    if product.error:
        raise product.error
    return vectors


class _Deflated:
    """The context of the Mat (I - Q^T Q) T, for the rows Q. After an error it is zero, so that SLEPc's search ends."""

    def __init__(self, pencil: Pencil, locked: np.ndarray) -> None:
        self._pencil, self._locked = pencil, locked
        self.error: UndecidedError | None = None

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.zeroEntries()
        try:
            if not self.error:
                fill(y, self._pencil.vectors.orthogonalised(self._pencil.apply(entries(x)), self._locked)[0])
        except UndecidedError as error:
            self.error = error
