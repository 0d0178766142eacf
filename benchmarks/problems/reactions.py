"""Species that react and diffuse."""

from collections.abc import Iterable
from typing import Any

import firedrake as fd
import numpy as np
from firedrake import Constant, ds, dx, exp, grad, inner, max_value
from scipy.optimize import brentq

from benchmarks.problems.draws import Random, decades, draw, field_like, manufactured, plane, wave_on
from benchmarks.problems.evolution import Evolution
from benchmarks.problems.problem import Case, Problem, with_conditions
from benchmarks.problems.spaces import (
    DX_2,
    DX_3,
    at_vertices,
    interval,
    lagrange,
    line_space,
    mixed_unknown,
    on_interval,
    rectangle,
    scalar_fields,
    scalars,
    walls,
)
from benchmarks.problems.units import ONE, ZERO, Model, Study, study


def reaction(rng: Random) -> Problem:
    u, v, x = plane(rng)
    F = (inner(grad(u), grad(v)) + draw(rng, -2, 3) * (exp(u) - Constant(rng.random()) * exp(-u)) * v) * DX_2
    return manufactured(F, u, field_like(u, Constant(rng.uniform(1, 15)) * (wave_on(rng, x) + Constant(rng.random()))))


def reaction_network(rng: Random) -> Model:
    """A + B <-> C and 2 B <-> D by mass action, with B fed through a wall."""
    t, feed, fast, slow = Constant(1), draw(rng, -1, 1.3), draw(rng, 1, 6), draw(rng, 0, 3)
    bulk = [decades(rng, -0.5, 1), decades(rng, -4, -1), decades(rng, -1, 0.5), decades(rng, -3, -1)]
    first, second = Constant(bulk[0] * bulk[1] / bulk[2]), Constant(bulk[1] ** 2 / bulk[3])

    def residual(a: Any, b: Any, c: Any, d: Any, p: Any, q: Any, r: Any, s: Any) -> Any:
        diffusion = sum(w.dx(0) * v.dx(0) for w, v in ((a, p), (3 * b, q), (c, r), (d, s)))
        reactions = fast * (a * b - first * c) * (p + q - r) + slow * (b * b - second * d) * (2 * q - s)
        return (diffusion + reactions) * DX_3 - t * feed * q * ds(1)

    values = list(map(Constant, bulk))
    return Model(scalars(interval(int(rng.choice([60, 150])), 2.0), 4), residual,
                 [(i, value, 2) for i, value in enumerate(values)], values, t)


def buffer() -> Study:
    """Hydroxide enters a layer 0.1 mm thick, and is taken up by a fast reversible reaction."""
    def residual(acid: Any, base: Any, salt: Any, p: Any, q: Any, r: Any) -> Any:
        fluxes = sum(D * c.dx(0) * v.dx(0) for D, c, v in ((1e-9, acid, p), (5e-9, base, q), (1e-9, salt, r)))
        return (fluxes + (1e5 * acid * base - 1e3 * salt) * (p + q - r)) * dx - 5e-4 * q * ds(2)

    bulk = list(map(Constant, (100, 1e-3, 10)))
    return study(lagrange(fd.IntervalMesh(50, 1e-4), 1, 1, 1), residual, [(i, c, 1) for i, c in enumerate(bulk)], bulk,
                 lambda acid, base, salt: salt * ds(2))


def species(mesh: fd.MeshGeometry, rate: float = 300.0) -> Problem:
    """A + B <-> C, each entering or leaving through one face."""
    z, (a, b, c), (p, q, r) = scalar_fields(mesh, 3)
    z.assign(0.5)
    diffusion = inner(grad(a), grad(p)) + 2 * inner(grad(b), grad(q)) + 0.5 * inner(grad(c), grad(r))
    F = (diffusion + Constant(rate) * (a * b - 0.1 * c) * (p + q - r)) * dx(degree=3)
    return Problem(F, z, walls(z, (0, 1, 1), (1, 1, 2), (2, 0, 3)), None)


