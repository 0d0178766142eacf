"""Sound models that a stock solver solves only with a good guess, a ramp or time steps. None is given here."""

from typing import Any

import firedrake as fd
import numpy as np
from firedrake import Constant, cos, div, dot, dS, ds, dx, exp, grad, inner, ln, max_value, sin, sqrt, sym

from benchmarks import steady_problems
from benchmarks.case import Case, time_steps
from benchmarks.multiphysics import at_vertices, lagrange, moved
from benchmarks.obstacles import between
from benchmarks.problems import Problem

STEADY = {"snes_kacanov_steady_state": True}
_WORKSPACE = {"mat_mumps_icntl_14": 200}


def _mixed(spaces: list, *guess: Any) -> tuple[fd.Function, tuple, tuple]:
    """The unknown at its guess, its fields, and the test functions."""
    z = fd.Function(fd.MixedFunctionSpace(spaces))
    for field, value in zip(z.subfunctions, guess, strict=False):
        field.assign(value) if np.isscalar(value) else field.interpolate(value)
    return z, fd.split(z), fd.TestFunctions(z.function_space())


def _posed(F: Any, z: fd.Function, *conditions: tuple) -> Problem:
    """Each condition is a field's number, a value and a boundary."""
    space = z.function_space()
    return Problem(F, z, [fd.DirichletBC(space.sub(number), *rest) for number, *rest in conditions], None)


def k_omega(reynolds: float = 58.4, guess: tuple[float, float] = (0.0, 0.0)) -> Case:
    """Wilcox's turbulence model across a channel, in wall units. The total shear stress is linear."""
    mesh, nu = moved(fd.UnitIntervalMesh(100), lambda y: (1 - np.cos(np.pi * y)) / 2), Constant(1 / reynolds)
    z, (k, omega), (v, q) = _mixed(lagrange(mesh, 1, 1), *guess)
    eddy = k / omega
    shear = (1 - 2 * fd.SpatialCoordinate(mesh)[0]) / (nu + eddy)
    F = ((nu + 0.6 * eddy) * k.dx(0) * v.dx(0) + (0.09 * k * omega - eddy * shear**2) * v
         + (nu + 0.5 * eddy) * omega.dx(0) * q.dx(0) + (0.0708 * omega**2 - 0.52 * shear**2) * q) * dx(degree=3)
    wall = Constant(6 / reynolds / 0.0708 / np.sin(np.pi / 200) ** 4)
    return Case(_posed(F, z, (0, 0, "on_boundary"), (1, wall, "on_boundary")), k * dx)


def flame(damkoehler: float) -> Case:
    """Fuel and air in counterflow, from the flame sheet. The cold mixture is a second root."""
    mesh = fd.IntervalMesh(200, -4, 4)
    (x,) = fd.SpatialCoordinate(mesh)
    mixture = fd.erf(x / 2**0.5)
    z, fields, tests = _mixed(lagrange(mesh, 1, 1, 1), 2300 - 2000 * abs(mixture), max_value(mixture, 0),
                              max_value(-mixture, 0))
    (T, fuel, air), (s, p, q) = fields, tests
    F = sum(field.dx(0) * (test.dx(0) - x * test) for field, test in zip(fields, tests, strict=True)) * dx
    F += Constant(damkoehler) * fuel * air * exp(-15000 / T) * (p + q - 4000 * s) * at_vertices(1)
    return Case(_posed(F, z, (0, 300, (1, 2)), (1, 0, 1), (1, 1, 2), (2, 1, 1), (2, 0, 2)), T / 8 * dx)


