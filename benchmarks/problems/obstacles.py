"""Contact, by bounds or by a penalty."""

from typing import Any

import firedrake as fd
import numpy as np
from firedrake import Constant, conditional, div, ds, dx, grad, inner, max_value, sqrt, sym

from benchmarks.problems.draws import Random, decades, draw, field_like, plane, wave_on
from benchmarks.problems.gradient_laws import diffusion
from benchmarks.problems.problem import Bounded, Case, Problem, between, posed
from benchmarks.problems.spaces import (
    DX_2,
    DX_3,
    at_vertices,
    lagrange,
    moved,
    on_interval,
    rectangle,
    scalars,
    unknown,
    vector,
)
from benchmarks.problems.units import AT_REST, ZERO, Model, Study, study
from firedrake_kacanov import laws


def ball_mesh(cells: int, refinements: int = 0) -> Any:
    coarse = cells // 2**refinements
    return fd.MeshHierarchy(fd.RectangleMesh(coarse, coarse, 2, 2, originX=-2, originY=-2), refinements)[-1]


def ball(mesh: Any, degree: int = 1) -> Bounded:
    """A membrane over a hemisphere that goes on along its tangent beyond r = 0.9."""
    u, _ = unknown(mesh, degree)
    x = fd.SpatialCoordinate(mesh)
    r, edge = sqrt(inner(x, x)), np.sqrt(1 - 0.9**2)
    obstacle = conditional(r <= 0.9, sqrt(abs(1 - r**2)), edge - 0.9 / edge * (r - 0.9))
    bcs = [fd.DirichletBC(u.function_space(), -0.680259411891719 * fd.ln(r) + 0.471519893402112, "on_boundary")]
    return diffusion(u, 1, None, bcs), between(u, obstacle)


def dome(mesh: Any, p: float) -> Bounded:
    """The p-Laplacian, pressed down on a paraboloid."""
    u, t = unknown(mesh)
    x, y = fd.SpatialCoordinate(mesh)
    v = fd.TestFunction(u.function_space())
    F = (laws.power_law(t, fd.Constant(p), 1e-6) * inner(grad(u), grad(v)) + 2 * v) * dx(degree=1)
    problem = Problem(F, u, [fd.DirichletBC(u.function_space(), 0, "on_boundary")], None)
    return problem, between(u, 0.2 - 3 * ((x - 0.5) ** 2 + (y - 0.5) ** 2))


def punch(depth: float) -> Bounded:
    """A parabolic punch is pressed into a neo-Hookean block, whose cells are 0.05 high."""
    V = fd.VectorFunctionSpace(fd.UnitSquareMesh(20, 20), "CG", 1)
    u, (x, y) = fd.Function(V), fd.SpatialCoordinate(V.mesh())
    G = fd.Identity(2) + grad(u)
    F = fd.derivative((inner(G, G) / 2 - fd.ln(fd.det(G)) + fd.ln(fd.det(G)) ** 2) * dx(degree=1), u)
    lower, upper = between(u, upper=fd.as_vector([2, conditional(y > 0.99, x * x - fd.Constant(depth), 2)]))
    upper.dat.data[upper.dat.data_ro == 2] = np.inf
    return Problem(F, u, [fd.DirichletBC(V, 0, 3), fd.DirichletBC(V.sub(0), 0, 1)], None), (lower, upper)


def contact(rng: Random) -> Problem:
    u, v, x = plane(rng)
    obstacle = field_like(u, Constant(rng.uniform(-0.1, 0.2)) * wave_on(rng, x) - 0.6 * (x[0] - 0.5) ** 2 - 0.1)
    mu = laws.power_law(inner(grad(u), grad(u)), Constant(rng.uniform(1.5, 4)), 0.3)
    F = (mu * inner(grad(u), grad(v)) + Constant(decades(rng, 0.3, 1.3)) * v
         - Constant(decades(rng, 2, 7)) * fd.max_value(obstacle - u, 0) * v) * DX_2
    return posed(F, u, [fd.DirichletBC(u.function_space(), 0, "on_boundary")])


def open_contact(gap: float) -> Case:
    """A unit force pushes a free bar across a gap, on to a spring of stiffness 100. Its end stops 0.01 further."""
    u, v, _ = on_interval(16)
    F = (1 + u.dx(0) ** 2) * u.dx(0) * v.dx(0) * dx - v * ds(1) + 100 * fd.max_value(u - Constant(gap), 0) * v * ds(2)
    return Case(Problem(F, u, [], None), u * ds(2))


def indentation() -> Study:
    """A rigid cylinder on an elastic block, with a penalty of 1e8."""
    mesh = moved(fd.UnitSquareMesh(24, 24), lambda X: (X - [0, 1]) ** 2 * [1, -1])

    def residual(u: Any, v: Any) -> Any:
        overlap = fd.max_value(u[1] + 0.02 - fd.SpatialCoordinate(mesh)[0] ** 2, 0)
        return (7.69 * inner(sym(grad(u)), grad(v)) + 5.77 * div(u) * div(v)) * dx + 1e8 * overlap * v[1] * ds(4)

    return study(vector(mesh, 1), residual, [(0, AT_REST, 3), (0, ZERO, 1, 0)], [AT_REST], lambda u: u[1] * dx)


def hot_contact(rng: Random) -> Model:
    """A block that is pressed by a hot punch, with a penalty. Heat passes in proportion to the pressure."""
    t, depth, heat, mesh = Constant(1), draw(rng, -2, -1.2), draw(rng, -1, 1), rectangle(int(rng.choice([12, 20])))
    penalty, x = draw(rng, 2, 7), fd.SpatialCoordinate(mesh)[0]

    def residual(u: Any, T: Any, v: Any, s: Any) -> Any:
        pressure = penalty**t * fd.max_value(u[1] + depth - x * x / 4, 0)
        solid = 2 * inner(sym(grad(u)), grad(v)) + (div(u) - 0.02 * T) * div(v)
        return (solid + inner(grad(T), grad(s))) * DX_3 + pressure * (v[1] + heat * (T - 1) * s) * ds(4, degree=2)

    return Model([fd.VectorFunctionSpace(mesh, "CG", 1), *scalars(mesh, 1)], residual,
                 [(0, AT_REST, 3), (0, 0 * t, 1, 0), (1, 0 * t, 3)], [AT_REST, 0 * t], t)


def switch(load: float = 3.0, coating: float = 0.1, penalty: float = 1e6) -> Case:
    """A bridge past its pull-in voltage lands on a coated electrode. With no penalty, a bound stops it."""
    (V,) = lagrange(fd.UnitIntervalMesh(100), 1)
    u, v = fd.Function(V), fd.TestFunction(V)
    force = Constant(penalty) * max_value(u - 1, 0) - Constant(load) / (1 + Constant(coating) - u) ** 2
    problem = Problem(u.dx(0) * v.dx(0) * dx + force * v * at_vertices(1), u, [fd.DirichletBC(V, 0, (1, 2))], None)
    return Case(problem, u * dx, bounds=None if penalty else between(u, upper=1))
