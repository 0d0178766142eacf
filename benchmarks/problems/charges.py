"""Electrolytes, batteries and semiconductors."""

from collections.abc import Iterable
from typing import Any

import firedrake as fd
import numpy as np
from firedrake import Constant, ds, dx, exp, ln, sqrt

from benchmarks.problems.draws import Random, decades, draw
from benchmarks.problems.problem import Case, Problem, posed, time_steps, with_conditions
from benchmarks.problems.spaces import DX_3, ends, interval, lagrange, mixed_unknown, moved, on_interval, scalars
from benchmarks.problems.units import ONE, ZERO, Model, Study, study


def charged_wall(cells: int = 400, potential: float = 100, grading: float = 52) -> Problem:
    u, v, _ = on_interval(cells, grading=grading)
    return posed((u.dx(0) * v.dx(0) + (exp(u) - exp(-u)) * v) * dx, u, ends(u.function_space(), potential, 0))


def graded_mesh(rng: Random) -> Problem:
    potential = rng.uniform(10, 100)
    return charged_wall(int(rng.choice([200, 400])), potential, potential / 2 + rng.uniform(1, 4))


def ions(cells: int = 200, potential: float = 30, grading: float = 18) -> Problem:
    V = on_interval(cells, grading=grading)[0].function_space()
    z = fd.Function(V * V * V)
    (phi, plus, minus), (v, p, m) = fd.split(z), fd.TestFunctions(z.function_space())
    F = (phi.dx(0) * v.dx(0) - (plus - minus) * v + (plus - exp(-phi)) * p + (minus - exp(phi)) * m) * dx
    return posed(F, z, ends(z.function_space().sub(0), potential, 0))


def double_layer(charges: Iterable[float] = (-0.02, -0.05)) -> Study:
    """A double layer in SI units, with bulky cations. The wall is charged in stages."""
    mesh, charge = moved(fd.UnitIntervalMesh(100), lambda x: 8e-5 * np.expm1(14 * x) / np.expm1(14)), Constant(0)

    def residual(cations: Any, anions: Any, volts: Any, p: Any, q: Any, v: Any) -> Any:
        field, crowding = volts.dx(0) / 0.0257, cations.dx(0) / (1e4 - cations)
        return (1e-9 * (cations.dx(0) + cations * (field + crowding)) * p.dx(0)
                + 2e-9 * (anions.dx(0) - anions * field) * q.dx(0)
                + 6.94e-10 * volts.dx(0) * v.dx(0) + 96485 * (anions - cations) * v) * dx(degree=4) - charge * v * ds(1)

    bulk = [Constant(10), Constant(10), ZERO]
    return study(lagrange(mesh, 2, 2, 2), residual, [(i, c, 2) for i, c in enumerate(bulk)], bulk,
                 lambda *fields: fields[2] * ds(1), stages=lambda z: map(charge.assign, charges))


def membrane(debye: float = 0.05, guess: float = 1.0) -> Study:
    """Ions between a reservoir and a wall that is ten thermal volts below it and passes only cations."""
    screening = Constant(debye**2)

    def residual(phi: Any, cations: Any, anions: Any, v: Any, p: Any, q: Any) -> Any:
        fluxes = sum((c.dx(0) + sign * c * phi.dx(0)) * w.dx(0) for sign, c, w in ((1, cations, p), (-1, anions, q)))
        return (fluxes + screening * phi.dx(0) * v.dx(0) + (anions - cations) * v) * dx(degree=4)

    return study(lagrange(moved(fd.UnitIntervalMesh(200), np.square), 2, 2, 2), residual,
                 [(0, Constant(-10), 1), (0, ZERO, 2), (1, ONE, (1, 2)), (2, ONE, 2)], [ZERO, *[Constant(guess)] * 2],
                 lambda phi, cations, anions: cations * dx)


def electrolyte(rng: Random) -> Model:
    """Poisson-Nernst-Planck between a reservoir and a wall that passes only cations."""
    t, volts, debye = Constant(1), Constant(rng.uniform(1, 20)), draw(rng, -2, -0.7)

    def residual(phi: Any, plus: Any, minus: Any, v: Any, p: Any, m: Any) -> Any:
        return (debye**2 * phi.dx(0) * v.dx(0) - (plus - minus) * v + (plus.dx(0) + plus * phi.dx(0)) * p.dx(0)
                + (minus.dx(0) - minus * phi.dx(0)) * m.dx(0)) * dx(degree=4)

    return Model(scalars(interval(int(rng.choice([100, 200])), 2.0), 3, 2), residual,
                 [(0, -t * volts, 1), (0, 0 * t, 2), (1, ONE, (1, 2)), (2, ONE, 2)], [0 * t, ONE, ONE], t)


