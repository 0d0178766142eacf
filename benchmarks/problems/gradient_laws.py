"""Diffusion and creeping flow with a law in the gradient, and the thirteen benchmarks on the unit square."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np
from firedrake import Constant, conditional, cos, div, dx, exp, grad, inner, pi, sin, sqrt, sym

from benchmarks.problems.draws import Random, decades, field_like, manufactured, plane, wave_on
from benchmarks.problems.problem import Problem, posed
from benchmarks.problems.spaces import DX_2, ends, on_interval, unknown
from firedrake_kacanov import laws


def diffusion(u: fd.Function, mu: Any, load: Callable[[Any], Any] | None, bcs: list | None = None) -> Problem:
    """-div(mu grad u) = load, with zero boundary values unless given."""
    V = u.function_space()
    v, w = fd.TestFunction(V), fd.TrialFunction(V)
    F = mu * inner(grad(u), grad(v)) * dx
    return Problem(F - load(v) * dx if load else F, u, bcs or [fd.DirichletBC(V, 0, "on_boundary")],
                   mu * inner(grad(w), grad(v)) * dx)


def with_sine_solution(law: Callable, amplitude: float, mesh: Any, degree: int = 1) -> Problem:
    u, t = unknown(mesh, degree)
    x, y = fd.SpatialCoordinate(mesh)
    exact = grad(amplitude / 2 * sin(2 * pi * x) * sin(2 * pi * y))
    problem = diffusion(u, law(t), None)
    # Assembled beforehand: left in the form, this load would be nearly all of Newton's time.
    v = fd.TestFunction(u.function_space())
    problem.F -= fd.assemble(law(inner(exact, exact)) * inner(exact, grad(v)) * dx(degree=6))
    return problem


def p_laplace(p: float, epsilon: float, mesh: Any, degree: int = 1) -> Problem:
    u, t = unknown(mesh, degree)
    x, y, *_ = fd.SpatialCoordinate(mesh)
    mu = laws.power_law(t, exponent := Constant(p), Constant(epsilon))
    return replace(diffusion(u, mu, lambda v: (1 + cos(2 * pi * x) * sin(2 * pi * y)) * v), linear_values={exponent: 2})


def minimal_surface(mesh: Any) -> Problem:
    u, t = unknown(mesh)
    x, y = fd.SpatialCoordinate(mesh)
    rim = 1.5 * x * sin(5 * pi * y / 2)
    u.interpolate(rim)
    return diffusion(u, 1 / sqrt(1 + t), None, [fd.DirichletBC(u.function_space(), rim, "on_boundary")])


def iron_core(mesh: Any) -> Problem:
    u, t = unknown(mesh)
    x, y = fd.SpatialCoordinate(mesh)
    r, air = fd.max_value(abs(x - 0.5), abs(y - 0.5)), 795775
    iron = fd.min_value(3.8 * exp(fd.min_value(2.17 * t, 50)) + 396.2, air)
    mu = conditional(fd.And(r > 1 / 8, r < 3 / 8), iron, air)
    return diffusion(u, mu, lambda v: conditional(r < 1 / 8, 3e5, 0) * v)


def conductivity(mesh: Any) -> Problem:
    u, _ = unknown(mesh)
    V = u.function_space()
    return diffusion(u, exp(3 * u), None, [fd.DirichletBC(V, 2, 1), fd.DirichletBC(V, 0, 2)])


def cavity(law: Callable, mesh: Any, speed: Any = 1) -> Problem:
    """P2-P1 Stokes flow with stress 2 mu(s) D, s = D:D/2, driven by the lid."""
    Z = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1)
    z = fd.Function(Z)
    (u, p), (v, q) = fd.split(z), fd.TestFunctions(Z)
    mu = law(inner(sym(grad(u)), sym(grad(u))) / 2)

    def stokes(u: Any, p: Any) -> Any:
        return (2 * mu * inner(sym(grad(u)), sym(grad(v))) - p * div(v) - q * div(u)) * dx

    x, _ = fd.SpatialCoordinate(mesh)
    lid = fd.as_vector([speed * 16 * x**2 * (1 - x) ** 2, 0])
    bcs = [fd.DirichletBC(Z.sub(0), lid, 4), fd.DirichletBC(Z.sub(0), 0, (1, 2, 3))]
    nullspace = fd.MixedVectorSpaceBasis(Z, [Z.sub(0), fd.VectorSpaceBasis(constant=True, comm=mesh.comm)])
    return Problem(stokes(u, p), z, bcs, stokes(*fd.TrialFunctions(Z)), {"nullspace": nullspace})


def contrast(cells: int = 20, stiff: float = 1e10) -> Problem:
    u, v, x = on_interval(cells)
    k = conditional(x < 0.5, Constant(stiff), 1 + u.dx(0) ** 2)
    return posed((k * u.dx(0) * v.dx(0) - 20 * v) * dx(degree=1), u, ends(u.function_space(), 1, 0))


def limited_flux(cells: int = 5, rise: float = 1) -> Problem:
    u, v, _ = on_interval(cells)
    return posed((1.05 - 0.05 * u.dx(0) ** 2) ** 2.5 * u.dx(0) * v.dx(0) * dx, u, ends(u.function_space(), 0, rise))


def random_contrast(rng: Random) -> Problem:
    u, v, x = plane(rng)
    ratio, cells = decades(rng, 4, 12), round(np.sqrt(u.function_space().mesh().num_cells() / 2))
    edge = Constant(rng.integers(cells // 4, 3 * cells // 4) / cells)
    k = conditional(x[0] < edge, Constant(ratio), 1) * laws.power_law(
        conditional(x[0] < edge, 0, inner(grad(u), grad(u))), Constant(rng.uniform(1.4, 5)), 1)
    solution = (Constant(rng.uniform(0, 2))
                + fd.max_value(x[0] - edge, 0) * Constant(rng.uniform(1, 6)) * wave_on(rng, x))
    return manufactured(k * inner(grad(u), grad(v)) * DX_2, u, field_like(u, solution), (1, 2))


def with_term(mesh: fd.MeshGeometry, term: Callable) -> Problem:
    """A mild nonlinearity, which leaves Newton's method few steps, and a linear term that is hard for multigrid."""
    u, t = unknown(mesh)
    problem = diffusion(u, 1 + 1 / (1 + t), lambda v: Constant(10) * v)
    problem.F += term(u, fd.TestFunction(u.function_space())) * dx
    return problem