def half_cell() -> Case:
    """Three minutes of a porous cathode's fast discharge, in SI units. The solid's potential has no Dirichlet value."""
    z, (c, filling, liquid, solid), (v, s, p, q) = _mixed(lagrange(fd.IntervalMesh(40, 75e-6), 1, 1, 1, 1), 1000, 0.3)
    old, current, dt, thermal, faraday = z.copy(deepcopy=True), Constant(243.5), Constant(60), 0.0257, 96485.0
    open_circuit = 4.4 - 0.9 * filling - thermal * ln(filling / (1 - filling))
    j = 1.634e5 * sqrt(c * filling * (1 - filling)) * fd.sinh((solid - liquid - open_circuit) / (2 * thermal))
    F = (0.335 * (c - old[0]) / dt * v + 3.5e-11 * c.dx(0) * v.dx(0) - 0.74 * j / faraday * v
         + (4.2e4 * (filling - old[1]) / dt + j / faraday) * s + 0.18 * solid.dx(0) * q.dx(0) + j * q
         + 0.37 * c / (1000 + c) * (liquid - 1.48 * thermal * ln(c)).dx(0) * p.dx(0) - j * p) * dx(degree=3)
    F += current * q * ds(2) - 0.74 * current / faraday * v * ds(1)
    return Case(_posed(F, z, (2, 0, 1)), solid * ds(2), stages=time_steps(old, z, 3))


def condensate() -> Case:
    """The Gross–Pitaevskii ground state, whose norm a Real multiplier holds, from the oscillator's Gaussian."""
    mesh = fd.IntervalMesh(200, -10, 10)
    (x,) = fd.SpatialCoordinate(mesh)
    spaces = [*lagrange(mesh, 1), fd.FunctionSpace(mesh, "R", 0)]
    z, (psi, mu), (v, r) = _mixed(spaces, exp(-x**2 / 2) / np.pi**0.25, 0.5)
    F = (psi.dx(0) * v.dx(0) / 2 + (x**2 / 2 + Constant(500) * psi**2 - mu) * psi * v
         - (psi**2 - 1 / 20) / 2 * r) * dx(degree=4)
    return Case(_posed(F, z, (0, 0, "on_boundary")), mu / 20 * dx)


def switch(load: float = 3.0, coating: float = 0.1, penalty: float = 1e6) -> Case:
    """A bridge past its pull-in voltage lands on a coated electrode. With no penalty, a bound stops it."""
    (V,) = lagrange(fd.UnitIntervalMesh(100), 1)
    u, v = fd.Function(V), fd.TestFunction(V)
    force = Constant(penalty) * max_value(u - 1, 0) - Constant(load) / (1 + Constant(coating) - u) ** 2
    problem = Problem(u.dx(0) * v.dx(0) * dx + force * v * at_vertices(1), u, [fd.DirichletBC(V, 0, (1, 2))], None)
    return Case(problem, u * dx, bounds=None if penalty else between(u, upper=1))


def roll_up(turns: float) -> Case:
    """An end moment bends a geometrically exact cantilever into an arc, in one load step."""
    mesh, stiffness = fd.UnitIntervalMesh(20), Constant(1e4)
    z, (u, angle), _ = _mixed([fd.VectorFunctionSpace(mesh, "CG", 2, dim=2), *lagrange(mesh, 2)])
    along, across = 1 + u[0].dx(0), u[1].dx(0)
    stretch, shear = along * cos(angle) + across * sin(angle) - 1, across * cos(angle) - along * sin(angle)
    energy = (stiffness * (stretch**2 + shear**2 / 3) + angle.dx(0) ** 2) / 2 * dx(degree=3)
    F = fd.derivative(energy - Constant(2 * np.pi * turns) * angle * ds(2), z)
    return Case(_posed(F, z, (0, 0, 1), (1, 0, 1)), u[1] * dx)


