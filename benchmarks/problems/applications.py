"""Ice, iron, blood, the mantle and rock, each in the elements that its field uses."""

from typing import Any

import firedrake as fd
from firedrake import Constant, DirichletBC, curl, div, dot, dx, exp, grad, inner, pi, sin, sym

from benchmarks.problems.glaciers import first_order_work
from benchmarks.problems.problem import Problem
from benchmarks.problems.spaces import cellwise, mixed_unknown


def wavy_slab(cells: float, layers: float, length: float, is_prism: bool = False, levels: int = 0) -> Any:
    """Ice 1 km thick on a bed with bumps of 500 m. Lengths are in km."""
    base = fd.SquareMesh(*[round(cells / 2**levels)] * 2, length, quadrilateral=not is_prism)
    mesh = fd.ExtrudedMesh(fd.MeshHierarchy(base, levels)[-1] if levels else base, round(layers))
    x, y, z = fd.SpatialCoordinate(mesh)
    bed = sin(2 * pi * x / length) * sin(2 * pi * y / length) / 2 - 1
    mesh.coordinates.assign(fd.Function(mesh.coordinates).interpolate(fd.as_vector([x, y, bed * (1 - z)])))
    return mesh


def ice_sheet(mesh: Any, degree: int = 1) -> Problem:
    """Blatter and Pattyn's equations, with Glen's law."""
    V = fd.VectorFunctionSpace(mesh, "CG", degree, dim=2)
    u, v = fd.Function(V), fd.TestFunction(V)
    viscosity = (first_order_work(u, u) / 2 + 1e-8) ** (-1 / 3)
    F = (viscosity * first_order_work(u, v) - v[0]) * dx(degree=2 * degree + 1)
    return Problem(F, u, [DirichletBC(V, 0, "bottom"), DirichletBC(V.sub(1), 0, (3, 4))], None)


def glacier(mesh: Any) -> Problem:
    """The Stokes equations, with Glen's law."""
    z, (u, p), (v, q) = _taylor_hood(mesh)
    rate, V = sym(grad(u)), z.function_space().sub(0)
    F = ((inner(rate, rate) / 2 + 1e-6) ** (-1 / 3) * inner(rate, grad(v)) - p * div(v) - q * div(u) - v[0])
    return Problem(F * dx(degree=4), z, [DirichletBC(V, 0, "bottom"), DirichletBC(V.sub(1), 0, (3, 4))], None)


def iron_core(mesh: Any, degree: int = 1, conductivities: tuple[float, float] = (1e-6, 1e-6)) -> Problem:
    """A saturating core in a coil, by edge elements. The mass terms in the air and in the iron fix the gauge."""
    V = fd.FunctionSpace(mesh, "N1curl" if mesh.ufl_cell().is_simplex else "NCE", degree)
    A, v, (x, y, z) = fd.Function(V), fd.TestFunction(V), fd.SpatialCoordinate(mesh) - Constant((0.5, 0.5, 0.5))
    iron, coil = (cellwise(mesh, fd.conditional(fd.And(fd.max_value(abs(x), abs(y)) < side, abs(z) < height), 1, 0))
                  for side, height in ((1 / 6, 1 / 3), (1 / 4, 1 / 4)))
    saturation = inner(curl(A), curl(A)) ** 4
    reluctivity = 1 - iron + iron * (1e-3 + 0.999 * saturation / (saturation + 7e3))
    F = reluctivity * inner(curl(A), curl(v)) - 1.5 * coil * curl(v)[2]
    if any(conductivities):
        F += (Constant(conductivities[0]) * (1 - iron) + Constant(conductivities[1]) * iron) * inner(A, v)
    return Problem(F * dx(degree=2 * degree), A, [DirichletBC(V, 0, "on_boundary")], None)


