"""Mild time loops of any size, on which Newton's method needs two or three steps. Each takes its number of unknowns."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import firedrake as fd
import irksome
from firedrake import Constant, avg, dS, dx, grad, inner, jump

#: Takes one time step, and returns the SNES that took it.
Advance = Callable[[], Any]


class Loop(NamedTuple):
    """A time step's residual. ``prepare`` sets the data of the next step."""

    F: Any
    u: fd.Function
    bcs: list
    prepare: Callable[[], Any]

    def solver(self, options: dict) -> fd.NonlinearVariationalSolver:
        problem = fd.NonlinearVariationalProblem(self.F, self.u, self.bcs)
        return fd.NonlinearVariationalSolver(problem, solver_parameters=options)

    def stepper(self, options: dict, is_remade: bool = False) -> Advance:
        """With ``is_remade``, each step has a new solver, as under ``solve(F == 0)``."""
        kept = None if is_remade else self.solver(options)

        def advance() -> Any:
            self.prepare()
            (solver := kept or self.solver(options)).solve()
            return solver.snes

        return advance


def _square(nodes: float) -> fd.MeshGeometry:
    return fd.UnitSquareMesh(*[max(round(math.sqrt(nodes)) - 1, 2)] * 2)


def heat(unknowns: int, slope: float = 1.0) -> Loop:
    """Backward Euler for a conductivity 1 + slope u^2, with a source that swings in time."""
    V = fd.FunctionSpace(_square(unknowns), "CG", 1)
    u, old, v, clock = fd.Function(V), fd.Function(V), fd.TestFunction(V), Constant(0)
    k = 1 + slope * u * u
    F = ((u - old) / 0.01 * v + k * inner(grad(u), grad(v)) - 20 * fd.sin(5 * clock) * v) * dx
    return Loop(F, u, [fd.DirichletBC(V, 0, "on_boundary")], lambda: (old.assign(u), clock.assign(clock + 0.01)))


def linear(unknowns: int) -> Loop:
    """The same with a constant conductivity, still posed as F == 0."""
    return heat(unknowns, 0.0)


def mixed(unknowns: int) -> Loop:
    """The midpoint rule for Camassa and Holm's equation, with a peak that travels."""
    V = fd.FunctionSpace(fd.PeriodicIntervalMesh(unknowns // 2, 40.0), "CG", 1)
    z, old, (x,) = fd.Function(V * V), fd.Function(V * V), fd.SpatialCoordinate(V.mesh())
    z.sub(0).interpolate(1 / fd.cosh(x - 15) ** 3)
    z.sub(1).interpolate(0.5 / fd.cosh(x - 15))
    (m, u), (a, b) = fd.split(z), fd.TestFunctions(z.function_space())
    mean_m, mean_u = (m + old[0]) / 2, (u + old[1]) / 2
    F = ((m - old[0]) * a + 0.1 * mean_m * (mean_u.dx(0) * a - mean_u * a.dx(0)) + (u - m) * b + u.dx(0) * b.dx(0)) * dx
    return Loop(F, z, [], lambda: old.assign(z))


def discontinuous(unknowns: int) -> Loop:
    """Backward Euler for k(T) heat in an insulated plate, by the symmetric interior penalty method."""
    V = fd.FunctionSpace(mesh := fd.UnitSquareMesh(*[max(round(math.sqrt(unknowns / 6)), 2)] * 2), "DG", 1)
    u, old, v, (x, y) = fd.Function(V), fd.Function(V), fd.TestFunction(V), fd.SpatialCoordinate(mesh)
    u.interpolate(1 + fd.cos(math.pi * x) * fd.cos(2 * math.pi * y))
    k, n, h = 1 + u * u, fd.FacetNormal(mesh), fd.CellDiameter(mesh)
    F = ((u - old) / 1e-4 * v + k * inner(grad(u), grad(v))) * dx
    F += (10 * avg(k) / avg(h) * jump(u) * jump(v) - inner(avg(k * grad(u)), jump(v, n))
          - inner(avg(k * grad(v)), jump(u, n))) * dS
    return Loop(F, u, [], lambda: old.assign(u))


def runge_kutta(unknowns: int, options: dict) -> Advance:
    """Irksome's two-stage Radau method for Allen and Cahn's equation."""
    V = fd.FunctionSpace(_square(unknowns / 2), "CG", 1)
    u, v, (x, y) = fd.Function(V), fd.TestFunction(V), fd.SpatialCoordinate(V.mesh())
    u.interpolate(0.8 * fd.cos(math.pi * x) * fd.cos(2 * math.pi * y))
    F = (irksome.Dt(u) * v + 0.01 * inner(grad(u), grad(v)) + (u**3 - u) * v) * dx
    stepper = irksome.TimeStepper(F, irksome.RadauIIA(2), Constant(0), Constant(0.02), u, solver_parameters=options)

    def advance() -> Any:
        stepper.advance()
        return stepper.solver.snes

    return advance


LOOPS: dict[str, Callable[[int], Loop]] = {"scalar": heat, "linear": linear, "mixed": mixed, "DG": discontinuous}
