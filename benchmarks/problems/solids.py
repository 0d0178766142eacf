"""Finite strain, rods, softening and plasticity."""

from typing import Any

import firedrake as fd
import numpy as np
from firedrake import Constant, cos, det, div, dot, ds, dx, grad, inner, ln, pi, sin, sqrt, sym, tr

from benchmarks.problems.draws import Random, draw
from benchmarks.problems.evolution import Evolution
from benchmarks.problems.problem import MUMPS_WORKSPACE, Case, Problem, with_conditions
from benchmarks.problems.spaces import (
    cellwise,
    lagrange,
    line_space,
    mixed_unknown,
    on_interval,
    rectangle,
    scalars,
    vector,
    walls,
)
from benchmarks.problems.units import AT_REST, ONE, ZERO, Model, Study, study


def stretched_rubber() -> Study:
    """An incompressible block at twice its length is half as high."""
    mesh = fd.UnitSquareMesh(4, 4)

    def residual(u: Any, p: Any, v: Any, q: Any) -> Any:
        G = fd.Identity(2) + grad(u)
        return (inner(G - fd.inv(G).T + p * fd.cofac(G), grad(v)) + (det(G) - 1) * q) * dx(degree=4)

    return study(vector(mesh) + lagrange(mesh, 1), residual, [(0, ZERO, 1, 0), (0, ZERO, 3, 1), (0, ONE, 2, 0)],
                 [AT_REST, ZERO], lambda u, p: u[1] * dx)


def rubber(rng: Random) -> Model:
    """An incompressible neo-Hookean block that is stretched and sheared in one step."""
    t, mesh = Constant(1), rectangle(int(rng.choice([4, 6])))
    shift = Constant((rng.uniform(-0.15, 1.5), rng.uniform(0, 0.4)))

    def residual(u: Any, p: Any, v: Any, q: Any) -> Any:
        G = fd.Identity(2) + grad(u)
        return (inner(G - fd.inv(G).T + p * fd.cofac(G), grad(v)) + (det(G) - 1) * q) * dx(degree=4)

    return Model([fd.VectorFunctionSpace(mesh, "CG", 2), *scalars(mesh, 1)], residual,
                 [(0, AT_REST, 1), (0, t * shift, 2)], [AT_REST, 0 * t], t)


def sagging_rubber(mesh: fd.MeshGeometry) -> Problem:
    """A neo-Hookean block that sags. Like the next, it names no quadrature degree."""
    u = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 2))
    G = fd.Identity(len(u)) + grad(u)
    energy = (inner(G, G) / 2 - fd.ln(fd.det(G)) + fd.ln(fd.det(G)) ** 2 + 0.3 * u[1]) * dx
    return Problem(fd.derivative(energy, u), u, [fd.DirichletBC(u.function_space(), 0, 1)], None)


def beam(rng: Random) -> Model:
    """A compressible neo-Hookean cantilever under an end load."""
    t, load, bulk, mesh = Constant(1), draw(rng, -3.3, -1.7), draw(rng, 0, 1.5), rectangle(2, 8)

    def residual(u: Any, v: Any) -> Any:
        G = fd.Identity(2) + grad(u)
        return inner(G + (bulk * ln(det(G)) - 1) * fd.inv(G).T, grad(v)) * dx(degree=4) + t * load * v[1] * ds(2)

    return Model([fd.VectorFunctionSpace(mesh, "CG", 2)], residual, [(0, AT_REST, 1)], [AT_REST], t)


def cantilever() -> Study:
    """A neo-Hookean law in the principal stretches, whose derivative is 0/0 where they are equal."""
    def residual(u: Any, v: Any) -> Any:
        G = fd.variable(fd.Identity(2) + grad(u))
        C = G.T * G
        squares = [(tr(C) + sign * sqrt(tr(C) ** 2 - 4 * det(C))) / 2 for sign in (1, -1)]
        energy = (sum(squares) - ln(squares[0] * squares[1])) / 5.2 + 15 / 52 * ln(det(G)) ** 2
        return inner(fd.diff(energy, G), grad(v)) * dx(degree=4) + 1e-3 * v[1] * ds(2)

    return study(vector(fd.RectangleMesh(40, 4, 10, 1)), residual, [(0, AT_REST, 1)], [AT_REST], lambda u: u[1] * ds(2))


def roll_up(turns: float) -> Case:
    """An end moment bends a geometrically exact cantilever into an arc, in one load step."""
    mesh, stiffness = fd.UnitIntervalMesh(20), Constant(1e4)
    z, (u, angle), _ = mixed_unknown([fd.VectorFunctionSpace(mesh, "CG", 2, dim=2), *lagrange(mesh, 2)])
    along, across = 1 + u[0].dx(0), u[1].dx(0)
    stretch, shear = along * cos(angle) + across * sin(angle) - 1, across * cos(angle) - along * sin(angle)
    energy = (stiffness * (stretch**2 + shear**2 / 3) + angle.dx(0) ** 2) / 2 * dx(degree=3)
    F = fd.derivative(energy - Constant(2 * np.pi * turns) * angle * ds(2), z)
    return Case(with_conditions(F, z, (0, 0, 1), (1, 0, 1)), u[1] * dx)


def elastica(load: float, imperfection: float) -> Evolution:
    """The angle along a clamped column under ``load`` times its buckling load, with a small force sideways."""
    V = line_space(40)
    angle, v = fd.Function(V), fd.TestFunction(V)
    forces = Constant(load * pi**2 / 4) * sin(angle) + Constant(imperfection) * cos(angle)
    F = (angle.dx(0) * v.dx(0) - forces * v) * dx(degree=3)
    return Evolution(F, angle, [fd.DirichletBC(V, 0, 1)], fd.TrialFunction(V) * v * dx, angle * ds(2))


