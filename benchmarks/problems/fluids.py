"""Viscous, turbulent, compressible and shallow flow."""

import math
from typing import Any

import firedrake as fd
import numpy as np
from firedrake import Constant, div, dot, dS, ds, dx, exp, grad, inner, max_value, sqrt, sym

from benchmarks.problems.draws import Random, decades, draw, field_like, manufactured, plane, wave_on
from benchmarks.problems.evolution import Loop
from benchmarks.problems.problem import STEADY, Case, Problem, marched, posed, with_conditions
from benchmarks.problems.spaces import (
    DX_2,
    DX_3,
    lagrange,
    mixed_unknown,
    moved,
    on_interval,
    rectangle,
    scalars,
    vector,
)
from benchmarks.problems.units import AT_REST, ONE, ZERO, Model, Study, study


def driven_cavity(cells: int = 24, reynolds: float = 5000) -> Problem:
    mesh = fd.UnitSquareMesh(cells, cells)
    Z = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1)
    z = fd.Function(Z)
    (u, p), (v, q) = fd.split(z), fd.TestFunctions(Z)
    stress = 2 / Constant(reynolds) * sym(grad(u))
    F = (inner(stress, grad(v)) + dot(grad(u) * u, v) - p * div(v) - q * div(u)) * dx(degree=5)
    bcs = [fd.DirichletBC(Z.sub(0), Constant((1, 0)), 4), fd.DirichletBC(Z.sub(0), 0, (1, 2, 3))]
    constants = fd.VectorSpaceBasis(constant=True, comm=mesh.comm)
    return posed(F, z, bcs, nullspace=fd.MixedVectorSpaceBasis(Z, [Z.sub(0), constants]))


def carreau_cavity(mesh: fd.MeshGeometry) -> Problem:
    """A Carreau fluid in a cavity of two or three dimensions."""
    Z = fd.VectorFunctionSpace(mesh, "CG", 2, name="velocity") * fd.FunctionSpace(mesh, "CG", 1, name="pressure")
    z = fd.Function(Z)
    (u, p), (v, q), (x, *others) = fd.split(z), fd.TestFunctions(Z), fd.SpatialCoordinate(mesh)
    mu = 1e-3 + (1 + 50 * inner(sym(grad(u)), sym(grad(u)))) ** -0.25
    F = (2 * mu * inner(sym(grad(u)), sym(grad(v))) - p * div(v) - q * div(u)) * dx(degree=4)
    lid = fd.as_vector([math.prod(16 * s**2 * (1 - s) ** 2 for s in (x, *others[1:])), *[0] * len(others)])
    bcs = [fd.DirichletBC(Z.sub(0), 0, "on_boundary"), fd.DirichletBC(Z.sub(0), lid, 4)]
    constants = fd.MixedVectorSpaceBasis(Z, [Z.sub(0), fd.VectorSpaceBasis(constant=True, comm=Z.comm)])
    return Problem(F, z, bcs, None, {"nullspace": constants})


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


def tidal_channel() -> Study:
    """Shallow water with quadratic drag over a shoal, from rest."""
    mesh = fd.RectangleMesh(24, 6, 4e3, 1e3)
    offset = (fd.SpatialCoordinate(mesh) - Constant((2e3, 300))) / 300

    def residual(u: Any, eta: Any, v: Any, q: Any) -> Any:
        depth = 20 + eta - 12 * exp(-dot(offset, offset))
        forces = grad(u) * u + 9.81 * grad(eta) + sqrt(dot(u, u)) * u / (400 * depth)
        return (dot(forces, v) + 10 * inner(grad(u), grad(v)) + div(depth * u) * q) * dx(degree=4)

    return study(vector(mesh) + lagrange(mesh, 1), residual,
                 [(1, Constant(0.5), 1), (1, ZERO, 2), (0, ZERO, "on_boundary", 1)], [AT_REST, ZERO],
                 lambda u, eta: u[0] / 4e6 * dx)


def k_omega(reynolds: float = 58.4, guess: tuple[float, float] = (0.0, 0.0)) -> Case:
    """Wilcox's turbulence model across a channel, in wall units. The total shear stress is linear."""
    mesh, nu = moved(fd.UnitIntervalMesh(100), lambda y: (1 - np.cos(np.pi * y)) / 2), Constant(1 / reynolds)
    z, (k, omega), (v, q) = mixed_unknown(lagrange(mesh, 1, 1), *guess)
    eddy = k / omega
    shear = (1 - 2 * fd.SpatialCoordinate(mesh)[0]) / (nu + eddy)
    F = ((nu + 0.6 * eddy) * k.dx(0) * v.dx(0) + (0.09 * k * omega - eddy * shear**2) * v
         + (nu + 0.5 * eddy) * omega.dx(0) * q.dx(0) + (0.0708 * omega**2 - 0.52 * shear**2) * q) * dx(degree=3)
    wall = Constant(6 / reynolds / 0.0708 / np.sin(np.pi / 200) ** 4)
    return Case(with_conditions(F, z, (0, 0, "on_boundary"), (1, wall, "on_boundary")), k * dx)


