"""The meshes, spaces, measures and boundary conditions that several problems share."""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import firedrake as fd
import numpy as np
from finat.point_set import PointSet
from finat.quadrature import QuadratureRule
from firedrake import Constant, dx, grad, inner

DX_2 = dx(degree=2)
DX_3 = dx(degree=3)


def at_vertices(dimension: int) -> Any:
    """The measure that lumps a linear element's mass."""
    vertices = np.eye(dimension + 1)[:, 1:]
    return dx(scheme=QuadratureRule(PointSet(vertices), [1 / (dimension * (dimension + 1))] * (dimension + 1)))


@cache
def interval(cells: int, grading: float = 1.0) -> Any:
    mesh = fd.UnitIntervalMesh(cells)
    mesh.coordinates.dat.data[:] **= grading
    return mesh


@cache
def rectangle(cells: int, length: int = 1) -> Any:
    return fd.RectangleMesh(cells * length, cells, length, 1)


@cache
def shared_square(cells: int) -> Any:
    return fd.UnitSquareMesh(cells, cells)


def square(cells: float, levels: int = 0) -> fd.MeshGeometry:
    mesh = fd.UnitSquareMesh(*[round(cells / 2**levels)] * 2)
    return fd.MeshHierarchy(mesh, levels)[-1] if levels else mesh


def cube(cells: float) -> fd.MeshGeometry:
    return fd.UnitCubeMesh(*[round(cells)] * 3)


def square_with_nodes(nodes: float) -> fd.MeshGeometry:
    return fd.UnitSquareMesh(*[max(round(math.sqrt(nodes)) - 1, 2)] * 2)


def moved(mesh: Any, position: Callable[[np.ndarray], np.ndarray]) -> Any:
    mesh.coordinates.dat.data[:] = position(mesh.coordinates.dat.data_ro)
    return mesh


def scalars(mesh: Any, count: int, degree: int = 1) -> list:
    return [fd.FunctionSpace(mesh, "CG", degree)] * count


def lagrange(mesh: Any, *degrees: int) -> list:
    return [fd.FunctionSpace(mesh, "CG", degree) for degree in degrees]


def vector(mesh: Any, degree: int = 2) -> list:
    return [fd.VectorFunctionSpace(mesh, "CG", degree)]


@cache
def line_space(cells: int) -> Any:
    return fd.FunctionSpace(fd.UnitIntervalMesh(cells), "CG", 1)


def unknown(mesh: Any, degree: int = 1) -> tuple[fd.Function, Any]:
    """The solution and the square of its gradient."""
    u = fd.Function(fd.FunctionSpace(mesh, "CG", degree))
    return u, inner(grad(u), grad(u))


def on_interval(cells: int, length: float = 1.0, grading: float = 0.0) -> tuple[fd.Function, Any, Any]:
    """The unknown, the test function and x. With ``grading`` g the nodes move to expm1(g x) / expm1(g)."""
    mesh = fd.IntervalMesh(cells, length)
    if grading:
        mesh.coordinates.dat.data[:] = np.expm1(grading * mesh.coordinates.dat.data_ro) / np.expm1(grading)
    V = fd.FunctionSpace(mesh, "CG", 1)
    return fd.Function(V), fd.TestFunction(V), fd.SpatialCoordinate(mesh)[0]


def mixed_unknown(spaces: list, *guess: Any) -> tuple[fd.Function, tuple, tuple]:
    """The unknown at its guess, its fields, and the test functions."""
    z = fd.Function(fd.MixedFunctionSpace(spaces))
    for field, value in zip(z.subfunctions, guess, strict=False):
        field.assign(value) if np.isscalar(value) else field.interpolate(value)
    return z, fd.split(z), fd.TestFunctions(z.function_space())


def scalar_fields(mesh: fd.MeshGeometry, count: int) -> tuple[fd.Function, tuple, tuple]:
    z = fd.Function(fd.MixedFunctionSpace([fd.FunctionSpace(mesh, "CG", 1)] * count))
    return z, fd.split(z), fd.TestFunctions(z.function_space())


def ends(V: Any, left: float, right: float) -> list:
    return [fd.DirichletBC(V, Constant(left), 1), fd.DirichletBC(V, Constant(right), 2)]


def walls(z: fd.Function, *conditions: tuple[int, float, object]) -> list[fd.DirichletBC]:
    return [fd.DirichletBC(z.function_space().sub(field), value, where) for field, value, where in conditions]


def zero_pressure_mean(Z: Any) -> dict:
    parts = [fd.VectorSpaceBasis(constant=True, comm=Z.comm) if i == 1 else Z.sub(i) for i in range(len(Z))]
    return {"nullspace": fd.MixedVectorSpaceBasis(Z, parts)}


def cellwise(mesh: Any, expression: Any) -> fd.Function:
    return fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(expression)
