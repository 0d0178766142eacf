"""Conduction with k(T), melting, radiation and Joule heating."""

import math
from typing import Any

import firedrake as fd
import numpy as np
from firedrake import Constant, avg, dot, dS, ds, dx, exp, grad, inner, jump, sin

from benchmarks.problems.draws import Random, decades, draw, manufactured, plane, wave_on
from benchmarks.problems.evolution import Loop
from benchmarks.problems.gradient_laws import diffusion
from benchmarks.problems.problem import Case, Problem, marched, posed, with_conditions
from benchmarks.problems.spaces import (
    DX_2,
    DX_3,
    ends,
    interval,
    lagrange,
    mixed_unknown,
    on_interval,
    rectangle,
    scalar_fields,
    scalars,
    square_with_nodes,
    unknown,
    walls,
)
from benchmarks.problems.units import ONE, Model
from firedrake_kacanov import laws


def conductor(mesh: fd.MeshGeometry) -> Problem:
    u, _ = unknown(mesh)
    return diffusion(u, 1 + u * u, lambda v: Constant(50) * v)


def discontinuous_conductor(mesh: fd.MeshGeometry) -> Problem:
    """k(T) heat by the symmetric interior penalty method."""
    V = fd.FunctionSpace(mesh, "DG", 1)
    u, v, n, h = fd.Function(V), fd.TestFunction(V), fd.FacetNormal(mesh), fd.CellDiameter(mesh)
    k, avg, jump = 1 + u * u, fd.avg, fd.jump
    F = (k * inner(grad(u), grad(v)) - 40 * v) * dx(degree=2)
    F += k * (30 / h * u * v - inner(grad(u), n) * v - inner(grad(v), n) * u) * ds(degree=3)
    F += (30 * avg(k) / avg(h) * jump(u) * jump(v) - inner(avg(k * grad(u)), jump(v, n))
          - inner(avg(k * grad(v)), jump(u, n))) * fd.dS(degree=3)
    return Problem(F, u, [], None)


def warming_plate() -> Case:
    """A plate warms up, and its conductivity rises."""
    V = fd.FunctionSpace(fd.UnitSquareMesh(32, 32), "CG", 1)
    T, old, v = fd.Function(V), fd.Function(V), fd.TestFunction(V)
    F = ((T - old) / Constant(0.005) * v + (1 + T * T) * inner(grad(T), grad(v)) - 50 * v) * dx(degree=2)
    return marched(F, T, old, [fd.DirichletBC(V, 0, "on_boundary")])


def heat_loop(unknowns: int, slope: float = 1.0) -> Loop:
    """Backward Euler for a conductivity 1 + slope u^2, with a source that swings in time."""
    V = fd.FunctionSpace(square_with_nodes(unknowns), "CG", 1)
    u, old, v, clock = fd.Function(V), fd.Function(V), fd.TestFunction(V), Constant(0)
    k = 1 + slope * u * u
    F = ((u - old) / 0.01 * v + k * inner(grad(u), grad(v)) - 20 * fd.sin(5 * clock) * v) * dx
    return Loop(F, u, [fd.DirichletBC(V, 0, "on_boundary")], lambda: (old.assign(u), clock.assign(clock + 0.01)))


def linear_heat_loop(unknowns: int) -> Loop:
    """The same with a constant conductivity, still posed as F == 0."""
    return heat_loop(unknowns, 0.0)


def discontinuous_heat_loop(unknowns: int) -> Loop:
    """Backward Euler for k(T) heat in an insulated plate, by the symmetric interior penalty method."""
    V = fd.FunctionSpace(mesh := fd.UnitSquareMesh(*[max(round(math.sqrt(unknowns / 6)), 2)] * 2), "DG", 1)
    u, old, v, (x, y) = fd.Function(V), fd.Function(V), fd.TestFunction(V), fd.SpatialCoordinate(mesh)
    u.interpolate(1 + fd.cos(math.pi * x) * fd.cos(2 * math.pi * y))
    k, n, h = 1 + u * u, fd.FacetNormal(mesh), fd.CellDiameter(mesh)
    F = ((u - old) / 1e-4 * v + k * inner(grad(u), grad(v))) * dx
    F += (10 * avg(k) / avg(h) * jump(u) * jump(v) - inner(avg(k * grad(u)), jump(v, n))
          - inner(avg(k * grad(v)), jump(u, n))) * dS
    return Loop(F, u, [], lambda: old.assign(u))


