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