def nozzle(back_pressure: float) -> Case:
    """Euler flow through a throat and a shock, by Rusanov's flux, from the gas at rest."""
    mesh = fd.UnitIntervalMesh(100)
    V, (x,), (n,) = fd.VectorFunctionSpace(mesh, "DG", 0, dim=3), fd.SpatialCoordinate(mesh), fd.FacetNormal(mesh)
    U, v = fd.Function(V).interpolate(Constant((1, 0, 2.5))), fd.TestFunction(V)
    area = fd.Function(*lagrange(mesh, 1)).interpolate(1 + 1.1 * (2 * x - 1) ** 2)

    def pressure(U: Any) -> Any:
        return 0.4 * (U[2] - U[1] ** 2 / U[0] / 2)

    def rusanov(inside: Any, outside: Any, normal: Any) -> Any:
        flux = sum(W[1] / W[0] * W + pressure(W) * fd.as_vector([0, 1, W[1] / W[0]]) for W in (inside, outside))
        fastest = max_value(*(abs(W[1] / W[0]) + sqrt(1.4 * pressure(W) / W[0]) for W in (inside, outside)))
        return (flux * normal + fastest * (inside - outside)) / 2

    speed = U[1] / U[0]
    T = 1 - speed**2 / 7
    F = area("+") * dot(rusanov(U("+"), U("-"), n("+")), fd.jump(v)) * dS
    F -= pressure(U) * area.dx(0) * v[1] * dx(degree=0)
    for end, density, p in (1, T**2.5, T**3.5), (2, U[0], Constant(back_pressure)):
        ghost = fd.as_vector([density, density * speed, 2.5 * p + density * speed**2 / 2])
        F += area * dot(rusanov(U, ghost, n), v) * ds(end)
    return Case(Problem(F, U, [], None), pressure(U) * dx(degree=0))


def nematic() -> Case:
    """A liquid crystal in twice Fréedericksz's field, with a multiplier for its unit director and a small pretilt."""
    mesh, wall = fd.UnitIntervalMesh(50), Constant((np.cos(0.05), np.sin(0.05)))
    z, (d, multiplier), _ = _mixed([fd.VectorFunctionSpace(mesh, "CG", 2, dim=2), *lagrange(mesh, 1)], wall)
    energy = d[1].dx(0) ** 2 + 1.5 * d[0].dx(0) ** 2 - (Constant(2 * np.pi) * d[1]) ** 2 + multiplier * (dot(d, d) - 1)
    return Case(_posed(fd.derivative(energy / 2 * dx(degree=5), z), z, (0, wall, "on_boundary")), d[1] * dx)


def hot_wire() -> Case:
    """Joule heating in SI units. The conductivity has a pole at 37 K, between the zero guess and the ends' 293 K."""
    z, (phi, T), (q, s) = _mixed(lagrange(fd.RectangleMesh(16, 8, 0.01, 0.002), 1, 1))
    sigma = 6e7 / (1 + 0.0039 * (T - 293))
    F = (sigma * inner(grad(phi), grad(q) - grad(phi) * s) + 400 * inner(grad(T), grad(s))) * dx
    return Case(_posed(F, z, (0, 0, 1), (0, Constant(0.3), 2), (1, 293, (1, 2))), T / 2e-5 * dx)


def shear_bands() -> Case:
    """A notched Drucker–Prager layer under shortening (Spiegelman, May and Wilson, G-cubed 17, 2016)."""
    mesh = fd.RectangleMesh(48, 12, 4, 1, quadrilateral=True)
    z, (u, p), (v, q) = _mixed([fd.VectorFunctionSpace(mesh, "CG", 2), *lagrange(mesh, 1)])
    (x, y), Z, strong = fd.SpatialCoordinate(mesh), z.function_space(), Constant(100)
    stress_unit, friction, D = 1e22 * 5e-3 / 3.156e7 / 30e3, np.radians(30), sym(grad(u))
    is_weak = fd.conditional(fd.Or(y < 0.25, fd.And(abs(x - 2) < 1 / 12, y < 1 / 3)), 1, 0)
    weak = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(is_weak)
    overburden = Constant(2700 * 9.81 * 30e3 / stress_unit) * (1 - y)
    strength = Constant(1e8 * np.cos(friction) / stress_unit) + Constant(np.sin(friction)) * (overburden + p)
    mu = 0.1 * weak + (1 - weak) * strong * strength / (2 * sqrt(inner(D, D) / 2 + 1e-20) * strong + strength)
    F = (2 * mu * inner(D, grad(v)) - p * div(v) - q * div(u)) * dx(degree=6)
    bcs = [fd.DirichletBC(Z.sub(0).sub(axis), value, side) for axis, value, side in ((0, 1, 1), (0, -1, 2), (1, 0, 3))]
    return Case(Problem(F, z, bcs, None), 2 * mu * inner(D, D) * dx(degree=6), _WORKSPACE)