def insulated_bar(imbalance: float = 0.0, has_nullspace: bool = True) -> Case:
    """The flux u' + u'^3 is 2 at both ends, so u' = 1 and u is determined only up to a constant."""
    u, v, _ = on_interval(16)
    F = ((1 + u.dx(0) ** 2) * u.dx(0) * v.dx(0) - Constant(imbalance) * v) * dx + 2 * v * ds(1) - 2 * v * ds(2)
    constants = fd.VectorSpaceBasis(constant=True, comm=u.comm)
    arguments = {"nullspace": constants, "transpose_nullspace": constants} if has_nullspace else {}
    return Case(Problem(F, u, [], None, arguments), u.dx(0) * dx)


def radiating_bar() -> Case:
    """Only radiation cools it, whose derivative vanishes at the guess. The radiating end has T^4 = 16."""
    T, v, _ = on_interval(16)
    return Case(Problem((T.dx(0) * v.dx(0) - 16 * v) * dx + abs(T) ** 3 * T * v * ds(2), T, [], None), T * ds(2))


def radiation(rng: Random) -> Model:
    """A hot slab of glass: conduction, and the P1 model of radiative transfer with Marshak's condition."""
    t, source, opacity, conduction = Constant(1), draw(rng, 1, 5), draw(rng, -1, 2), draw(rng, -2, 0.5)

    def residual(T: Any, G: Any, s: Any, q: Any) -> Any:
        emission = opacity * (4 * T**4 - G)
        return ((conduction * T.dx(0) * s.dx(0) + (emission - t * source) * s + G.dx(0) * q.dx(0) / (3 * opacity)
                 - emission * q) * dx(degree=5) + (G - 4) / 2 * q * ds(2))

    return Model(scalars(interval(int(rng.choice([200, 400])), 0.6), 2), residual, [(0, ONE, 2)], [ONE, 4 * ONE], t,
                 least=0)


def melting(cells: int = 400, width: float = 5e-4, stefan: float = 0.045, step: float = 0.1) -> Problem:
    T, v, _ = on_interval(cells)

    def enthalpy(T: Any) -> Any:
        return T + (1 + fd.tanh(T / Constant(width))) / Constant(2 * stefan)

    old = T.assign(-0.01).copy(deepcopy=True)
    F = ((enthalpy(T) - enthalpy(old)) / Constant(step) * v + T.dx(0) * v.dx(0)) * dx(degree=4)
    return posed(F, T, ends(T.function_space(), 1, -0.01))


def phase_change(rng: Random) -> Problem:
    return melting(int(rng.choice([50, 150, 400])), decades(rng, -3.5, -1.5), decades(rng, -1.5, 0.5),
                            decades(rng, -2.5, -0.5))


def coupled_fields(rng: Random) -> Problem:
    """A temperature and a potential, each with its own units for the field and for its equation."""
    w, _, x = plane(rng)
    z = fd.Function(w.function_space() * w.function_space())
    units, weights = ([Constant(decades(rng, -8, 8)) for _ in range(2)] for _ in range(2))
    T, phi = (field / unit for field, unit in zip(fd.split(z), units, strict=True))
    s, q = fd.TestFunctions(z.function_space())
    heat = (1 + Constant(rng.uniform(0, 3)) * T * T) * inner(grad(T), grad(s)) + Constant(rng.random()) * sin(phi) * s
    mu = exp(Constant(rng.uniform(-1, 1)) * T)
    mu *= laws.power_law(inner(grad(phi), grad(phi)), Constant(rng.uniform(1.5, 4)), 0.3)
    solution = fd.Function(z.function_space())
    for field, unit in zip(solution.subfunctions, units, strict=True):
        field.interpolate(unit * wave_on(rng, x))
    return manufactured((weights[0] * heat + weights[1] * mu * inner(grad(phi), grad(q))) * DX_2, z, solution)


