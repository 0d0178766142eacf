"""Soils, aquifers, tissue and packed beds, and diffusion whose coefficient vanishes."""

from typing import Any

import firedrake as fd
from firedrake import Constant, conditional, div, dot, ds, dx, exp, grad, inner, sqrt

from benchmarks.problems.draws import Random, decades, draw, field_like, manufactured, plane
from benchmarks.problems.problem import Case, Problem, marched, posed
from benchmarks.problems.spaces import DX_2, DX_3, cellwise, ends, interval, lagrange, on_interval, rectangle, scalars
from benchmarks.problems.units import AT_REST, Model


def van_genuchten(h: Any, alpha: float, n: float) -> tuple[Any, Any]:
    """A soil's saturation and relative conductivity at the head h."""
    m = Constant(1 - 1 / n)
    S = (1 + abs(Constant(alpha) * h) ** Constant(n)) ** -m
    return conditional(h < 0, S, 1), conditional(h < 0, sqrt(S) * (1 - (1 - S ** (1 / m)) ** m) ** 2, 1)


def sand(cells: int = 4, alpha: float = 14.5, n: float = 2.68, rain: float = 0.01, depth: float = 2) -> Problem:
    h, v, _ = on_interval(cells, depth)
    F = van_genuchten(h, alpha, n)[1] * (h.dx(0) + 1) * v.dx(0) * dx(degree=4) - Constant(rain) * v * ds(2)
    return posed(F, h, [fd.DirichletBC(h.function_space(), 0, 1)])


def wetting_front(cells: int = 100, step: float = 600, dry: float = -1000, wet: float = -75, alpha: float = 0.0335,
                  n: float = 2) -> Problem:
    h, v, _ = on_interval(cells, 100)
    (S, K), (S_old, _) = (van_genuchten(head, alpha, n) for head in (h, h.assign(dry).copy(deepcopy=True)))
    F = (0.266 * (S - S_old) / Constant(step) * v + 0.00922 * K * (h.dx(0) + 1) * v.dx(0)) * dx(degree=4)
    return posed(F, h, ends(h.function_space(), dry, wet))


def steady_soil(rng: Random) -> Problem:
    return sand(int(rng.choice([4, 10, 40, 100])), decades(rng, 0, 1.2), rng.uniform(1.4, 3),
                         decades(rng, -3, -0.5), rng.uniform(0.5, 3))


def transient_soil(rng: Random) -> Problem:
    return wetting_front(int(rng.choice([50, 100, 200])), decades(rng, 1.5, 3.3), -decades(rng, 2.3, 3.2),
                                  -decades(rng, 1.3, 2), decades(rng, -2, -1.3), rng.uniform(1.5, 2.5))


def degenerate_diffusion(rng: Random) -> Problem:
    """One step of the porous medium equation, whose coefficient vanishes ahead of a front."""
    u, v, x = plane(rng)

    def mound(radius: float, height: float) -> fd.Function:
        return field_like(u, Constant(height) * fd.max_value(1 - inner(x, x) / Constant(radius**2), 0))

    radius, m = rng.uniform(0.3, 0.6), Constant(rng.uniform(1, 4))
    u.assign(mound(radius, 1.0))
    F = (u * v + Constant(decades(rng, -2.5, -0.5)) * fd.max_value(u, 0) ** m * inner(grad(u), grad(v))) * DX_2
    return manufactured(F, u, mound(radius * rng.uniform(1.05, 1.5), rng.uniform(0.6, 0.9)), 2)


def spreading_mound() -> Case:
    """The porous medium equation, whose front moves by about a cell in each step."""
    u, v, x = on_interval(100)
    old = u.interpolate(fd.max_value(1 - 25 * x * x, 0)).copy(deepcopy=True)
    return marched(((u - old) * v + Constant(0.01) * u * u * u.dx(0) * v.dx(0)) * dx, u, old, [])


def packed_bed(rng: Random) -> Model:
    """Darcy and Forchheimer's law in mixed form, through a bed whose permeability varies."""
    t, drop, inertia, mesh = Constant(1), draw(rng, 0, 4), draw(rng, -1, 2), rectangle(int(rng.choice([10, 16])))
    (x, y), n = fd.SpatialCoordinate(mesh), fd.FacetNormal(mesh)
    resistance = exp(Constant(rng.uniform(0, 4)) * fd.sin(5 * x) * fd.sin(4 * y))

    def residual(u: Any, p: Any, v: Any, q: Any) -> Any:
        drag = resistance + inertia * sqrt(resistance * dot(u, u))
        return (drag * dot(u, v) - p * div(v) - q * div(u)) * DX_3 + t * drop * dot(v, n) * ds(1)

    spaces = [fd.FunctionSpace(mesh, "RT", 1), fd.FunctionSpace(mesh, "DG", 0)]
    return Model(spaces, residual, [(0, AT_REST, (3, 4))], [AT_REST, 0 * t], t)


def cartilage(rng: Random) -> Model:
    """Fluid is pressed through a soft layer, whose stress and permeability are exponential in its stretch."""
    t, drop, stiffening, closing = Constant(1), draw(rng, -0.5, 1), draw(rng, -1, 0.3), draw(rng, 0, 0.9)

    def residual(u: Any, p: Any, v: Any, q: Any) -> Any:
        stretch = 1 + u.dx(0)
        stress = (stretch - 1 / stretch) / 2 * exp(stiffening * (1 - stretch**2))
        permeability = stretch**2 * exp(closing * (stretch**2 - 1) / 2)
        return ((stress * v.dx(0) + p.dx(0) * v) + permeability / stretch * p.dx(0) * q.dx(0)) * DX_3

    return Model(scalars(interval(int(rng.choice([100, 200])), 2.0), 2), residual,
                 [(0, 0 * t, 1), (1, 0 * t, 1), (1, t * drop, 2)], [0 * t] * 2, t)


def hillslope(rng: Random) -> Model:
    """Uplifted land, whose soil creeps without limit as the slope nears a critical one, and is also washed away."""
    t, uplift, wash, mesh = Constant(1), draw(rng, 0, 1.5), draw(rng, -1, 0.5), rectangle(int(rng.choice([20, 32])))

    def residual(z: Any, v: Any) -> Any:
        slope = inner(grad(z), grad(z))
        return (inner(grad(z), grad(v)) / (1 - slope) + (wash * slope - t * uplift) * v) * DX_3

    return Model(scalars(mesh, 1), residual, [(0, 0 * t, (1, 3))], [0 * t], t, least=-1e-3)


def aquifer(pumping: float) -> Case:
    """An unconfined aquifer with a well. Only a river holds it, whose flux is fixed while the head is below its bed."""
    mesh = fd.SquareMesh(20, 20, 1e3)
    x, y = fd.SpatialCoordinate(mesh)
    (V,) = lagrange(mesh, 1)
    h = fd.Function(V).assign(5)
    v = fd.TestFunction(V)
    river = cellwise(mesh, conditional(x < 50, 1, 0))
    well = cellwise(mesh, conditional(fd.And(abs(x - 700) < 50, abs(y - 500) < 50), 1e-4, 0))
    inflow = 1e-3 + river * Constant(0.1) * (10 - fd.max_value(h, 8)) - Constant(pumping) * well
    F = (10 * fd.max_value(h, 0.01) * dot(grad(h), grad(v)) - inflow * v) * dx
    return Case(Problem(F, h, [], None), h / 1e6 * dx)
