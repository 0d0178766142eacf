"""Seeded random problems from five more fields, in the form of ``coupled.py``."""

from collections.abc import Callable
from typing import Any

import firedrake as fd
import numpy as np
from firedrake import Constant, div, dot, ds, dx, exp, grad, inner, sqrt

from benchmarks.coupled import AT_REST, DX, ONE, Model, Random, System, draw, interval, rectangle, scalars


def radiation(rng: Random) -> Model:
    """A hot slab of glass: conduction, and the P1 model of radiative transfer with Marshak's condition."""
    t, source, opacity, conduction = Constant(1), draw(rng, 1, 5), draw(rng, -1, 2), draw(rng, -2, 0.5)

    def residual(T: Any, G: Any, s: Any, q: Any) -> Any:
        emission = opacity * (4 * T**4 - G)
        return ((conduction * T.dx(0) * s.dx(0) + (emission - t * source) * s + G.dx(0) * q.dx(0) / (3 * opacity)
                 - emission * q) * dx(degree=5) + (G - 4) / 2 * q * ds(2))

    return Model(scalars(interval(int(rng.choice([200, 400])), 0.6), 2), residual, [(0, ONE, 2)], [ONE, 4 * ONE], t,
                 least=0)


def gas_bearing(rng: Random) -> Model:
    """Reynolds' equation for a gas in a wedge, whose viscosity grows with its pressure."""
    t, speed, wedge, mesh = Constant(1), draw(rng, 0.5, 1.9), draw(rng, 0, 0.8), rectangle(int(rng.choice([24, 40])))
    stiffening, gap = Constant(rng.uniform(0, 0.3)), 1 + wedge * (1 - fd.SpatialCoordinate(mesh)[0])

    def residual(p: Any, v: Any) -> Any:
        return (p * gap**3 * exp(stiffening * (1 - p)) * inner(grad(p), grad(v)) - t * speed * p * gap * v.dx(0)) * DX

    return Model(scalars(mesh, 1), residual, [(0, ONE, "on_boundary")], [ONE], t, least=0)


def chemotaxis(rng: Random) -> Model:
    """Cells that grow logistically, climb the gradient of a nutrient, and consume it."""
    t, attraction, growth, uptake = Constant(1), draw(rng, 0, 1.3), draw(rng, 0, 2), draw(rng, 0, 2)

    def residual(n: Any, c: Any, p: Any, q: Any) -> Any:
        return ((n.dx(0) - attraction * n * c.dx(0)) * p.dx(0) + growth * n * (n - c) * p
                + c.dx(0) * q.dx(0) + t * uptake * n * c * q) * DX

    return Model(scalars(interval(int(rng.choice([100, 200]))), 2), residual, [(1, ONE, 1)], [ONE, ONE], t, least=0)


def packed_bed(rng: Random) -> Model:
    """Darcy and Forchheimer's law in mixed form, through a bed whose permeability varies."""
    t, drop, inertia, mesh = Constant(1), draw(rng, 0, 4), draw(rng, -1, 2), rectangle(int(rng.choice([10, 16])))
    (x, y), n = fd.SpatialCoordinate(mesh), fd.FacetNormal(mesh)
    resistance = exp(Constant(rng.uniform(0, 4)) * fd.sin(5 * x) * fd.sin(4 * y))

    def residual(u: Any, p: Any, v: Any, q: Any) -> Any:
        drag = resistance + inertia * sqrt(resistance * dot(u, u))
        return (drag * dot(u, v) - p * div(v) - q * div(u)) * DX + t * drop * dot(v, n) * ds(1)

    spaces = [fd.FunctionSpace(mesh, "RT", 1), fd.FunctionSpace(mesh, "DG", 0)]
    return Model(spaces, residual, [(0, AT_REST, (3, 4))], [AT_REST, 0 * t], t)


def crowd(rng: Random) -> Model:
    """A stationary mean-field game: the cost u of agents who enter everywhere, and their density m."""
    t, noise, aversion, mesh = Constant(1), draw(rng, -1.3, -0.3), draw(rng, -0.5, 1.3), rectangle(24)

    def residual(u: Any, m: Any, v: Any, q: Any) -> Any:
        return (noise * inner(grad(u), grad(v)) + (inner(grad(u), grad(u)) / 2 - t * (1 + aversion * m * m)) * v
                + inner(noise * grad(m) + m * grad(u), grad(q)) - t * q) * DX

    return Model(scalars(mesh, 2), residual, [(0, 0 * t, 1), (1, 0 * t, 1)], [0 * t] * 2, t)


FAMILIES: list[Callable[[Random], Model]] = [radiation, gas_bearing, chemotaxis, packed_bed, crowd]


def generate(seed: int) -> System:
    return System.drawn(FAMILIES[seed // 2 % len(FAMILIES)], np.random.default_rng([3, seed]))
