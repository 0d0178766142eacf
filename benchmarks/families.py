"""Seeded random problems from fields other than those that the method was designed for."""

from collections.abc import Callable
from functools import cache
from typing import Any

import firedrake as fd
import numpy as np
from firedrake import Constant, conditional, curl, dot, dx, exp, grad, inner, sin

from benchmarks import reported
from benchmarks.generated import Generated, decades
from benchmarks.problems import Problem
from benchmarks.reported import posed
from firedrake_kacanov import laws

Random = np.random.Generator
DX = dx(degree=2)


@cache
def _square(cells: int) -> Any:
    return fd.UnitSquareMesh(cells, cells)


def _plane(rng: Random, family: str = "CG") -> tuple[fd.Function, Any, Any]:
    V = fd.FunctionSpace(_square(int(rng.choice([12, 20, 32]))), family, 1)
    return fd.Function(V), fd.TestFunction(V), fd.SpatialCoordinate(V.mesh())


def _wave(rng: Random, x: Any) -> Any:
    return sin(inner(Constant(rng.uniform(-6, 6, 2)), x) + Constant(rng.uniform(0, 6)))


def _field(u: fd.Function, expression: Any) -> fd.Function:
    return fd.Function(u.function_space()).interpolate(expression)


def manufactured(F: Any, u: fd.Function, solution: fd.Function, boundary: Any = "on_boundary") -> Problem:
    """Add the load that makes ``solution`` the discrete solution."""
    guess = u.copy(deepcopy=True)
    u.assign(solution)
    load = fd.assemble(F)
    u.assign(guess)
    V = u.function_space()
    problem = posed(F - load, u, [fd.DirichletBC(part, value, boundary)
                                  for part, value in zip(V, solution.subfunctions, strict=True)])
    problem.solution = solution
    return problem


def steady_soil(rng: Random) -> Problem:
    return reported.sand(int(rng.choice([4, 10, 40, 100])), decades(rng, 0, 1.2), rng.uniform(1.4, 3),
                         decades(rng, -3, -0.5), rng.uniform(0.5, 3))


def transient_soil(rng: Random) -> Problem:
    return reported.wetting_front(int(rng.choice([50, 100, 200])), decades(rng, 1.5, 3.3), -decades(rng, 2.3, 3.2),
                                  -decades(rng, 1.3, 2), decades(rng, -2, -1.3), rng.uniform(1.5, 2.5))


def reaction(rng: Random) -> Problem:
    u, v, x = _plane(rng)
    F = (inner(grad(u), grad(v)) + Constant(decades(rng, -2, 3)) * (exp(u) - Constant(rng.random()) * exp(-u)) * v) * DX
    return manufactured(F, u, _field(u, Constant(rng.uniform(1, 15)) * (_wave(rng, x) + Constant(rng.random()))))


def phase_change(rng: Random) -> Problem:
    return reported.melting(int(rng.choice([50, 150, 400])), decades(rng, -3.5, -1.5), decades(rng, -1.5, 0.5),
                            decades(rng, -2.5, -0.5))