def convection(rayleigh: float, contrast: float = 1.0) -> Case:
    """Blankenbach et al.'s mantle convection, beside which conduction is an unstable root."""
    return _mantle(rayleigh, lambda T, D: exp(-Constant(np.log(contrast)) * T))


def mobile_lid() -> Case:
    """Convection with a yield stress (Tosi et al., G-cubed 16, 2015, case 2)."""
    return _mantle(100, lambda T, D: 2 / (exp(np.log(1e5) * T) + 1 / (1e-3 + 1 / sqrt(inner(D, D) + 1e-20))))


def _mantle(rayleigh: float, viscosity: Any) -> Case:
    mesh = moved(fd.UnitSquareMesh(16, 16, quadrilateral=True), lambda X: X / 4 + 3 / 8 * (1 - np.cos(np.pi * X)))
    flow = steady_problems.mantle(mesh, rayleigh, viscosity)
    return Case(Problem(flow.F, flow.u, flow.bcs, None, flow.arguments), flow.functional, STEADY | _WORKSPACE)


def spalart_allmaras() -> Case:
    """Half of a turbulent channel in wall units, from rest and a uniform eddy viscosity."""
    mesh, nu = moved(fd.UnitIntervalMesh(100), lambda y: y**3), Constant(1 / 550)
    z, (U, m), (v, q) = _mixed(lagrange(mesh, 1, 1), 0, 3 / 550)
    (y,), chi = fd.SpatialCoordinate(mesh), m / nu
    damping = chi**3 / (chi**3 + 7.1**3)
    S = max_value(abs(U.dx(0)) + m * (1 - chi / (1 + chi * damping)) / (0.41 * y) ** 2, 0.3 * abs(U.dx(0)) + 1e-10)
    r = fd.min_value(m / (S * (0.41 * y) ** 2), 10)
    g = r + 0.3 * (r**6 - r)
    sources = 3.239 * g * (65 / (g**6 + 64)) ** (1 / 6) * (m / y) ** 2 - 0.1355 * S * m - 0.933 * m.dx(0) ** 2
    F = ((nu + m * damping) * U.dx(0) * v.dx(0) - v + 1.5 * (nu + m) * m.dx(0) * q.dx(0) + sources * q) * dx(degree=3)
    return Case(_posed(F, z, (0, 0, 1), (1, 0, 1)), U * dx, STEADY)


#: Each case, its functional where a stock solver ends with help, and the most steps that it should take.
KNOWN = {
    "flame": (lambda: flame(1e10), 698.82538, 15),
    "nematic": (nematic, 0.76511927, 60),
    "hot wire": (hot_wire, 749.49711, 60),
    "k-omega from zero": (k_omega, 0.30670463, 120),
    "k-omega": (lambda: k_omega(guess=(1, 10)), 0.30670463, 33),
    "k-omega at Re 1000": (lambda: k_omega(1000), 1.6644638, None),
    "switch with a soft penalty": (lambda: switch(2.5, 0.2, 1e4), 0.77080309, 120),
    "switch with a bound": (lambda: switch(penalty=0), 0.85784521, 45),
    "switch with a stiff penalty": (switch, 0.85816239, None),
    "nozzle": (lambda: nozzle(0.4), 0.53511482, 150),
    "half cell": (half_cell, 3.8487319, 60),
    "roll-up": (lambda: roll_up(0.8), 0.23658507, 200),
    "shear bands": (shear_bands, 20.630650, 25),
    "condensate": (condensate, 41.282431, 150),
}
STEADY_STATES = {
    "convection at Ra 1e4": (lambda: convection(1e4), 4.8845538, 50),
    "convection at Ra 1e6": (lambda: convection(1e6), 22.048024, 50),
    "convection with a stiff lid": (lambda: convection(1e4, 1e3), 10.158062, 50),
    "convection with a mobile lid": (mobile_lid, 8.5516180, 50),
    "Spalart-Allmaras": (spalart_allmaras, 18.451649, 50),
}
