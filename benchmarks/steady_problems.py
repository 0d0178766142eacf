"""Problems with an unstable root beside the wanted one, and plain marching in time to compare with."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import firedrake as fd
import numpy as np
from firedrake import Constant, cos, div, dot, ds, dx, exp, grad, inner, pi, sin, sym


@dataclass
class Evolution:
    """``mass`` du/dt + F(u) = 0."""

    F: Any
    u: fd.Function
    bcs: list
    mass: Any
    #: A number that tells the steady states apart.
    functional: Any
    arguments: dict = field(default_factory=dict)

    def solver(self, options: dict, F: Any = None, **arguments: Any) -> fd.NonlinearVariationalSolver:
        problem = fd.NonlinearVariationalProblem(self.F if F is None else F, self.u, self.bcs)
        return fd.NonlinearVariationalSolver(problem, solver_parameters=options, **self.arguments, **arguments)

    def march(self, dt: float, rtol: float = 1e-8, most_steps: int = 20_000, options: dict | None = None,
              most_change: float = np.inf) -> int:
        """Backward Euler with one Newton step each, until u changes by ``rtol`` of its largest change. The steps."""
        old, motion, largest = self.u.copy(deepcopy=True), fd.Function(self.u.function_space()), 0.0
        square = fd.action(fd.action(self.mass, motion), motion)
        F = Constant(1 / dt) * (fd.action(self.mass, self.u) - fd.action(self.mass, old)) + self.F
        solver = self.solver({"snes_type": "ksponly"} | (options or {}), F)
        for step in range(1, most_steps + 1):
            solver.solve()
            motion.assign(self.u - old)
            change = fd.assemble(square) ** 0.5
            if change <= rtol * (largest := max(largest, change)):
                return step
            if change > most_change:
                break
            old.assign(self.u)
        raise fd.ConvergenceError(f"No steady state after {step} time steps.")


def convection(rayleigh: float, contrast: float = 1.0, cells: int = 16) -> Evolution:
    """Blankenbach et al., Geophys. J. Int. 98, 1989: cases 1a to 1c, and 2a."""
    mesh = fd.UnitSquareMesh(cells, cells, quadrilateral=True)
    points = mesh.coordinates.dat.data
    points -= 0.6 * np.sin(2 * np.pi * points) / (2 * np.pi)
    return mantle(mesh, rayleigh, lambda T, _: exp(-Constant(np.log(contrast)) * T))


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


@cache
def _line(cells: int) -> Any:
    return fd.FunctionSpace(fd.UnitIntervalMesh(cells), "CG", 1)


def allen_cahn(seed: int) -> Evolution:
    """From a random smooth guess, with no flux through the ends. The stable states are 1 and -1."""
    rng, V = np.random.default_rng(seed), _line(40)
    u, v, (x,) = fd.Function(V), fd.TestFunction(V), fd.SpatialCoordinate(V.mesh())
    amplitudes = Constant(rng.normal(size=4) * 10 ** rng.uniform(-3, 0))
    u.interpolate(sum(amplitudes[k] * cos(k * pi * x) for k in range(4)))
    F = (Constant(10 ** rng.uniform(-1.7, -0.7)) * u.dx(0) * v.dx(0) + (u**3 - u) * v) * dx
    return Evolution(F, u, [], fd.TrialFunction(V) * v * dx, u * dx)


def elastica(load: float, imperfection: float) -> Evolution:
    """The angle along a clamped column under ``load`` times its buckling load, with a small force sideways."""
    V = _line(40)
    angle, v = fd.Function(V), fd.TestFunction(V)
    forces = Constant(load * pi**2 / 4) * sin(angle) + Constant(imperfection) * cos(angle)
    F = (angle.dx(0) * v.dx(0) - forces * v) * dx(degree=3)
    return Evolution(F, angle, [fd.DirichletBC(V, 0, 1)], fd.TrialFunction(V) * v * dx, angle * ds(2))


def brusselator(b: float) -> Evolution:
    """Its one steady state, (1, b), gives way to a limit cycle at b = 2."""
    Z = _line(10) * _line(10)
    z = fd.Function(Z).assign(1.5)
    (u, w), (v, q) = fd.split(z), fd.TestFunctions(Z)
    turnover = u * u * w - Constant(b) * u
    F = (inner(grad(z), grad(fd.TestFunction(Z))) + (u - 1 - turnover) * v + turnover * q) * dx
    return Evolution(F, z, [], inner(fd.TrialFunction(Z), fd.TestFunction(Z)) * dx, w * dx)