def contrast(rng: Random) -> Problem:
    u, v, x = _plane(rng)
    ratio, cells = decades(rng, 4, 12), round(np.sqrt(u.function_space().mesh().num_cells() / 2))
    edge = Constant(rng.integers(cells // 4, 3 * cells // 4) / cells)
    k = conditional(x[0] < edge, Constant(ratio), 1) * laws.power_law(
        conditional(x[0] < edge, 0, inner(grad(u), grad(u))), Constant(rng.uniform(1.4, 5)), 1)
    solution = Constant(rng.uniform(0, 2)) + fd.max_value(x[0] - edge, 0) * Constant(rng.uniform(1, 6)) * _wave(rng, x)
    return manufactured(k * inner(grad(u), grad(v)) * DX, u, _field(u, solution), (1, 2))


def graded_mesh(rng: Random) -> Problem:
    potential = rng.uniform(10, 100)
    return reported.charged_wall(int(rng.choice([200, 400])), potential, potential / 2 + rng.uniform(1, 4))


def coupled_fields(rng: Random) -> Problem:
    """A temperature and a potential, each with its own units for the field and for its equation."""
    w, _, x = _plane(rng)
    z = fd.Function(w.function_space() * w.function_space())
    units, weights = ([Constant(decades(rng, -8, 8)) for _ in range(2)] for _ in range(2))
    T, phi = (field / unit for field, unit in zip(fd.split(z), units, strict=True))
    s, q = fd.TestFunctions(z.function_space())
    heat = (1 + Constant(rng.uniform(0, 3)) * T * T) * inner(grad(T), grad(s)) + Constant(rng.random()) * sin(phi) * s
    mu = exp(Constant(rng.uniform(-1, 1)) * T)
    mu *= laws.power_law(inner(grad(phi), grad(phi)), Constant(rng.uniform(1.5, 4)), 0.3)
    solution = fd.Function(z.function_space())
    for field, unit in zip(solution.subfunctions, units, strict=True):
        field.interpolate(unit * _wave(rng, x))
    return manufactured((weights[0] * heat + weights[1] * mu * inner(grad(phi), grad(q))) * DX, z, solution)


def convection(rng: Random) -> Problem:
    """Burgers' equation with a decay, and a cell Péclet number up to about one."""
    u, v, x = _plane(rng)
    wind, h = Constant(rng.uniform(-1, 1, 2)), np.sqrt(2 / u.function_space().mesh().num_cells())
    F = (Constant(h * decades(rng, -0.2, 0.7)) * inner(grad(u), grad(v)) + u * dot(wind, grad(u)) * v
         + Constant(decades(rng, -1, 0.7)) * u * v) * DX
    return manufactured(F, u, _field(u, 0.5 * _wave(rng, x) + Constant(rng.uniform(0.5, 1))))


def degenerate_diffusion(rng: Random) -> Problem:
    """One step of the porous medium equation, whose coefficient vanishes ahead of a front."""
    u, v, x = _plane(rng)

    def mound(radius: float, height: float) -> fd.Function:
        return _field(u, Constant(height) * fd.max_value(1 - inner(x, x) / Constant(radius**2), 0))

    radius, m = rng.uniform(0.3, 0.6), Constant(rng.uniform(1, 4))
    u.assign(mound(radius, 1.0))
    F = (u * v + Constant(decades(rng, -2.5, -0.5)) * fd.max_value(u, 0) ** m * inner(grad(u), grad(v))) * DX
    return manufactured(F, u, mound(radius * rng.uniform(1.05, 1.5), rng.uniform(0.6, 0.9)), 2)


def contact(rng: Random) -> Problem:
    u, v, x = _plane(rng)
    obstacle = _field(u, Constant(rng.uniform(-0.1, 0.2)) * _wave(rng, x) - 0.6 * (x[0] - 0.5) ** 2 - 0.1)
    mu = laws.power_law(inner(grad(u), grad(u)), Constant(rng.uniform(1.5, 4)), 0.3)
    F = (mu * inner(grad(u), grad(v)) + Constant(decades(rng, 0.3, 1.3)) * v
         - Constant(decades(rng, 2, 7)) * fd.max_value(obstacle - u, 0) * v) * DX
    return posed(F, u, [fd.DirichletBC(u.function_space(), 0, "on_boundary")])


def curl_curl(rng: Random) -> Problem:
    """One step of a superconductor's power law, or of a softer one."""
    u, v, x = _plane(rng, "N1curl")
    p = Constant(np.exp(rng.uniform(np.log(1.4), np.log(25))))
    mu = laws.power_law(curl(u) ** 2, p, Constant(decades(rng, -4, -1)))
    F = (Constant(decades(rng, -2, 0)) * mu * curl(u) * curl(v) + inner(u, v)) * DX
    solution = Constant(rng.uniform(0.05, 0.2)) * fd.as_vector([_wave(rng, x), _wave(rng, x)])
    return manufactured(F, u, _field(u, solution))


FAMILIES: list[Callable[[Random], Problem]] = [
    steady_soil, transient_soil, reaction, phase_change, contrast, graded_mesh, coupled_fields, convection,
    degenerate_diffusion, contact, curl_curl,
]


def generate(seed: int) -> Generated:
    family = FAMILIES[seed // 2 % len(FAMILIES)]
    return Generated(family.__name__, family(np.random.default_rng([1, seed])))