def joule_heating(rng: Random) -> Model:
    """A conductor whose resistance rises with its temperature."""
    t, volts, rise, mesh = Constant(1), draw(rng, 0, 1.3), draw(rng, -0.5, 0.7), rectangle(int(rng.choice([12, 20])))
    x, y = fd.SpatialCoordinate(mesh)

    def residual(phi: Any, T: Any, v: Any, s: Any) -> Any:
        sigma = (1 + 2 * x * y) / (1 + rise * T)
        return (sigma * inner(grad(phi), grad(v)) + (1 + T / 4) * inner(grad(T), grad(s))
                - sigma * inner(grad(phi), grad(phi)) * s) * DX_3

    return Model(scalars(mesh, 2), residual, [(0, t * volts, 1), (0, 0 * t, 2), (1, 0 * t, (1, 2, 3))], [0 * t] * 2, t)


def hot_wire() -> Case:
    """Joule heating in SI units. The conductivity has a pole at 37 K, between the zero guess and the ends' 293 K."""
    z, (phi, T), (q, s) = mixed_unknown(lagrange(fd.RectangleMesh(16, 8, 0.01, 0.002), 1, 1))
    sigma = 6e7 / (1 + 0.0039 * (T - 293))
    F = (sigma * inner(grad(phi), grad(q) - grad(phi) * s) + 400 * inner(grad(T), grad(s))) * dx
    return Case(with_conditions(F, z, (0, 0, 1), (0, Constant(0.3), 2), (1, 293, (1, 2))), T / 2e-5 * dx)


def joule(mesh: fd.MeshGeometry) -> Problem:
    """A conductor that its current heats, and whose conductivity falls as it warms."""
    z, (phi, T), (a, b) = scalar_fields(mesh, 2)
    z.sub(0).interpolate(4 * fd.SpatialCoordinate(mesh)[0])
    current = grad(phi) / (1 + T * T)
    F = (inner(current, grad(a)) + (1 + T) * inner(grad(T), grad(b)) - inner(current, grad(phi)) * b) * dx(degree=2)
    return Problem(F, z, walls(z, (0, 0, 1), (0, 4, 2), (1, 0, (3, 5)[:mesh.geometric_dimension - 1])), None)


def cryostat() -> Problem:
    """An aluminium bar from 20 K to 300 K, by interior penalties. Its conductivity is a cubic that was fitted up to
    60 K, and turns negative beyond that."""
    V = fd.FunctionSpace(fd.RectangleMesh(20, 4, 0.5, 0.1), "DG", 1)
    T = fd.Function(V)
    v = fd.TestFunction(V)
    n = fd.FacetNormal(V.mesh())
    fit = np.polyfit([15, 20, 30, 40, 50, 60], [7600, 5600, 2900, 1650, 1050, 680], 3)
    k = sum(float(coefficient) * T**power for power, coefficient in enumerate(fit[::-1]))
    penalty = 20 / 0.025
    F = (k * dot(grad(T), grad(v)) - Constant(1e5) * v) * dx
    F += (penalty * avg(k) * jump(T) * jump(v) - dot(avg(k * grad(T)), jump(v, n))
          - dot(avg(k * grad(v)), jump(T, n))) * dS
    for side, wall in (1, Constant(20)), (2, Constant(300)):
        F += k * ((penalty * v - dot(grad(v), n)) * (T - wall) - dot(grad(T), n) * v) * ds(side)
    return Problem(F, T, [], None)
