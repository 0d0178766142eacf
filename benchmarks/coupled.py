"""Seeded random systems of several fields, in random units for each unknown and each equation.

A family is written without units, and says which Constant a stock solver should ramp to reach the physical solution.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, cached_property
from typing import Any

import firedrake as fd
import numpy as np
from firedrake import Constant, det, div, dot, ds, dx, exp, grad, inner, ln, sqrt, sym

from benchmarks.generated import decades
from benchmarks.peers import run
from benchmarks.problems import Problem
from benchmarks.truth import Truth, fields_of

Random = np.random.Generator
DX = dx(degree=3)
_STAGE = {"snes_rtol": 0.0, "snes_stol": 1e-8, "snes_max_it": 9, "mat_mumps_icntl_14": 400}


@dataclass
class Model:
    """Equations without units. ``residual`` takes the fields and then the test functions."""

    spaces: list
    residual: Callable[..., Any]
    #: Each is a field's number, a value and a boundary, and perhaps a component.
    conditions: list[tuple]
    #: One value for each field.
    guess: list
    #: It is 1 in the problem that is posed. Near 0, Newton's method converges from the guess.
    ramp: Constant
    solver_arguments: Callable[[Any], dict] = field(default=lambda space: {})
    #: A stage of the ramp that takes any field below this has jumped to a root without meaning.
    least: float = -np.inf

    def posed(self, units: np.ndarray, weights: np.ndarray) -> Problem:
        """The problem with each unknown multiplied by its unit, and each equation by its weight."""
        is_mixed = len(self.spaces) > 1
        Z = fd.MixedFunctionSpace(self.spaces) if is_mixed else self.spaces[0]
        z, sizes = fd.Function(Z), [Constant(unit) for unit in units]
        fields, tests = (fd.split(item) if is_mixed else [item] for item in (z, fd.TestFunction(Z)))
        F = self.residual(*(part / size for part, size in zip(fields, sizes, strict=True)),
                          *(Constant(weight) * test for weight, test in zip(weights, tests, strict=True)))
        for part, value, size in zip(z.subfunctions, self.guess, sizes, strict=True):
            part.interpolate(size * value)
        bcs = []
        for number, value, boundary, *component in self.conditions:
            space = Z.sub(number) if is_mixed else Z
            bcs.append(fd.DirichletBC(space.sub(*component) if component else space, sizes[number] * value, boundary))
        return Problem(F, z, bcs, None, self.solver_arguments(Z))


@cache
def interval(cells: int, grading: float = 1.0) -> Any:
    mesh = fd.UnitIntervalMesh(cells)
    mesh.coordinates.dat.data[:] **= grading
    return mesh


@cache
def rectangle(cells: int, length: int = 1) -> Any:
    return fd.RectangleMesh(cells * length, cells, length, 1)


def scalars(mesh: Any, count: int, degree: int = 1) -> list:
    return [fd.FunctionSpace(mesh, "CG", degree)] * count


def draw(rng: Random, low: float, high: float) -> Constant:
    return Constant(decades(rng, low, high))


def _zero_pressure_mean(Z: Any) -> dict:
    parts = [fd.VectorSpaceBasis(constant=True, comm=Z.comm) if i == 1 else Z.sub(i) for i in range(len(Z))]
    return {"nullspace": fd.MixedVectorSpaceBasis(Z, parts)}


ONE, AT_REST = Constant(1.0), Constant((0.0, 0.0))


def reaction_network(rng: Random) -> Model:
    """A + B <-> C and 2 B <-> D by mass action, with B fed through a wall."""
    t, feed, fast, slow = Constant(1), draw(rng, -1, 1.3), draw(rng, 1, 6), draw(rng, 0, 3)
    bulk = [decades(rng, -0.5, 1), decades(rng, -4, -1), decades(rng, -1, 0.5), decades(rng, -3, -1)]
    first, second = Constant(bulk[0] * bulk[1] / bulk[2]), Constant(bulk[1] ** 2 / bulk[3])

    def residual(a: Any, b: Any, c: Any, d: Any, p: Any, q: Any, r: Any, s: Any) -> Any:
        diffusion = sum(w.dx(0) * v.dx(0) for w, v in ((a, p), (3 * b, q), (c, r), (d, s)))
        reactions = fast * (a * b - first * c) * (p + q - r) + slow * (b * b - second * d) * (2 * q - s)
        return (diffusion + reactions) * DX - t * feed * q * ds(1)

    values = list(map(Constant, bulk))
    return Model(scalars(interval(int(rng.choice([60, 150])), 2.0), 4), residual,
                 [(i, value, 2) for i, value in enumerate(values)], values, t)


def bioreactor(rng: Random) -> Model:
    """Two substrates that are taken up together, each with Monod's saturation."""
    t, rate, share = Constant(1), draw(rng, 0.5, 2.3), Constant(rng.uniform(0.3, 1.5))
    half_a, half_b = draw(rng, -2, -0.5), draw(rng, -2, -0.5)

    def residual(a: Any, b: Any, p: Any, q: Any) -> Any:
        uptake = t * rate * a / (half_a + a) * b / (half_b + b)
        return (a.dx(0) * p.dx(0) + b.dx(0) * q.dx(0) + uptake * (p + share * q)) * DX

    return Model(scalars(interval(int(rng.choice([200, 400]))), 2), residual,
                 [(0, ONE, 1), (1, ONE, 1)], [ONE] * 2, t, least=-1e-3)


