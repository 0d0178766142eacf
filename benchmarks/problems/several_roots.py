"""Equations with several roots, of which the right one is where du/dt = -F(u) leads. Their rates are near 1."""

from collections.abc import Iterable
from typing import Any

import firedrake as fd
import numpy as np
from firedrake import Constant, ds, grad, inner

from benchmarks.problems.draws import Random, draw, wave_on
from benchmarks.problems.spaces import DX_3, scalars, shared_square
from benchmarks.problems.units import ZERO, Study, study


def habitat(rng: Random) -> tuple[Any, Any]:
    """A mesh, and a factor between 0.7 and 1.3 that varies across it."""
    mesh = shared_square(int(rng.choice([12, 20])))
    return mesh, 1 + Constant(rng.uniform(0, 0.3)) * wave_on(rng, fd.SpatialCoordinate(mesh))


def marching(mesh: Any, residual: Any, conditions: list, guess: list, **rest: Any) -> Study:
    return study(scalars(mesh, len(guess)), residual, conditions, [Constant(value) for value in guess],
                 lambda first, *others: first * DX_3, **rest)


def logistic_growth(rng: Random) -> Study:
    """A population with a hostile or a closed boundary, and perhaps immigration."""
    (mesh, capacity), spread = habitat(rng), draw(rng, -2.7, -1.5)
    inflow = Constant(rng.choice([0, 1]) * 10 ** rng.uniform(-4, -2))

    def residual(u: Any, v: Any) -> Any:
        return (spread * inner(grad(u), grad(v)) - (u * (capacity - u) + inflow) * v) * DX_3

    return marching(mesh, residual, [(0, ZERO, "on_boundary")] * int(rng.integers(2)), [10 ** rng.uniform(-1, 0.7)])


def bistable_growth(rng: Random) -> Study:
    """A population that dies out below a threshold, and survives from above it."""
    (mesh, capacity), spread = habitat(rng), draw(rng, -2.7, -2.2)
    threshold, inflow = Constant(rng.uniform(0.1, 0.25)), draw(rng, -4, -3)

    def residual(u: Any, v: Any) -> Any:
        return (spread * inner(grad(u), grad(v)) - (2 * u * (u - threshold) * (capacity - u) + inflow) * v) * DX_3

    guess = float(threshold) * rng.uniform(0.1, 0.6) if rng.random() < 0.3 else rng.uniform(0.5, 3)
    return marching(mesh, residual, [(0, ZERO, 1)] * int(rng.integers(2)), [guess])


def competing_species(rng: Random) -> Study:
    """Lotka and Volterra's two species, which can coexist. Each can also be absent."""
    (mesh, capacity), spreads = habitat(rng), (draw(rng, -2.5, -1.7), draw(rng, -2.5, -1.7))
    first, second = (Constant(rng.uniform(0.1, 0.6)) for _ in range(2))

    def residual(a: Any, b: Any, p: Any, q: Any) -> Any:
        return (spreads[0] * inner(grad(a), grad(p)) - a * (capacity - a - first * b) * p
                + spreads[1] * inner(grad(b), grad(q)) - b * (1 - b - second * a) * q) * DX_3

    walls = [(0, ZERO, 1), (1, ZERO, 2)] * int(rng.integers(2))
    return marching(mesh, residual, walls, list(10 ** rng.uniform(-1, 0.5, 2)))


def radiating_strip(rng: Random) -> Study:
    """A heated, moving strip that only radiation cools. T^4 has a second root below absolute zero."""
    (mesh, heating), conductivity, speed = habitat(rng), draw(rng, -1, 0.5), Constant(rng.uniform(0, 1))
    power, ambient = draw(rng, -0.5, 1), draw(rng, -0.7, 0)

    def residual(T: Any, v: Any) -> Any:
        conduction = conductivity * (inner(grad(T), grad(v)) + speed * T.dx(0) * v)
        return (conduction - power * heating * v) * DX_3 + (T**4 - ambient**4) * v * ds((1, 2), degree=5)

    return marching(mesh, residual, [], [rng.choice([0, 1]) * 10 ** rng.uniform(-2, 1)])


