"""Nonlinear conjugate gradients, preconditioned by the operator."""

import numpy as np

from firedrake_kacanov.adapter.vectors import Vectors


class Conjugate:
    """Add to each direction the multiple of the last that makes the two conjugate.

    This is Hestenes and Stiefel's formula, which needs neither a fixed preconditioner nor an exact
    line search, and vanishes for a Newton direction on a quadratic energy.
    """

    def __init__(self, vectors: Vectors) -> None:
        self._vectors = vectors
        self._last: tuple[np.ndarray, np.ndarray] | None = None

    def restart(self) -> None:
        self._last = None

    def remember(self, f: np.ndarray, direction: np.ndarray) -> None:
        self._last = f, direction

    def direction(self, f: np.ndarray, rho: np.ndarray) -> np.ndarray:
        """The conjugate direction, or ``rho`` itself where a restart is due."""
        if self._last is None:
            return rho
        last_f, last = self._last
        f_rho, f_last, last_f_rho, last_f_last = (self._vectors.dot(a, b) for a in (f, last_f) for b in (rho, last))
        if not (last_f_last - f_last) * f_rho > 0:
            return rho
        beta = (f_rho - last_f_rho) / (last_f_last - f_last)
        # Powell's test: residuals far from orthogonal mean the energy is far from quadratic.
        if not beta > 0 or abs(last_f_rho) > abs(f_rho) or abs(beta * f_last) > 0.5 * abs(f_rho):
            return rho
        return rho + beta * last