def electrolyte(rng: Random) -> Model:
    """Poisson-Nernst-Planck between a reservoir and a wall that passes only cations."""
    t, volts, debye = Constant(1), Constant(rng.uniform(1, 20)), draw(rng, -2, -0.7)

    def residual(phi: Any, plus: Any, minus: Any, v: Any, p: Any, m: Any) -> Any:
        return (debye**2 * phi.dx(0) * v.dx(0) - (plus - minus) * v + (plus.dx(0) + plus * phi.dx(0)) * p.dx(0)
                + (minus.dx(0) - minus * phi.dx(0)) * m.dx(0)) * dx(degree=4)

    return Model(scalars(interval(int(rng.choice([100, 200])), 2.0), 3, 2), residual,
                 [(0, -t * volts, 1), (0, 0 * t, 2), (1, ONE, (1, 2)), (2, ONE, 2)], [0 * t, ONE, ONE], t)


def junction(rng: Random) -> Model:
    """Drift-diffusion in a pn junction, in quasi-Fermi potentials and thermal volts."""
    t, doping, bias = Constant(1), decades(rng, 3, 6), Constant(rng.uniform(-40, 20))
    mesh, built_in = interval(int(rng.choice([100, 200]))), Constant(np.arcsinh(doping / 2))
    side, screening, lifetime = fd.sign(fd.SpatialCoordinate(mesh)[0] - 0.5), draw(rng, -4, -3), draw(rng, 0, 2)
    N = Constant(doping)

    def residual(psi: Any, a: Any, b: Any, v: Any, p: Any, q: Any) -> Any:
        e, h = exp(psi - a), exp(b - psi)
        recombination = (e * h - 1) / (lifetime * (e + h + 2))
        return (screening * N * psi.dx(0) * v.dx(0) - (h - e + N * side) * v + 3 * e * a.dx(0) * p.dx(0)
                + h * b.dx(0) * q.dx(0) + recombination * (q - p)) * DX

    conditions = [(0, t * bias - built_in, 1), (0, built_in, 2)]
    conditions += [(i, value, end) for i in (1, 2) for value, end in ((t * bias, 1), (0 * t, 2))]
    return Model(scalars(mesh, 3), residual, conditions, [built_in * side, 0 * t, 0 * t], t)


def buoyant_flow(rng: Random) -> Model:
    """A cavity that is heated from the side."""
    t, rayleigh, prandtl, mesh = Constant(1), draw(rng, 3, 5.7), draw(rng, -0.3, 1), rectangle(10)

    def residual(u: Any, p: Any, T: Any, v: Any, q: Any, s: Any) -> Any:
        return (inner(grad(u), grad(v)) + dot(grad(u) * u, v) / prandtl - p * div(v) - q * div(u)
                - t * rayleigh * T * v[1] + dot(u, grad(T)) * s + inner(grad(T), grad(s))) * dx(degree=5)

    return Model([fd.VectorFunctionSpace(mesh, "CG", 2), *scalars(mesh, 1), *scalars(mesh, 1, 2)], residual,
                 [(0, AT_REST, "on_boundary"), (2, ONE, 1), (2, 0 * t, 2)], [AT_REST, 0 * t, 0 * t], t,
                 _zero_pressure_mean)


