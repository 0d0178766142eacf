"""Order parameters: separating phases, a liquid crystal and a condensate."""

from typing import Any

import firedrake as fd
import numpy as np
from firedrake import Constant, cos, dot, dx, exp, grad, inner, ln, pi

from benchmarks.problems.draws import Random, draw
from benchmarks.problems.evolution import Evolution
from benchmarks.problems.problem import Case, Problem, marched, posed, with_conditions
from benchmarks.problems.spaces import (
    DX_3,
    ends,
    interval,
    lagrange,
    line_space,
    mixed_unknown,
    on_interval,
    scalar_fields,
    scalars,
)
from benchmarks.problems.units import Model


def kink(cells: int = 128, epsilon: float = 3e-3) -> Problem:
    u, _, x = on_interval(cells, 10)
    energy = (Constant(epsilon) * u.dx(0) ** 2 / 2 + (u * u - 1) ** 2 / 4) * dx
    return posed(fd.derivative(energy, u.interpolate(x / 5 - 1)), u, ends(u.function_space(), -1, 1))


def allen_cahn(seed: int) -> Evolution:
    """From a random smooth guess, with no flux through the ends. The stable states are 1 and -1."""
    rng, V = np.random.default_rng(seed), line_space(40)
    u, v, (x,) = fd.Function(V), fd.TestFunction(V), fd.SpatialCoordinate(V.mesh())
    amplitudes = Constant(rng.normal(size=4) * 10 ** rng.uniform(-3, 0))
    u.interpolate(sum(amplitudes[k] * cos(k * pi * x) for k in range(4)))
    F = (Constant(10 ** rng.uniform(-1.7, -0.7)) * u.dx(0) * v.dx(0) + (u**3 - u) * v) * dx
    return Evolution(F, u, [], fd.TrialFunction(V) * v * dx, u * dx)


def cahn_hilliard(mesh: fd.MeshGeometry, pairs_gradients: bool) -> Problem:
    """One implicit step. The two orders of the test functions put the mass or the diffusion on the diagonal."""
    z, (c, mu), tests = scalar_fields(mesh, 2)
    q, v = tests[::-1] if pairs_gradients else tests
    x = fd.SpatialCoordinate(mesh)
    old = z.sub(0).interpolate(0.6 + 0.1 * fd.sin(23 * x[0]) * fd.cos(17 * x[1])).copy(deepcopy=True)
    F = ((c - old) * q + 2e-6 * inner(grad(mu), grad(q)) + (mu - 200 * c * (1 - c) * (1 - 2 * c)) * v
         - 1e-2 * inner(grad(c), grad(v))) * dx
    return Problem(F, z, [], None)


def spinodal_decomposition() -> Case:
    """Cahn and Hilliard's equation, as two fields."""
    c, _, x = on_interval(100)
    z = fd.Function(c.function_space() * c.function_space())
    z.sub(0).interpolate(0.1 + 0.1 * fd.cos(5 * np.pi * x) + 0.05 * fd.cos(8 * np.pi * x))
    (c, mu), (q, v), old = fd.split(z), fd.TestFunctions(z.function_space()), fd.Function(z.function_space())
    F = ((c - old[0]) * q + Constant(1e-3) * (mu.dx(0) * q.dx(0) - c.dx(0) * v.dx(0)) + (mu - c**3 + c) * v) * dx
    return marched(F, z, old, [])


def demixing(rng: Random) -> Model:
    """One time step of Cahn-Hilliard with a logarithmic potential, short enough to have one solution."""
    t, mesh, quench = Constant(1), interval(int(rng.choice([100, 200]))), Constant(rng.uniform(2.2, 3))
    x, step = fd.SpatialCoordinate(mesh)[0], draw(rng, -4, -2)
    old = 0.5 + Constant(rng.uniform(0.3, 0.49)) * fd.cos(Constant(np.pi * rng.integers(2, 9)) * x)

    def residual(c: Any, mu: Any, q: Any, v: Any) -> Any:
        return ((c - old) * q + t * step * c * (1 - c) * mu.dx(0) * q.dx(0)
                + (mu - ln(c / (1 - c)) - quench * (1 - 2 * old)) * v - 1e-3 * c.dx(0) * v.dx(0)) * DX_3

    return Model(scalars(mesh, 2), residual, [], [old, 0 * t], t)


def nematic() -> Case:
    """A liquid crystal in twice Fréedericksz's field, with a multiplier for its unit director and a small pretilt."""
    mesh, wall = fd.UnitIntervalMesh(50), Constant((np.cos(0.05), np.sin(0.05)))
    z, (d, multiplier), _ = mixed_unknown([fd.VectorFunctionSpace(mesh, "CG", 2, dim=2), *lagrange(mesh, 1)], wall)
    energy = d[1].dx(0) ** 2 + 1.5 * d[0].dx(0) ** 2 - (Constant(2 * np.pi) * d[1]) ** 2 + multiplier * (dot(d, d) - 1)
    return Case(with_conditions(fd.derivative(energy / 2 * dx(degree=5), z), z, (0, wall, "on_boundary")), d[1] * dx)


def condensate() -> Case:
    """The Gross–Pitaevskii ground state, whose norm a Real multiplier holds, from the oscillator's Gaussian."""
    mesh = fd.IntervalMesh(200, -10, 10)
    (x,) = fd.SpatialCoordinate(mesh)
    spaces = [*lagrange(mesh, 1), fd.FunctionSpace(mesh, "R", 0)]
    z, (psi, mu), (v, r) = mixed_unknown(spaces, exp(-x**2 / 2) / np.pi**0.25, 0.5)
    F = (psi.dx(0) * v.dx(0) / 2 + (x**2 / 2 + Constant(500) * psi**2 - mu) * psi * v
         - (psi**2 - 1 / 20) / 2 * r) * dx(degree=4)
    return Case(with_conditions(F, z, (0, 0, "on_boundary")), mu / 20 * dx)
