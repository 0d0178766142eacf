"""Ice, with Glen's law."""

import math
from typing import Any

import firedrake as fd
import numpy as np
from firedrake import Constant, dx, exp, grad, inner, sqrt, sym

from benchmarks.problems.draws import Random, draw
from benchmarks.problems.problem import Bounded, Problem, between
from benchmarks.problems.spaces import DX_3, rectangle, scalars, unknown
from benchmarks.problems.units import Model

_YEAR = 3.156e7


def warm_ice(rng: Random) -> Model:
    """Antiplane flow with a power law that softens as its own friction heats it."""
    t, heating, power = Constant(1), draw(rng, -1, 0.3), Constant(rng.uniform(-0.38, -0.15))
    floor, mesh = draw(rng, -8, -3), rectangle(int(rng.choice([12, 20])))

    def residual(w: Any, T: Any, v: Any, s: Any) -> Any:
        rate = inner(grad(w), grad(w))
        mu = exp(-T) * (floor + rate) ** (t * power)
        return (mu * inner(grad(w), grad(v)) - 2 * v + inner(grad(T), grad(s)) - t * heating * mu * rate * s) * DX_3

    return Model(scalars(mesh, 2), residual, [(0, 0 * t, (1, 2, 3)), (1, 0 * t, "on_boundary")], [0 * t] * 2, t)


def slab(cells: int = 12, layers: int = 4) -> Problem:
    """The first-order model of a slab that is frozen to its bed, with Glen's law, in units of MPa, m and years."""
    mesh = fd.ExtrudedMesh(fd.SquareMesh(cells, cells, 2e4), layers, 1e3 / layers)
    V = fd.VectorFunctionSpace(mesh, "CG", 1, dim=2)
    u, v, (x, y, _) = fd.Function(V), fd.TestFunction(V), fd.SpatialCoordinate(mesh)
    slope = 0.01 * (1 + fd.sin(math.pi * x / 1e4) * fd.sin(math.pi * y / 1e4) / 2)
    viscosity = 100 ** (-1 / 3) * (first_order_work(u, u) / 2 + 1e-12) ** (-1 / 3)
    F = (viscosity * first_order_work(u, v) - 9e-3 * slope * v[0]) * dx(degree=4)
    return Problem(F, u, [fd.DirichletBC(V, 0, "bottom")], None)


def ice_cap(roughness: float) -> Bounded:
    """Shallow ice in SI units, whose surface may not sink below a bed with bumps of this height."""
    width = 1.8e6
    surface, slope = unknown(fd.RectangleMesh(16, 16, width, width, diagonal="crossed"))
    V = surface.function_space()
    (x, y), v = fd.SpatialCoordinate(V.mesh()) / width, fd.TestFunction(V)
    bumps = sum(size * fd.sin(i * np.pi * x) * fd.sin(j * np.pi * y) for size, i, j in ((1, 5, 4), (0.5, 11, 9)))
    bed = fd.Function(V).interpolate(fd.Constant(roughness) * bumps)
    radius = width / 7e5 * sqrt((x - 0.5) ** 2 + (y - 0.5) ** 2)
    snow = fd.Function(V).interpolate(fd.max_value(1 - radius**3, -1) / _YEAR)
    surface.interpolate(bed + 400 * _YEAR * fd.max_value(snow, 0))
    diffusivity = 9e-13 * (surface - bed + 20) ** 5 * (slope + 1e-8)
    F = diffusivity * inner(grad(surface), grad(v)) * dx(degree=5) - snow * v * dx
    return Problem(F, surface, [fd.DirichletBC(V, bed, "on_boundary")], None), between(surface, bed)


def sliding_valley() -> Problem:
    """The first-order model of a valley glacier, in SI units. Nothing holds it but plastic till, which is too weak."""
    mesh = fd.ExtrudedMesh(fd.RectangleMesh(8, 6, 5e3, 1.5e3), 3)
    X = mesh.coordinates.dat.data
    depth = 5 + 195 * np.sin(np.pi * X[:, 1] / 1.5e3) * np.sin(np.pi * X[:, 0] / 5e3).clip(0) ** 0.5
    X[:, 2] = -0.1 * X[:, 0] - (1 - X[:, 2]) * depth
    V = fd.VectorFunctionSpace(mesh, "CG", 1, dim=2)
    u = fd.Function(V)
    v = fd.TestFunction(V)
    viscosity = 2.4e-24 ** (-1 / 3) * (first_order_work(u, u) / 2 + Constant(1e-6 / _YEAR) ** 2) ** (-1 / 3)
    F = (viscosity * first_order_work(u, v) - 0.1 * 910 * 9.81 * v[0]) * dx(degree=2)
    F += Constant(5e4) * (inner(u, u) + Constant(1e-2 / _YEAR) ** 2) ** -0.5 * inner(u, v) * fd.ds_b(degree=2)
    return Problem(F, u, [], None)


def first_order_work(a: Any, b: Any) -> Any:
    """The first-order model's product of the strain rates of two horizontal velocities."""
    (D, shear_a), (E, shear_b) = ((sym(fd.as_tensor([w.dx(0), w.dx(1)])), w.dx(2)) for w in (a, b))
    return inner(D, E) + fd.tr(D) * fd.tr(E) + inner(shear_a, shear_b) / 2