def electrode(rng: Random) -> Model:
    """A porous electrode with Butler and Volmer's kinetics."""
    t, current, exchange, ratio = Constant(1), draw(rng, -0.5, 1.5), draw(rng, -3, 1), draw(rng, 0, 2)
    depletion = Constant(rng.uniform(0.1, 1.5) / float(current))

    def residual(solid: Any, liquid: Any, c: Any, p: Any, q: Any, r: Any) -> Any:
        rate = exchange * (exp((solid - liquid) / 2) - c * exp((liquid - solid) / 2))
        return (ratio * solid.dx(0) * p.dx(0) + liquid.dx(0) * q.dx(0) + c.dx(0) * r.dx(0)
                + rate * (p - q - depletion * r)) * DX_3 + t * current * p * ds(1)

    return Model(scalars(interval(int(rng.choice([50, 150]))), 3), residual, [(1, 0 * t, 2), (2, ONE, 2)],
                 [0 * t, 0 * t, ONE], t)


def half_cell() -> Case:
    """Three minutes of a porous cathode's fast discharge, in SI units. The solid's potential has no Dirichlet value."""
    spaces = lagrange(fd.IntervalMesh(40, 75e-6), 1, 1, 1, 1)
    z, (c, filling, liquid, solid), (v, s, p, q) = mixed_unknown(spaces, 1000, 0.3)
    old, current, dt, thermal, faraday = z.copy(deepcopy=True), Constant(243.5), Constant(60), 0.0257, 96485.0
    open_circuit = 4.4 - 0.9 * filling - thermal * ln(filling / (1 - filling))
    j = 1.634e5 * sqrt(c * filling * (1 - filling)) * fd.sinh((solid - liquid - open_circuit) / (2 * thermal))
    F = (0.335 * (c - old[0]) / dt * v + 3.5e-11 * c.dx(0) * v.dx(0) - 0.74 * j / faraday * v
         + (4.2e4 * (filling - old[1]) / dt + j / faraday) * s + 0.18 * solid.dx(0) * q.dx(0) + j * q
         + 0.37 * c / (1000 + c) * (liquid - 1.48 * thermal * ln(c)).dx(0) * p.dx(0) - j * p) * dx(degree=3)
    F += current * q * ds(2) - 0.74 * current / faraday * v * ds(1)
    return Case(with_conditions(F, z, (2, 0, 1)), solid * ds(2), stages=time_steps(old, z, 3))


def diode(volts: float) -> Study:
    """A silicon junction in centimetres and thermal volts, with densities over the intrinsic one."""
    mesh, built_in, bias = fd.IntervalMesh(200, 2e-4), Constant(np.arcsinh(5e5)), Constant(volts / 0.02585)
    side = fd.sign(fd.SpatialCoordinate(mesh)[0] - 1e-4)

    def residual(psi: Any, phi_n: Any, phi_p: Any, v: Any, p: Any, q: Any) -> Any:
        n, holes = exp(psi - phi_n), exp(phi_p - psi)
        recombination = 1e7 * (n * holes - 1) / (n + holes + 2)
        return (6.47e-4 * 0.02585 * psi.dx(0) * v.dx(0) + (n - holes - 1e6 * side) * v + recombination * (q - p)
                + 36 * n * phi_n.dx(0) * p.dx(0) + 12 * holes * phi_p.dx(0) * q.dx(0)) * dx(degree=4)

    contacts = [(0, bias - built_in, 1), (1, bias, 1), (2, bias, 1), (0, built_in, 2), (1, ZERO, 2), (2, ZERO, 2)]
    return study(lagrange(mesh, 1, 1, 1), residual, contacts, [built_in * side, ZERO, ZERO],
                 lambda psi, *_: psi**2 / 2e-4 * dx)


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
                + h * b.dx(0) * q.dx(0) + recombination * (q - p)) * DX_3

    conditions = [(0, t * bias - built_in, 1), (0, built_in, 2)]
    conditions += [(i, value, end) for i in (1, 2) for value, end in ((t * bias, 1), (0 * t, 2))]
    return Model(scalars(mesh, 3), residual, conditions, [built_in * side, 0 * t, 0 * t], t)
