"""Seeded random problems from five fields on which the default was never tuned, in the form of ``coupled.py``."""

from collections.abc import Callable
from typing import Any

import firedrake as fd
import numpy as np
from firedrake import Constant, ds, dx, exp, grad, inner

from benchmarks.coupled import DX, ONE, Model, Random, System, draw, interval, rectangle, scalars


def cartilage(rng: Random) -> Model:
    """Fluid is pressed through a soft layer, whose stress and permeability are exponential in its stretch."""
    t, drop, stiffening, closing = Constant(1), draw(rng, -0.5, 1), draw(rng, -1, 0.3), draw(rng, 0, 0.9)

    def residual(u: Any, p: Any, v: Any, q: Any) -> Any:
        stretch = 1 + u.dx(0)
        stress = (stretch - 1 / stretch) / 2 * exp(stiffening * (1 - stretch**2))
        permeability = stretch**2 * exp(closing * (stretch**2 - 1) / 2)
        return ((stress * v.dx(0) + p.dx(0) * v) + permeability / stretch * p.dx(0) * q.dx(0)) * DX

    return Model(scalars(interval(int(rng.choice([100, 200])), 2.0), 2), residual,
                 [(0, 0 * t, 1), (1, 0 * t, 1), (1, t * drop, 2)], [0 * t] * 2, t)


def gas_mixture(rng: Random) -> Model:
    """Maxwell and Stefan's diffusion of three gases, of which the first reacts to the second on a wall."""
    t, rate, (ab, ac, bc) = Constant(1), draw(rng, 0, 3), (draw(rng, -1, 1) for _ in range(3))
    fed = [Constant(rng.uniform(0.3, 0.8)), Constant(rng.uniform(0.01, 0.15))]

    def residual(a: Any, b: Any, p: Any, q: Any) -> Any:
        c = 1 - a - b
        friction = fd.as_matrix([[b * ab + (a + c) * ac, a * (ac - ab)], [b * (bc - ab), a * ab + (b + c) * bc]])
        fluxes = fd.inv(friction) * grad(fd.as_vector([a, b]))
        # The discrete a undershoots in the corner, where a sink of a^2 would drain it without end.
        return inner(fluxes, grad(fd.as_vector([p, q]))) * DX + t * rate * a * abs(a) * (p - q) * ds(3)

    return Model(scalars(rectangle(int(rng.choice([16, 24]))), 2), residual, [(0, fed[0], 1), (1, fed[1], 1)], fed, t)


def hillslope(rng: Random) -> Model:
    """Uplifted land, whose soil creeps without limit as the slope nears a critical one, and is also washed away."""
    t, uplift, wash, mesh = Constant(1), draw(rng, 0, 1.5), draw(rng, -1, 0.5), rectangle(int(rng.choice([20, 32])))

    def residual(z: Any, v: Any) -> Any:
        slope = inner(grad(z), grad(z))
        return (inner(grad(z), grad(v)) / (1 - slope) + (wash * slope - t * uplift) * v) * DX

    return Model(scalars(mesh, 1), residual, [(0, 0 * t, (1, 3))], [0 * t], t, least=-1e-3)


def amplifier(rng: Random) -> Model:
    """Two laser beams cross a medium in opposite directions, and share its saturable gain."""
    t, gain, loss, inputs = Constant(1), draw(rng, 0.3, 1.5), draw(rng, -1, 0), [draw(rng, -3, 0) for _ in range(2)]
    cells = int(rng.choice([200, 400]))

    def residual(right: Any, left: Any, p: Any, q: Any) -> Any:
        net, upwind = t * (gain / (1 + right + left) - loss), Constant(0.5 / cells)
        return ((right.dx(0) - net * right) * (p + upwind * p.dx(0))
                - (left.dx(0) + net * left) * (q - upwind * q.dx(0))) * DX

    return Model(scalars(interval(cells), 2), residual, [(0, inputs[0], 1), (1, inputs[1], 2)], inputs, t, least=0)


def tokamak(rng: Random) -> Model:
    """Grad and Shafranov's equation for a plasma whose pressure has a steep pedestal."""
    t, current, pedestal, mesh = Constant(1), draw(rng, 0, 1), draw(rng, 0, 1.5), rectangle(int(rng.choice([20, 32])))
    radius, width = draw(rng, -0.5, 0.3) + fd.SpatialCoordinate(mesh)[0], draw(rng, -1.3, -0.5)

    def residual(psi: Any, v: Any) -> Any:
        source = current / radius + pedestal * radius * exp(-((psi / width) ** 2))
        return (inner(grad(psi), grad(v)) / radius - t * source * v) * dx(degree=4)

    return Model(scalars(mesh, 1, 2), residual, [(0, 0 * ONE, "on_boundary")], [0 * t], t, least=-1e-3)


FAMILIES: list[Callable[[Random], Model]] = [cartilage, gas_mixture, hillslope, amplifier, tokamak]


def generate(seed: int) -> System:
    return System.drawn(FAMILIES[seed // 2 % len(FAMILIES)], np.random.default_rng([4, seed]))