def joule_heating(rng: Random) -> Model:
    """A conductor whose resistance rises with its temperature."""
    t, volts, rise, mesh = Constant(1), draw(rng, 0, 1.3), draw(rng, -0.5, 0.7), rectangle(int(rng.choice([12, 20])))
    x, y = fd.SpatialCoordinate(mesh)

    def residual(phi: Any, T: Any, v: Any, s: Any) -> Any:
        sigma = (1 + 2 * x * y) / (1 + rise * T)
        return (sigma * inner(grad(phi), grad(v)) + (1 + T / 4) * inner(grad(T), grad(s))
                - sigma * inner(grad(phi), grad(phi)) * s) * DX

    return Model(scalars(mesh, 2), residual, [(0, t * volts, 1), (0, 0 * t, 2), (1, 0 * t, (1, 2, 3))], [0 * t] * 2, t)


def warm_ice(rng: Random) -> Model:
    """Antiplane flow with a power law that softens as its own friction heats it."""
    t, heating, power = Constant(1), draw(rng, -1, 0.3), Constant(rng.uniform(-0.38, -0.15))
    floor, mesh = draw(rng, -8, -3), rectangle(int(rng.choice([12, 20])))

    def residual(w: Any, T: Any, v: Any, s: Any) -> Any:
        rate = inner(grad(w), grad(w))
        mu = exp(-T) * (floor + rate) ** (t * power)
        return (mu * inner(grad(w), grad(v)) - 2 * v + inner(grad(T), grad(s)) - t * heating * mu * rate * s) * DX

    return Model(scalars(mesh, 2), residual, [(0, 0 * t, (1, 2, 3)), (1, 0 * t, "on_boundary")], [0 * t] * 2, t)


def hot_contact(rng: Random) -> Model:
    """A block that is pressed by a hot punch, with a penalty. Heat passes in proportion to the pressure."""
    t, depth, heat, mesh = Constant(1), draw(rng, -2, -1.2), draw(rng, -1, 1), rectangle(int(rng.choice([12, 20])))
    penalty, x = draw(rng, 2, 7), fd.SpatialCoordinate(mesh)[0]

    def residual(u: Any, T: Any, v: Any, s: Any) -> Any:
        pressure = penalty**t * fd.max_value(u[1] + depth - x * x / 4, 0)
        solid = 2 * inner(sym(grad(u)), grad(v)) + (div(u) - 0.02 * T) * div(v)
        return (solid + inner(grad(T), grad(s))) * DX + pressure * (v[1] + heat * (T - 1) * s) * ds(4, degree=2)

    return Model([fd.VectorFunctionSpace(mesh, "CG", 1), *scalars(mesh, 1)], residual,
                 [(0, AT_REST, 3), (0, 0 * t, 1, 0), (1, 0 * t, 3)], [AT_REST, 0 * t], t)


def rubber(rng: Random) -> Model:
    """An incompressible neo-Hookean block that is stretched and sheared in one step."""
    t, mesh = Constant(1), rectangle(int(rng.choice([4, 6])))
    shift = Constant((rng.uniform(-0.15, 1.5), rng.uniform(0, 0.4)))

    def residual(u: Any, p: Any, v: Any, q: Any) -> Any:
        G = fd.Identity(2) + grad(u)
        return (inner(G - fd.inv(G).T + p * fd.cofac(G), grad(v)) + (det(G) - 1) * q) * dx(degree=4)

    return Model([fd.VectorFunctionSpace(mesh, "CG", 2), *scalars(mesh, 1)], residual,
                 [(0, AT_REST, 1), (0, t * shift, 2)], [AT_REST, 0 * t], t)


def beam(rng: Random) -> Model:
    """A compressible neo-Hookean cantilever under an end load."""
    t, load, bulk, mesh = Constant(1), draw(rng, -3.3, -1.7), draw(rng, 0, 1.5), rectangle(2, 8)

    def residual(u: Any, v: Any) -> Any:
        G = fd.Identity(2) + grad(u)
        return inner(G + (bulk * ln(det(G)) - 1) * fd.inv(G).T, grad(v)) * dx(degree=4) + t * load * v[1] * ds(2)

    return Model([fd.VectorFunctionSpace(mesh, "CG", 2)], residual, [(0, AT_REST, 1)], [AT_REST], t)


def channel(rng: Random) -> Model:
    """Shallow water with quadratic drag, from rest."""
    t, head, drag, viscosity = Constant(1), draw(rng, -2.5, -1.3), draw(rng, -0.5, 0.7), draw(rng, -2, -1)
    mesh = rectangle(3, 3)
    x, y = fd.SpatialCoordinate(mesh)
    bed = Constant(rng.uniform(0, 0.5)) * exp(-4 * ((x - 1.5) ** 2 + y * y))

    def residual(u: Any, eta: Any, v: Any, q: Any) -> Any:
        depth = 1 + eta - bed
        return (dot(grad(u) * u + grad(eta) + drag * sqrt(dot(u, u)) * u / depth, v)
                + viscosity * inner(grad(u), grad(v)) + div(depth * u) * q) * dx(degree=4)

    return Model([fd.VectorFunctionSpace(mesh, "CG", 2), *scalars(mesh, 1)], residual,
                 [(1, t * head, 1), (1, 0 * t, 2), (0, AT_REST, (3, 4))], [AT_REST, 0 * t], t)


