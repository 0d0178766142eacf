"""Time loops, in which each solve starts from the last one's solution."""

import firedrake as fd
import numpy as np
from firedrake import Constant, dot, dx, grad, inner

from benchmarks.case import Case, time_steps
from benchmarks.problems import Problem
from benchmarks.reported import on_interval


def _marched(F: object, u: fd.Function, old: fd.Function, bcs: list) -> Case:
    return Case(Problem(F, u, bcs, None), stages=time_steps(old, u, 20))


def heat() -> Case:
    """A plate warms up, and its conductivity rises."""
    V = fd.FunctionSpace(fd.UnitSquareMesh(32, 32), "CG", 1)
    T, old, v = fd.Function(V), fd.Function(V), fd.TestFunction(V)
    F = ((T - old) / Constant(0.005) * v + (1 + T * T) * inner(grad(T), grad(v)) - 50 * v) * dx(degree=2)
    return _marched(F, T, old, [fd.DirichletBC(V, 0, "on_boundary")])


def burgers() -> Case:
    """A viscous vector field steepens into a front."""
    V = fd.VectorFunctionSpace(fd.UnitSquareMesh(16, 16), "CG", 1)
    u, old, v, (x, y) = fd.Function(V), fd.Function(V), fd.TestFunction(V), fd.SpatialCoordinate(V.mesh())
    u.interpolate(fd.sin(np.pi * x) * fd.sin(np.pi * y) * Constant((1, 0.5)))
    F = (dot((u - old) / Constant(0.03) + grad(u) * u, v) + Constant(0.02) * inner(grad(u), grad(v))) * dx
    return _marched(F, u, old, [fd.DirichletBC(V, 0, "on_boundary")])


def spinodal_decomposition() -> Case:
    """Cahn and Hilliard's equation, as two fields."""
    c, _, x = on_interval(100)
    z = fd.Function(c.function_space() * c.function_space())
    z.sub(0).interpolate(0.1 + 0.1 * fd.cos(5 * np.pi * x) + 0.05 * fd.cos(8 * np.pi * x))
    (c, mu), (q, v), old = fd.split(z), fd.TestFunctions(z.function_space()), fd.Function(z.function_space())
    F = ((c - old[0]) * q + Constant(1e-3) * (mu.dx(0) * q.dx(0) - c.dx(0) * v.dx(0)) + (mu - c**3 + c) * v) * dx
    return _marched(F, z, old, [])


def spreading_mound() -> Case:
    """The porous medium equation, whose front moves by about a cell in each step."""
    u, v, x = on_interval(100)
    old = u.interpolate(fd.max_value(1 - 25 * x * x, 0)).copy(deepcopy=True)
    return _marched(((u - old) * v + Constant(0.01) * u * u * u.dx(0) * v.dx(0)) * dx, u, old, [])


LOOPS = [heat, burgers, spinodal_decomposition, spreading_mound]