def snap_through(load: float) -> Case:
    """A uniform load on a foundation whose force u^3 - 6u^2 + 10u has a peak of 5.09."""
    u, v, _ = on_interval(16)
    F = (u.dx(0) * v.dx(0) + (u**3 - 6 * u * u + 10 * u - Constant(load)) * v) * dx
    return Case(Problem(F, u, [], None), u * dx)


def snapped(load: float) -> float:
    return np.roots([1, -6, 10, -load]).real.max()


def solid(mesh: fd.MeshGeometry, lame: float = 1.0, degree: int = 1) -> Problem:
    """Its shear modulus falls with the strain. One face is held, and the opposite one sheared."""
    V = fd.VectorFunctionSpace(mesh, "CG", degree)
    u, v = fd.Function(V), fd.TestFunction(V)
    modulus = 0.1 + (1 + 100 * inner(sym(grad(u)), sym(grad(u)))) ** -0.25
    F = (2 * modulus * inner(sym(grad(u)), sym(grad(v))) + Constant(lame) * div(u) * div(v)) * dx - 0.1 * v[1] * ds(2)
    return Problem(F, u, [fd.DirichletBC(V, 0, 1)], None)


def sheet(cells: float) -> Problem:
    """A thin layer, on cells that are a hundred times as wide as they are high."""
    return solid(fd.BoxMesh(round(cells), round(cells), 3, 1, 1, 0.03 / cells))


def hot_solid(mesh: fd.MeshGeometry) -> Problem:
    """A cantilever that expands and softens with the heat of its own strain."""
    z = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 1) * fd.FunctionSpace(mesh, "CG", 1))
    (u, T), (v, s) = fd.split(z), fd.TestFunctions(z.function_space())
    e = sym(grad(u))
    stress = fd.exp(-T) * (1 + inner(e, e)) ** -0.2 * e + (div(u) - 0.3 * T) * fd.Identity(len(u))
    F = inner(stress, grad(v)) + 0.2 * v[1] + (1 + T * T) * inner(grad(T), grad(s)) - (2 + inner(e, e)) * s
    return Problem(F * dx(degree=2), z, walls(z, (0, 0, 1), (1, 0, (1, 2))), None)


def shear_bands() -> Case:
    """A notched Drucker–Prager layer under shortening (Spiegelman, May and Wilson, G-cubed 17, 2016)."""
    mesh = fd.RectangleMesh(48, 12, 4, 1, quadrilateral=True)
    z, (u, p), (v, q) = mixed_unknown([fd.VectorFunctionSpace(mesh, "CG", 2), *lagrange(mesh, 1)])
    (x, y), Z, strong = fd.SpatialCoordinate(mesh), z.function_space(), Constant(100)
    stress_unit, friction, D = 1e22 * 5e-3 / 3.156e7 / 30e3, np.radians(30), sym(grad(u))
    is_weak = fd.conditional(fd.Or(y < 0.25, fd.And(abs(x - 2) < 1 / 12, y < 1 / 3)), 1, 0)
    weak = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(is_weak)
    overburden = Constant(2700 * 9.81 * 30e3 / stress_unit) * (1 - y)
    strength = Constant(1e8 * np.cos(friction) / stress_unit) + Constant(np.sin(friction)) * (overburden + p)
    mu = 0.1 * weak + (1 - weak) * strong * strength / (2 * sqrt(inner(D, D) / 2 + 1e-20) * strong + strength)
    F = (2 * mu * inner(D, grad(v)) - p * div(v) - q * div(u)) * dx(degree=6)
    bcs = [fd.DirichletBC(Z.sub(0).sub(axis), value, side) for axis, value, side in ((0, 1, 1), (0, -1, 2), (1, 0, 3))]
    return Case(Problem(F, z, bcs, None), 2 * mu * inner(D, D) * dx(degree=6), MUMPS_WORKSPACE)


def crystal_slip(increment: float, steps: int) -> Case:
    """Antiplane shear of four grains, with two slip systems each. A slip's rate is the 20th power of its stress."""
    mesh = fd.UnitSquareMesh(8, 8)
    x, y = fd.SpatialCoordinate(mesh)
    z, (u, slips), (v, q) = mixed_unknown([*lagrange(mesh, 1), fd.VectorFunctionSpace(mesh, "DG", 0, dim=2)])
    old = fd.Function(z.function_space())
    shear = Constant(0)
    angle = cellwise(mesh, fd.conditional(x < 0.5, 0.2, 0.9) + fd.conditional(y < 0.5, 0, 0.45))
    systems = fd.as_matrix([[cos(angle + turn), sin(angle + turn)] for turn in (0, np.pi / 3)])
    stress = 8e4 * (grad(u) - systems.T * slips)
    exponent = Constant(20)
    rates = fd.as_vector([1e-3 * abs(ratio) ** exponent * fd.sign(ratio) for ratio in systems * stress / 100])
    flow_rule = slips - fd.split(old)[1] - Constant(increment / 1e-3) * rates
    F = (dot(stress, grad(v)) + dot(flow_rule, q)) * dx(degree=1)
    return Case(with_conditions(F, z, (0, 0, 3), (0, shear, 4)), stress[1] * dx(degree=1),
                stages=lambda: ((old.assign(z), shear.assign(increment * (step + 1))) for step in range(steps)))