def spalart_allmaras() -> Case:
    """Half of a turbulent channel in wall units, from rest and a uniform eddy viscosity."""
    mesh, nu = moved(fd.UnitIntervalMesh(100), lambda y: y**3), Constant(1 / 550)
    z, (U, m), (v, q) = mixed_unknown(lagrange(mesh, 1, 1), 0, 3 / 550)
    (y,), chi = fd.SpatialCoordinate(mesh), m / nu
    damping = chi**3 / (chi**3 + 7.1**3)
    S = max_value(abs(U.dx(0)) + m * (1 - chi / (1 + chi * damping)) / (0.41 * y) ** 2, 0.3 * abs(U.dx(0)) + 1e-10)
    r = fd.min_value(m / (S * (0.41 * y) ** 2), 10)
    g = r + 0.3 * (r**6 - r)
    sources = 3.239 * g * (65 / (g**6 + 64)) ** (1 / 6) * (m / y) ** 2 - 0.1355 * S * m - 0.933 * m.dx(0) ** 2
    F = ((nu + m * damping) * U.dx(0) * v.dx(0) - v + 1.5 * (nu + m) * m.dx(0) * q.dx(0) + sources * q) * dx(degree=3)
    return Case(with_conditions(F, z, (0, 0, 1), (1, 0, 1)), U * dx, STEADY)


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


def gas_bearing(rng: Random) -> Model:
    """Reynolds' equation for a gas in a wedge, whose viscosity grows with its pressure."""
    t, speed, wedge, mesh = Constant(1), draw(rng, 0.5, 1.9), draw(rng, 0, 0.8), rectangle(int(rng.choice([24, 40])))
    stiffening, gap = Constant(rng.uniform(0, 0.3)), 1 + wedge * (1 - fd.SpatialCoordinate(mesh)[0])

    def residual(p: Any, v: Any) -> Any:
        return (p * gap**3 * exp(stiffening * (1 - p)) * inner(grad(p), grad(v)) - t * speed * p * gap * v.dx(0)) * DX_3

    return Model(scalars(mesh, 1), residual, [(0, ONE, "on_boundary")], [ONE], t, least=0)


def thin_film(cells: int = 6, step: float = 0.1) -> Problem:
    old, _, x = on_interval(cells, 5.5)
    old.interpolate((10 - fd.cos(np.pi * x / 5.5)) / 9)
    z = fd.Function(old.function_space() * old.function_space())
    (h, p), (v, q) = fd.split(z), fd.TestFunctions(z.function_space())
    F = ((h - old) / Constant(step) * v - (h**3 * p.dx(0) + h.dx(0) / h) * v.dx(0) + p * q + h.dx(0) * q.dx(0)) * dx
    return posed(F, z, [])


def convection(rng: Random) -> Problem:
    """Burgers' equation with a decay, and a cell Péclet number up to about one."""
    u, v, x = plane(rng)
    wind, h = Constant(rng.uniform(-1, 1, 2)), np.sqrt(2 / u.function_space().mesh().num_cells())
    F = (Constant(h * decades(rng, -0.2, 0.7)) * inner(grad(u), grad(v)) + u * dot(wind, grad(u)) * v
         + Constant(decades(rng, -1, 0.7)) * u * v) * DX_2
    return manufactured(F, u, field_like(u, 0.5 * wave_on(rng, x) + Constant(rng.uniform(0.5, 1))))


def burgers() -> Case:
    """A viscous vector field steepens into a front."""
    V = fd.VectorFunctionSpace(fd.UnitSquareMesh(16, 16), "CG", 1)
    u, old, v, (x, y) = fd.Function(V), fd.Function(V), fd.TestFunction(V), fd.SpatialCoordinate(V.mesh())
    u.interpolate(fd.sin(np.pi * x) * fd.sin(np.pi * y) * Constant((1, 0.5)))
    F = (dot((u - old) / Constant(0.03) + grad(u) * u, v) + Constant(0.02) * inner(grad(u), grad(v))) * dx
    return marched(F, u, old, [fd.DirichletBC(V, 0, "on_boundary")])


def camassa_holm_loop(unknowns: int) -> Loop:
    """The midpoint rule for Camassa and Holm's equation, with a peak that travels."""
    V = fd.FunctionSpace(fd.PeriodicIntervalMesh(unknowns // 2, 40.0), "CG", 1)
    z, old, (x,) = fd.Function(V * V), fd.Function(V * V), fd.SpatialCoordinate(V.mesh())
    z.sub(0).interpolate(1 / fd.cosh(x - 15) ** 3)
    z.sub(1).interpolate(0.5 / fd.cosh(x - 15))
    (m, u), (a, b) = fd.split(z), fd.TestFunctions(z.function_space())
    mean_m, mean_u = (m + old[0]) / 2, (u + old[1]) / 2
    F = ((m - old[0]) * a + 0.1 * mean_m * (mean_u.dx(0) * a - mean_u * a.dx(0)) + (u - m) * b + u.dx(0) * b.dx(0)) * dx
    return Loop(F, z, [], lambda: old.assign(z))