def loading_and_unloading(rng: Random) -> Study:
    """A double well is switched by a load, which is then taken off."""
    (mesh, depth), stiffness, load = habitat(rng), draw(rng, -1, 0), Constant(0.0)
    peaks = rng.uniform(1, 4, 2) * [1, -1]
    history = np.concatenate([peak * np.sin(np.linspace(0, np.pi, rng.choice([3, 4, 5]))) for peak in peaks])
    history = history[:rng.choice([np.argmin(history > -1e-9), len(history)])]

    def residual(u: Any, v: Any) -> Any:
        return (stiffness * inner(grad(u), grad(v)) + (u**3 - depth * u - load) * v) * DX_3

    def stages(z: fd.Function) -> Iterable:
        return (load.assign(value) for value in history)

    return marching(mesh, residual, [], [-1.0], stages=stages)


def ferromagnet(rng: Random) -> Study:
    """Weiss's mean field below the Curie point, in a weak applied field of either sign."""
    (mesh, coupling), exchange = habitat(rng), draw(rng, -2.5, -1)
    coldness, applied = Constant(rng.uniform(1.7, 4)), Constant(rng.uniform(-0.03, 0.03))

    def residual(m: Any, v: Any) -> Any:
        return (exchange * inner(grad(m), grad(v)) + (m - fd.tanh(coldness * (coupling * m + applied))) * v) * DX_3

    return marching(mesh, residual, [], [rng.choice([-1, 1]) * 10 ** rng.uniform(-0.7, 0.5)])


def ice_albedo(rng: Random) -> Study:
    """Budyko and Sellers's energy balance, with a warm climate and a frozen one. T is in units of 273 K."""
    (mesh, sunlight), transport, sun = habitat(rng), draw(rng, -0.5, 0.3), Constant(rng.uniform(0.42, 0.5))

    def residual(T: Any, v: Any) -> Any:
        absorbed = sun * sunlight * (0.5 + 0.2 * fd.tanh(30 * (T - 0.97)))
        return (transport * inner(grad(T), grad(v)) + (T**4 / 4 - absorbed) * v) * DX_3

    return marching(mesh, residual, [], [rng.uniform(0.5, 0.9) if rng.random() < 0.5 else rng.uniform(1.02, 1.4)])


def dryland(rng: Random) -> Study:
    """Klausmeier's water and plants, with seeds that blow in. There is a green state and a desert."""
    (mesh, rain), spread, seeds = habitat(rng), draw(rng, -2, -1), draw(rng, -3, -2)
    rainfall, mortality = Constant(rng.uniform(1.8, 3)), Constant(rng.uniform(0.3, 0.5))

    def residual(w: Any, n: Any, p: Any, q: Any) -> Any:
        return (spread * (2 * inner(grad(w), grad(p)) + inner(grad(n), grad(q))) + w * n**2 * (p - q)
                + (w - rainfall * rain) * p + (mortality * n - seeds) * q) * DX_3

    return marching(mesh, residual, [], [rng.uniform(0.5, 2), 10 ** rng.uniform(-1.5, 0.7)])


def nematic_cell(rng: Random) -> Study:
    """The director's tilt above the Fréedericksz threshold. Each multiple of pi more is a root too."""
    (mesh, field), elasticity, anisotropy = habitat(rng), draw(rng, -2.3, -1.3), Constant(rng.uniform(0, 1))

    def residual(tilt: Any, v: Any) -> Any:
        energy = elasticity * (1 + anisotropy * fd.sin(tilt) ** 2) * inner(grad(tilt), grad(v))
        torque = (elasticity * anisotropy * inner(grad(tilt), grad(tilt)) - field) * fd.sin(tilt) * fd.cos(tilt)
        return (energy + torque * v) * DX_3

    return marching(mesh, residual, [(0, ZERO, (1, 2))], [rng.uniform(0.2, 2.5)])


def toggle_switch(rng: Random) -> Study:
    """Two genes that repress each other, of which either can win."""
    (mesh, promoter), spread, strength = habitat(rng), draw(rng, -1, 0), Constant(rng.uniform(4, 10))

    def residual(a: Any, b: Any, p: Any, q: Any) -> Any:
        return (spread * (inner(grad(a), grad(p)) + inner(grad(b), grad(q)))
                + (a - strength * promoter / (1 + b**2)) * p + (b - strength / (1 + a**2)) * q) * DX_3

    low = 10 ** rng.uniform(-1, 0.3)
    return marching(mesh, residual, [], list(rng.permutation([low, low + rng.uniform(1, 5)])))