def robertson(dt: float) -> Case:
    """One implicit step of Robertson's reactions. Only the time derivative fixes the total."""
    V = on_interval(40)[0].function_space()
    z, step = fd.Function(V * V * V), Constant(dt)
    z.sub(0).assign(1)
    (a, b, c), (p, q, r) = fd.split(z), fd.TestFunctions(z.function_space())
    slow, fast, back = 0.04 * a, 3e7 * b * b, 1e4 * b * c
    F = (((a - 1) / step + slow - back) * p + (b / step - slow + fast + back) * q + (c / step - fast) * r
         + 1e-3 * inner(grad(z), grad(fd.TestFunction(z.function_space())))) * dx
    return Case(Problem(F, z, [], None), c * dx)


def robertson_product(dt: float) -> float:
    """The third species after that step, from the one equation that is left when a and c are eliminated."""
    def balance(b: float) -> float:
        c = 3e7 * dt * b * b
        return (b + c) / dt - 0.04 * (1 - b - c) + 1e4 * b * c

    return 3e7 * dt * brentq(balance, 0, 1, xtol=1e-30) ** 2


def bioreactor(rng: Random) -> Model:
    """Two substrates that are taken up together, each with Monod's saturation."""
    t, rate, share = Constant(1), draw(rng, 0.5, 2.3), Constant(rng.uniform(0.3, 1.5))
    half_a, half_b = draw(rng, -2, -0.5), draw(rng, -2, -0.5)

    def residual(a: Any, b: Any, p: Any, q: Any) -> Any:
        uptake = t * rate * a / (half_a + a) * b / (half_b + b)
        return (a.dx(0) * p.dx(0) + b.dx(0) * q.dx(0) + uptake * (p + share * q)) * DX_3

    return Model(scalars(interval(int(rng.choice([200, 400]))), 2), residual,
                 [(0, ONE, 1), (1, ONE, 1)], [ONE] * 2, t, least=-1e-3)


def uptake() -> Study:
    """Monod's law has a pole at u = -0.01, and roots without meaning beyond it."""
    return study(lagrange(fd.UnitSquareMesh(24, 24), 1),
                 lambda u, v: inner(grad(u), grad(v)) * dx + 100 * u / (0.01 + u) * v * at_vertices(2),
                 [(0, ONE, "on_boundary")], [ONE], lambda u: u * dx)


def chemotaxis(rng: Random) -> Model:
    """Cells that grow logistically, climb the gradient of a nutrient, and consume it."""
    t, attraction, growth, uptake = Constant(1), draw(rng, 0, 1.3), draw(rng, 0, 2), draw(rng, 0, 2)

    def residual(n: Any, c: Any, p: Any, q: Any) -> Any:
        return ((n.dx(0) - attraction * n * c.dx(0)) * p.dx(0) + growth * n * (n - c) * p
                + c.dx(0) * q.dx(0) + t * uptake * n * c * q) * DX_3

    return Model(scalars(interval(int(rng.choice([100, 200]))), 2), residual, [(1, ONE, 1)], [ONE, ONE], t, least=0)


def traps() -> Study:
    """Five time steps of hydrogen that fills deep traps in a metal, in atoms per cubic metre and within bounds."""
    spaces, sites, kT = lagrange(fd.IntervalMesh(200, 1e-3), 1, 1), 6.338e25, 0.08617
    old, hop = [fd.Function(V) for V in spaces], np.exp(-0.2 / kT)

    def residual(mobile: Any, held: Any, p: Any, q: Any) -> Any:
        capture = 2.62e-17 * hop * mobile * (sites - held) - 1e13 * np.exp(-2.5 / kT) * held
        storage = ((mobile - old[0]) * p + (held - old[1]) * q) / 1e3
        return (storage + capture * (p - q)) * at_vertices(1) + 1.9e-7 * hop * mobile.dx(0) * p.dx(0) * dx

    def stages(z: fd.Function) -> Iterable:
        for _ in range(5):
            yield [last.assign(part) for last, part in zip(old, z.subfunctions, strict=True)]

    def bounds(Z: Any) -> tuple:
        upper = fd.Function(Z).assign(np.inf)
        upper.sub(1).assign(sites)
        return fd.Function(Z), upper

    return study(spaces, residual, [(0, Constant(3e22), 1), (0, ZERO, 2)], [ZERO] * 2,
                 lambda mobile, held: 1e3 * held / sites * dx, stages=stages, bounds=bounds)


