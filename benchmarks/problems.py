"""The benchmark set: thirteen problems on the unit square, each from a zero guess unless stated."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import firedrake as fd
from firedrake import Constant, conditional, cos, div, dx, exp, grad, inner, pi, sin, sqrt, sym

from firedrake_kacanov import laws


@dataclass
class Problem:
    F: Any
    u: fd.Function
    bcs: list
    #: The frozen form, written out as a user of Picard's method would.
    picard: Any
    solver_arguments: dict = field(default_factory=dict)
    #: The discrete solution, if it was manufactured.
    solution: fd.Function | None = None

    def __post_init__(self) -> None:
        self.keep_guess()

    def keep_guess(self) -> None:
        self.guess = self.u.copy(deepcopy=True)

    def reset(self) -> None:
        self.u.assign(self.guess)

    def solver(self, parameters: dict, picard: bool = False) -> fd.NonlinearVariationalSolver:
        problem = fd.NonlinearVariationalProblem(self.F, self.u, self.bcs, J=self.picard if picard else None)
        return fd.NonlinearVariationalSolver(problem, solver_parameters=parameters, **self.solver_arguments)


def diffusion(u: fd.Function, mu: Any, load: Callable[[Any], Any] | None, bcs: list | None = None) -> Problem:
    """-div(mu grad u) = load, with zero boundary values unless given."""
    V = u.function_space()
    v, w = fd.TestFunction(V), fd.TrialFunction(V)
    F = mu * inner(grad(u), grad(v)) * dx
    return Problem(F - load(v) * dx if load else F, u, bcs or [fd.DirichletBC(V, 0, "on_boundary")],
                   mu * inner(grad(w), grad(v)) * dx)


def unknown(mesh: Any, degree: int = 1) -> tuple[fd.Function, Any]:
    """The solution and the square of its gradient."""
    u = fd.Function(fd.FunctionSpace(mesh, "CG", degree))
    return u, inner(grad(u), grad(u))


def manufactured(law: Callable, amplitude: float, mesh: Any, degree: int = 1) -> Problem:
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
    mu = laws.power_law(t, Constant(p), Constant(epsilon))
    return diffusion(u, mu, lambda v: (1 + cos(2 * pi * x) * sin(2 * pi * y)) * v)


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


SCALAR: dict[str, Callable[[Any], Problem]] = {
    "mu1": partial(manufactured, laws.mu1, 1.0),
    "mu2": partial(manufactured, laws.mu2, 1.0),
    "mu3": partial(manufactured, laws.mu3, 0.45),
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