def anisotropy(u: fd.Function, v: fd.Argument) -> object:
    x, y = fd.SpatialCoordinate(u.function_space().mesh())
    along = fd.as_vector([fd.cos(3 * y + x), fd.sin(3 * y + x)])
    return Constant(1e6) * inner(along, grad(u)) * inner(along, grad(v)) - Constant(1e3) * v


def thinning(mesh: fd.MeshGeometry) -> Problem:
    u = fd.Function(fd.FunctionSpace(mesh, "CG", 2))
    v = fd.TestFunction(u.function_space())
    F = (fd.exp(u) * (1e-6 + inner(grad(u), grad(u))) ** -0.2 * inner(grad(u), grad(v)) - 8 * v) * dx
    return Problem(F, u, [fd.DirichletBC(u.function_space(), 0, "on_boundary")], None)


SCALAR: dict[str, Callable[[Any], Problem]] = {
    "mu1": partial(with_sine_solution, laws.mu1, 1.0),
    "mu2": partial(with_sine_solution, laws.mu2, 1.0),
    "mu3": partial(with_sine_solution, laws.mu3, 0.45),
    "p1.2": partial(p_laplace, 1.2, 1e-6),
    "p1.5": partial(p_laplace, 1.5, 1e-6),
    "p4": partial(p_laplace, 4, 1e-4),
    "p11": partial(p_laplace, 11, 1e-2),
    "minimal_surface": minimal_surface,
    "iron": iron_core,
    "conductivity": conductivity,
}
STOKES: dict[str, Callable[[Any], Problem]] = {
    "carreau": partial(cavity, lambda s: 1e-3 + (1 + 1e4 * s) ** -0.4),
    "bingham": partial(cavity, lambda s: 1 + 2.5 / sqrt(s + 1e-8)),
    "thickening": partial(cavity, lambda s: sqrt(1e-4 + s)),
}
PROBLEMS = SCALAR | STOKES


def benchmark(name: str, cells: int = 64) -> Problem:
    """A problem on ``cells`` x ``cells`` squares, or half as many each way for a cavity."""
    cells = cells // 2 if name in STOKES else cells
    return PROBLEMS[name](fd.UnitSquareMesh(cells, cells))
