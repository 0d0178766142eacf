"""A mass matrix that no change of units or signs can alter, and its first time step.

Each field's is weighted by its mean of |diag F'| / diag M, so that all fields relax on their cells at one rate. The
first field keeps the weight one, so for a single equation time is that of du/dt = -F(u).
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from firedrake_kacanov.adapter.operator.inertia import Inertia
from firedrake_kacanov.adapter.problem.fields import Fields
from firedrake_kacanov.iterates.residual import Point, Residual
from firedrake_kacanov.linear.probe import Product

# Changes of a field by these multiples of its size show what its equation pushes back with, the first that is finite.
_REACHES = (1e3, 1.0, 1e-3)


@dataclass(frozen=True, eq=False)
class Mass:
    """M at the guess."""

    multiply: Product
    #: The share of its field's mass that each entry has.
    shares: np.ndarray
    #: The time in which a typical entry relaxes on its own.
    cell_time: float


def measured_mass(inertia: Inertia, stiffness: np.ndarray, signs: Callable[[], np.ndarray], fields: Fields,
                  residual: Residual) -> Mass:
    """Weighs the ``inertia`` unless it is the user's. ``stiffness`` is the diagonal of F'."""
    def sums(values: np.ndarray) -> np.ndarray:
        return residual.vectors.sum([values[part].sum() for part in fields.slices])

    def ratio(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.divide(a, b, out=np.zeros_like(a), where=b != 0)

    inertia.weigh(np.ones(len(fields.slices)))
    mass = np.abs(inertia.diagonal()) * fields.free
    rates = ratio(np.abs(stiffness), mass)
    if not inertia.is_given:
        means = ratio(sums(rates), sums(mass > 0))
        factors = ratio(means, np.full_like(means, next(iter(means[means > 0]), 1.0)))
        inertia.weigh(np.where(means > 0, factors, 1.0) * signs())
        rates = ratio(rates, fields.spread(factors))
    logarithms, count = sums(np.log(np.where(rates > 0, rates, 1.0))).sum(), sums(rates > 0).sum()
    return Mass(lambda vector: inertia.multiply(vector) * fields.free, ratio(mass, fields.spread(sums(mass))),
                float(np.exp(-logarithms / max(count, 1))))


def equation_signs(point: Point, diffuse: Product, fields: Fields, residual: Residual) -> np.ndarray:
    """That of each field's diffusion or, with none, of its response to a large change. Under bounds F's own holds."""
    vectors, box = residual.vectors, residual.box

    def sign(field: np.ndarray) -> float:
        if box and vectors.any(box.applies & field):
            return 1.0
        if np.isfinite(work := vectors.dot(noise := vectors.noise() * field, diffuse(noise))) and work:
            return float(np.sign(work))
        size = vectors.largest(point.x * field)[0] or 1.0
        works = (vectors.dot(noise, residual.change(point, noise, reach * size)) for reach in _REACHES)
        return next((float(np.sign(work)) for work in works if np.isfinite(work) and work), 1.0)

    return np.array([sign(fields.mask(number)) for number in range(len(fields.slices))])