def gas_mixture(rng: Random) -> Model:
    """Maxwell and Stefan's diffusion of three gases, of which the first reacts to the second on a wall."""
    t, rate, (ab, ac, bc) = Constant(1), draw(rng, 0, 3), (draw(rng, -1, 1) for _ in range(3))
    fed = [Constant(rng.uniform(0.3, 0.8)), Constant(rng.uniform(0.01, 0.15))]

    def residual(a: Any, b: Any, p: Any, q: Any) -> Any:
        c = 1 - a - b
        friction = fd.as_matrix([[b * ab + (a + c) * ac, a * (ac - ab)], [b * (bc - ab), a * ab + (b + c) * bc]])
        fluxes = fd.inv(friction) * grad(fd.as_vector([a, b]))
        # The discrete a undershoots in the corner, where a sink of a^2 would drain it without end.
        return inner(fluxes, grad(fd.as_vector([p, q]))) * DX_3 + t * rate * a * abs(a) * (p - q) * ds(3)

    return Model(scalars(rectangle(int(rng.choice([16, 24]))), 2), residual, [(0, fed[0], 1), (1, fed[1], 1)], fed, t)


def flame(damkoehler: float) -> Case:
    """Fuel and air in counterflow, from the flame sheet. The cold mixture is a second root."""
    mesh = fd.IntervalMesh(200, -4, 4)
    (x,) = fd.SpatialCoordinate(mesh)
    mixture = fd.erf(x / 2**0.5)
    z, fields, tests = mixed_unknown(lagrange(mesh, 1, 1, 1), 2300 - 2000 * abs(mixture), max_value(mixture, 0),
                              max_value(-mixture, 0))
    (T, fuel, air), (s, p, q) = fields, tests
    F = sum(field.dx(0) * (test.dx(0) - x * test) for field, test in zip(fields, tests, strict=True)) * dx
    F += Constant(damkoehler) * fuel * air * exp(-15000 / T) * (p + q - 4000 * s) * at_vertices(1)
    return Case(with_conditions(F, z, (0, 300, (1, 2)), (1, 0, 1), (1, 1, 2), (2, 1, 1), (2, 0, 2)), T / 8 * dx)


def pellet(load: float) -> Case:
    """An exothermic second-order reaction. Past the fold of its cold branch, only the hot one is left."""
    u, v, _ = on_interval(40)
    F = u.dx(0) * v.dx(0) * dx - Constant(load) * (1 - u / Constant(8)) ** 2 * exp(u) * v * dx(degree=4)
    return Case(Problem(F, u, [fd.DirichletBC(u.function_space(), 0, (1, 2))], None), u * dx)


def brusselator(b: float) -> Evolution:
    """Its one steady state, (1, b), gives way to a limit cycle at b = 2."""
    Z = line_space(10) * line_space(10)
    z = fd.Function(Z).assign(1.5)
    (u, w), (v, q) = fd.split(z), fd.TestFunctions(Z)
    turnover = u * u * w - Constant(b) * u
    F = (inner(grad(z), grad(fd.TestFunction(Z))) + (u - 1 - turnover) * v + turnover * q) * dx
    return Evolution(F, z, [], inner(fd.TrialFunction(Z), fd.TestFunction(Z)) * dx, w * dx)


def immobile_species(mesh: fd.MeshGeometry) -> Problem:
    """Two diffusing fields, and a third that only reacts."""
    z, (a, b, c), (p, q, r) = scalar_fields(mesh, 3)
    F = ((1 + c * c) * inner(grad(a), grad(p)) + (1 + a * a) * inner(grad(b), grad(q)) - 5 * (p + q)
         + (c + c**3 - a) * r) * dx(degree=3)
    return Problem(F, z, walls(z, (0, 0, 1), (1, 0, 2)), None)