def artery(cells: float, reynolds: float = 200.0) -> Problem:
    """Blood in a duct, by Carreau's law."""
    mesh = fd.BoxMesh(2 * round(cells), round(cells), round(cells), 3, 1, 1)
    (w, (u, p), (v, q)), (_, y, z) = _taylor_hood(mesh), fd.SpatialCoordinate(mesh)
    rate, V = sym(grad(u)), w.function_space().sub(0)
    viscosity = (1 + 15 * (1 + 200 * inner(rate, rate)) ** -0.32) / Constant(reynolds)
    F = 2 * viscosity * inner(rate, grad(v)) + inner(dot(grad(u), u), v) - p * div(v) - q * div(u)
    inflow = fd.as_vector([16 * y * (1 - y) * z * (1 - z) * (1 + sin(2 * pi * y) / 2), 0, 0])
    return Problem(F * dx(degree=5), w, [DirichletBC(V, inflow, 1), DirichletBC(V, 0, (3, 4, 5, 6))], None)


def sinking_block(cells: float) -> Problem:
    """A cold block, 10,000 times as stiff as the power-law mantle around it, in a box with free slip."""
    mesh = fd.UnitCubeMesh(*[round(cells)] * 3, hexahedral=True)
    (z, (u, p), (v, q)), x = _taylor_hood(mesh), fd.SpatialCoordinate(mesh) - Constant((0.5, 0.5, 0.6))
    cold = fd.Function(fd.FunctionSpace(mesh, "Q", 1)).interpolate(exp(-((inner(x, x) / 0.06) ** 2)))
    rate, V = sym(grad(u)), z.function_space().sub(0)
    stress = 2 * 1e4**cold * (1e-2 + inner(rate, rate)) ** (-1 / 3) * rate
    F = (inner(stress, grad(v)) - p * div(v) - q * div(u) + 100 * cold * v[2]) * dx(degree=5)
    return Problem(F, z, [DirichletBC(V.sub(i), 0, sides) for i, sides in enumerate(((1, 2), (3, 4), 5))], None)


def spectral(cells: float) -> Problem:
    """A power law in hexahedra of degree four."""
    count = round(cells)
    V = fd.FunctionSpace(fd.ExtrudedMesh(fd.UnitSquareMesh(count, count, quadrilateral=True), count), "Q", 4)
    u, v = fd.Function(V), fd.TestFunction(V)
    F = ((1e-3 + inner(grad(u), grad(u))) ** -0.25 * inner(grad(u), grad(v)) - 4 * v) * dx(degree=9)
    return Problem(F, u, [DirichletBC(V, 0, side) for side in ("on_boundary", "top", "bottom")], None)


def casting(cells: float) -> Problem:
    """Heat with k(T), carried at a Péclet number of 1,000, with streamline upwinding."""
    V = fd.FunctionSpace(mesh := fd.UnitCubeMesh(*[round(cells)] * 3), "CG", 1)
    T, v, (x, y, z) = fd.Function(V), fd.TestFunction(V), fd.SpatialCoordinate(mesh)
    wind = fd.as_vector([1, sin(3 * x) / 2, 0.2])
    upwinded = v + Constant(0.5 / round(cells)) * dot(wind, grad(v))
    F = 1e-3 * (1 + 4 * T**2) * inner(grad(T), grad(v)) + (dot(wind, grad(T)) + T**4 - 2 * y * z) * upwinded
    return Problem(F * dx(degree=3), T, [DirichletBC(V, 1, 1), DirichletBC(V, 0, (3, 5))], None)


def reservoir(mesh: Any, degree: int = 1, storage: float = 0.0) -> Problem:
    """Forchheimer's flow in mixed form, through rock whose resistance varies a hundredfold."""
    z, (u, p), (v, q) = mixed_unknown([fd.FunctionSpace(mesh, "RT", degree), fd.FunctionSpace(mesh, "DG", degree - 1)])
    x = fd.SpatialCoordinate(mesh)
    resistance = cellwise(mesh, 10 ** (sin(9 * x[0]) * sin(7 * x[1]))) + fd.sqrt(1e-4 + inner(u, u))
    F = resistance * inner(u, v) - p * div(v) + q * (div(u) - 10) + (Constant(storage) * p * q if storage else 0)
    return Problem(F * dx(degree=2 * degree), z, [DirichletBC(z.function_space().sub(0), 0, 1)], None)


def _taylor_hood(mesh: Any) -> tuple[fd.Function, tuple, tuple]:
    return mixed_unknown([fd.VectorFunctionSpace(mesh, "CG", 2), fd.FunctionSpace(mesh, "CG", 1)])