def demixing(rng: Random) -> Model:
    """One time step of Cahn-Hilliard with a logarithmic potential, short enough to have one solution."""
    t, mesh, quench = Constant(1), interval(int(rng.choice([100, 200]))), Constant(rng.uniform(2.2, 3))
    x, step = fd.SpatialCoordinate(mesh)[0], draw(rng, -4, -2)
    old = 0.5 + Constant(rng.uniform(0.3, 0.49)) * fd.cos(Constant(np.pi * rng.integers(2, 9)) * x)

    def residual(c: Any, mu: Any, q: Any, v: Any) -> Any:
        return ((c - old) * q + t * step * c * (1 - c) * mu.dx(0) * q.dx(0)
                + (mu - ln(c / (1 - c)) - quench * (1 - 2 * old)) * v - 1e-3 * c.dx(0) * v.dx(0)) * DX

    return Model(scalars(mesh, 2), residual, [], [old, 0 * t], t)


def electrode(rng: Random) -> Model:
    """A porous electrode with Butler and Volmer's kinetics."""
    t, current, exchange, ratio = Constant(1), draw(rng, -0.5, 1.5), draw(rng, -3, 1), draw(rng, 0, 2)
    depletion = Constant(rng.uniform(0.1, 1.5) / float(current))

    def residual(solid: Any, liquid: Any, c: Any, p: Any, q: Any, r: Any) -> Any:
        rate = exchange * (exp((solid - liquid) / 2) - c * exp((liquid - solid) / 2))
        return (ratio * solid.dx(0) * p.dx(0) + liquid.dx(0) * q.dx(0) + c.dx(0) * r.dx(0)
                + rate * (p - q - depletion * r)) * DX + t * current * p * ds(1)

    return Model(scalars(interval(int(rng.choice([50, 150]))), 3), residual, [(1, 0 * t, 2), (2, ONE, 2)],
                 [0 * t, 0 * t, ONE], t)


FAMILIES: list[Callable[[Random], Model]] = [
    reaction_network, bioreactor, electrolyte, junction, buoyant_flow, joule_heating, warm_ice, hot_contact, rubber,
    beam, channel, demixing, electrode,
]


@dataclass
class System:
    """One member of a family, with and without its units."""

    label: str
    model: Model
    units: np.ndarray
    weights: np.ndarray

    @classmethod
    def drawn(cls, family: Callable[[Random], Model], rng: Random) -> "System":
        model = family(rng)
        return cls(family.__name__, model, *10 ** rng.uniform(-8, 8, (2, len(model.spaces))))

    @cached_property
    def problem(self) -> Problem:
        return self.model.posed(self.units, self.weights)

    @cached_property
    def plain(self) -> Problem:
        return self.model.posed(*np.ones((2, len(self.units))))

    def truth(self) -> Truth | None:
        """Where Newton's method ends when it follows the ramp in small steps, without units."""
        problem, ramp, reached, stride = self.plain, self.model.ramp, 0.0, 1e-3
        # The noise takes the guess off the places where UFL's derivative is 0/0.
        ramp.assign(0)
        solution = problem.u.assign(problem.guess).copy(deepcopy=True)
        for part in solution.subfunctions:
            part.dat.data[...] += 1e-12 * np.random.default_rng(0).random(part.dat.data.shape)
        while reached < 1 and stride > 1e-7:
            ramp.assign(min(reached + stride, 1))
            result = run(problem, _STAGE, guess=solution)
            lowest = min(part.dat.data_ro.min() for part in problem.u.subfunctions)
            if result.converged and lowest > self.model.least:
                reached, stride = float(ramp), min(stride * (2 if result.iterations < 6 else 1), 0.1)
                solution.assign(problem.u)
            else:
                stride /= 3
        ramp.assign(1)
        return Truth("a ramp", fields_of(solution)) if reached == 1 else None


def generate(seed: int) -> System:
    return System.drawn(FAMILIES[seed // 2 % len(FAMILIES)], np.random.default_rng([2, seed]))
