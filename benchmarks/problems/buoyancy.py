"""Thermal convection, in air and in the mantle."""

from collections.abc import Callable
from typing import Any

import firedrake as fd
import numpy as np
from firedrake import Constant, cos, div, dot, dx, exp, grad, inner, pi, sin, sqrt, sym

from benchmarks.problems.draws import Random, draw
from benchmarks.problems.evolution import Evolution
from benchmarks.problems.problem import MUMPS_WORKSPACE, STEADY, Case, Problem
from benchmarks.problems.spaces import lagrange, moved, rectangle, scalars, vector, walls, zero_pressure_mean
from benchmarks.problems.units import AT_REST, ONE, ZERO, Model, Study, study


def buoyant_flow(rng: Random) -> Model:
    """A cavity that is heated from the side."""
    t, rayleigh, prandtl, mesh = Constant(1), draw(rng, 3, 5.7), draw(rng, -0.3, 1), rectangle(10)

    def residual(u: Any, p: Any, T: Any, v: Any, q: Any, s: Any) -> Any:
        return (inner(grad(u), grad(v)) + dot(grad(u) * u, v) / prandtl - p * div(v) - q * div(u)
                - t * rayleigh * T * v[1] + dot(u, grad(T)) * s + inner(grad(T), grad(s))) * dx(degree=5)

    return Model([fd.VectorFunctionSpace(mesh, "CG", 2), *scalars(mesh, 1), *scalars(mesh, 1, 2)], residual,
                 [(0, AT_REST, "on_boundary"), (2, ONE, 1), (2, 0 * t, 2)], [AT_REST, 0 * t, 0 * t], t,
                 zero_pressure_mean)


def heated_cavity() -> Study:
    """Air at a Rayleigh number of 1e6, from rest. The functional is the Nusselt number."""
    mesh = moved(fd.UnitSquareMesh(12, 12), lambda X: X - 0.35 / np.pi * np.sin(2 * np.pi * X))

    def residual(u: Any, p: Any, T: Any, v: Any, q: Any, s: Any) -> Any:
        return (0.71 * (inner(grad(u), grad(v)) - 1e6 * T * v[1]) + dot(grad(u) * u, v) - p * div(v) - q * div(u)
                + dot(grad(T), grad(s) + u * s)) * dx

    def nullspace(Z: Any) -> dict:
        constant = fd.VectorSpaceBasis(constant=True, comm=Z.comm)
        return {"nullspace": fd.MixedVectorSpaceBasis(Z, [Z.sub(0), constant, Z.sub(2)])}

    walls = [(0, AT_REST, "on_boundary"), (2, Constant(0.5), 1), (2, Constant(-0.5), 2)]
    return study(vector(mesh) + lagrange(mesh, 1, 2), residual, walls, [AT_REST, ZERO, ZERO],
                 lambda u, p, T: dot(grad(T), grad(T)) * dx, nullspace)


def warm_flow(mesh: fd.MeshGeometry) -> Problem:
    """Creeping convection between a hot wall and a cold one, in an open box, with a viscosity exp(-2T)."""
    z = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1)
                    * fd.FunctionSpace(mesh, "CG", 2))
    (u, p, T), (v, q, s) = fd.split(z), fd.TestFunctions(z.function_space())
    F = (2 * fd.exp(-2 * T) * inner(sym(grad(u)), grad(v)) - p * div(v) - q * div(u) - 500 * T * v[len(u) - 1]
         + inner(grad(T), grad(s)) + inner(u, grad(T)) * s) * dx(degree=4)
    return Problem(F, z, walls(z, (0, 0, tuple(range(1, 2 * len(u)))), (2, 1, 1), (2, 0, 2)), None)


def mantle(mesh: Any, rayleigh: float, viscosity: Callable[[Any, Any], Any]) -> Evolution:
    """Convection with a viscosity of the temperature and the strain rate. The functional is the Nusselt number."""
    quadratic = fd.FunctionSpace(mesh, "CG", 2)
    Z = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1) * quadratic
    z, (x, y) = fd.Function(Z), fd.SpatialCoordinate(mesh)
    z.sub(2).interpolate(1 - y + 0.05 * cos(pi * x) * sin(pi * y))
    (u, p, T), (v, q, s) = fd.split(z), fd.TestFunctions(Z)
    stress = 2 * viscosity(T, sym(grad(u))) * sym(grad(u))
    F = (inner(stress, grad(v)) - p * div(v) - q * div(u) - Constant(rayleigh) * T * v[1]
         + dot(u, grad(T)) * s + inner(grad(T), grad(s))) * dx(degree=6)
    bcs = [fd.DirichletBC(Z.sub(0).sub(0), 0, (1, 2)), fd.DirichletBC(Z.sub(0).sub(1), 0, (3, 4)),
           fd.DirichletBC(Z.sub(2), 1, 3), fd.DirichletBC(Z.sub(2), 0, 4)]
    constants = fd.VectorSpaceBasis(constant=True, comm=mesh.comm)
    return Evolution(F, z, bcs, fd.TrialFunctions(Z)[2] * s * dx, (u[1] * T - T.dx(1)) * dx,
                     {"nullspace": fd.MixedVectorSpaceBasis(Z, [Z.sub(0), constants, Z.sub(2)])})


def convection(rayleigh: float, contrast: float = 1.0, cells: int = 16) -> Evolution:
    """Blankenbach et al., Geophys. J. Int. 98, 1989: cases 1a to 1c, and 2a."""
    mesh = fd.UnitSquareMesh(cells, cells, quadrilateral=True)
    points = mesh.coordinates.dat.data
    points -= 0.6 * np.sin(2 * np.pi * points) / (2 * np.pi)
    return mantle(mesh, rayleigh, lambda T, _: exp(-Constant(np.log(contrast)) * T))


def _steady_mantle(rayleigh: float, viscosity: Any) -> Case:
    mesh = moved(fd.UnitSquareMesh(16, 16, quadrilateral=True), lambda X: X / 4 + 3 / 8 * (1 - np.cos(np.pi * X)))
    flow = mantle(mesh, rayleigh, viscosity)
    return Case(Problem(flow.F, flow.u, flow.bcs, None, flow.arguments), flow.functional, STEADY | MUMPS_WORKSPACE)


def steady_convection(rayleigh: float, contrast: float = 1.0) -> Case:
    """Blankenbach et al.'s mantle convection, beside which conduction is an unstable root."""
    return _steady_mantle(rayleigh, lambda T, D: exp(-Constant(np.log(contrast)) * T))


def mobile_lid() -> Case:
    """Convection with a yield stress (Tosi et al., G-cubed 16, 2015, case 2)."""
    return _steady_mantle(100, lambda T, D: 2 / (exp(np.log(1e5) * T) + 1 / (1e-3 + 1 / sqrt(inner(D, D) + 1e-20))))
