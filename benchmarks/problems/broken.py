"""Sound models, and the mistakes that can be made in them."""

from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import firedrake as fd
import numpy as np
from firedrake import Constant, div, dx, exp, grad, inner, sym

from benchmarks.problems.problem import Problem

DX = dx(degree=2)


@dataclass
class Model:
    """Each has a ``modulus`` and a ``load``. Its flux is bounded if ``hardening`` is zero."""

    F: object
    u: fd.Function
    bcs: list
    modulus: fd.Function
    load: Constant
    hardening: Constant
    #: The name of the field that they act on, and its conditions.
    field: str
    own_bcs: list

    @property
    def problem(self) -> Problem:
        return Problem(self.F, self.u, self.bcs, None)

    def solver(self, options: dict | None = None) -> fd.NonlinearVariationalSolver:
        return self.problem.solver({"snes_type": "kacanov"} if options is None else options)


#: A model, and a pattern that the finding of its fault matches.
Broken = tuple[Model, str]


@cache
def mesh() -> Any:
    return fd.UnitSquareMesh(8, 8)


def model(kind: str) -> Model:
    P1 = fd.FunctionSpace(mesh(), "CG", 1)
    modulus = fd.Function(fd.FunctionSpace(mesh(), "DG", 0), name="modulus").assign(1)
    load, hardening = Constant(1.0, name="load"), Constant(0.1)

    def flux(g: Any) -> Any:
        return modulus * (hardening + 1 / fd.sqrt(1 + inner(g, g))) * g

    if kind == "scalar":
        u, v = fd.Function(P1, name="height"), fd.TestFunction(P1)
        F, bcs = inner(flux(grad(u)), grad(v)) - load * v, [fd.DirichletBC(P1, 0, "on_boundary")]
        return Model(F * DX, u, bcs, modulus, load, hardening, "height", bcs)
    if kind == "vector":
        V = fd.VectorFunctionSpace(mesh(), "CG", 1)
        u, v = fd.Function(V, name="displacement"), fd.TestFunction(V)
        F, bcs = inner(flux(sym(grad(u))), grad(v)) + load * v[1], [fd.DirichletBC(V, 0, "on_boundary")]
        return Model(F * DX, u, bcs, modulus, load, hardening, "displacement", bcs)
    z = fd.Function(P1 * P1)
    for field, name in zip(z.subfunctions, ("potential", "heat"), strict=True):
        field.rename(name)
    (phi, T), (w, v), Z = fd.split(z), fd.TestFunctions(z.function_space()), z.function_space()
    F = (2 + fd.tanh(T)) * inner(grad(phi), grad(w))
    F += inner(flux(grad(T)), grad(v)) - load * inner(grad(phi), grad(phi)) * v
    bcs = [fd.DirichletBC(Z.sub(0), 0, 1), fd.DirichletBC(Z.sub(0), 1, 2), fd.DirichletBC(Z.sub(1), 0, "on_boundary")]
    return Model(F * DX, z, bcs, modulus, load, hardening, "heat", bcs[2:])


def region(m: Model, rng: np.random.Generator) -> tuple[np.ndarray, float]:
    """The cells to the right of a random grid line, and that line."""
    edge = rng.integers(3, 7) / 8
    x = fd.SpatialCoordinate(mesh())[0]
    return fd.Function(m.modulus.function_space()).interpolate(x).dat.data_ro > edge, edge


def drop_a_condition(m: Model, rng: np.random.Generator) -> Broken:
    m.load.assign(10 ** rng.uniform(-2, 1))
    m.hardening.assign(10 ** rng.uniform(-2, 1))
    motion = "a rigid motion" if m.field == "displacement" else "a constant"
    pattern = rf"The equations determine .*{m.field}\)? only up to {motion}.*out of balance"
    return replace(m, bcs=[bc for bc in m.bcs if bc not in m.own_bcs]), pattern


def spoil_a_function(m: Model, rng: np.random.Generator) -> Broken:
    cells, edge = region(m, rng)
    m.modulus.dat.data[cells] = value = rng.choice([np.nan, np.inf])
    what = "NaN" if np.isnan(value) else "infinite"
    return m, rf'"modulus" is {what} within \[{edge + 1 / 24:.4g}, 0.9583\]'


def spoil_a_constant(m: Model, rng: np.random.Generator) -> Broken:
    m.load.assign(np.nan)
    return m, 'The Constant "load" is NaN'


def spoil_a_boundary_value(m: Model, rng: np.random.Generator) -> Broken:
    space, side = m.own_bcs[0].function_space(), int(rng.integers(1, 5))
    bad = fd.DirichletBC(space, Constant(np.full(space.value_shape, np.nan)), side)
    return replace(m, bcs=[*m.bcs, bad]), rf"boundary value of .*{m.field}\)? on {side} is NaN"


def zero_a_coefficient(m: Model, rng: np.random.Generator) -> Broken:
    cells, edge = region(m, rng)
    m.modulus.dat.data[cells] = 0
    return m, rf'{m.field}\)? vanishes within \[{edge + 1 / 8:g}, 0.875\].*"modulus" is zero'


def overload(m: Model, rng: np.random.Generator) -> Broken:
    m.hardening.assign(0)
    m.load.assign(rng.uniform(6, 20))
    return m, "limit load, at about 0"


#: Each mistake, and the kind of finding that names it.
MISTAKES = {drop_a_condition: "free mode", spoil_a_function: "not finite", spoil_a_constant: "not finite",
            spoil_a_boundary_value: "not finite", zero_a_coefficient: "dead region", overload: "overload"}
KINDS = ["scalar", "vector", "mixed"]


def bratu(strength: float) -> Model:
    m = model("scalar")
    v = m.F.arguments()[0]
    return replace(m, F=(inner(grad(m.u), grad(v)) - Constant(strength) * exp(m.u) * v) * DX)


def thermostat(level: float) -> Model:
    m = model("scalar")
    v = m.F.arguments()[0]
    return replace(m, F=(inner(grad(m.u), grad(v)) - fd.conditional(m.u < Constant(level), 10, -10) * v) * DX)


def root_of_depth() -> Model:
    m = model("scalar")
    m.modulus.interpolate(0.75 - fd.SpatialCoordinate(mesh())[0]).rename("depth")
    return replace(m, F=m.F + fd.sqrt(m.modulus) * m.F.arguments()[0] * DX)


def cavity(inflow: float) -> tuple:
    Z = fd.VectorFunctionSpace(mesh(), "CG", 2) * fd.FunctionSpace(mesh(), "CG", 1, name="pressure")
    z = fd.Function(Z)
    (u, p), (v, q) = fd.split(z), fd.TestFunctions(Z)
    F = ((1 + inner(u, u)) * inner(grad(u), grad(v)) - p * div(v) - q * div(u)) * DX
    return F, z, [fd.DirichletBC(Z.sub(0), Constant((1, -inflow)), 4), fd.DirichletBC(Z.sub(0), 0, (1, 2, 3))]


def floating_conductor(cells: int, guess: float) -> Problem:
    """A source of heat, a conductivity that grows with the temperature, and no boundary through which to cool."""
    V = fd.FunctionSpace(fd.UnitSquareMesh(cells, cells), "CG", 1)
    T, v = fd.Function(V).assign(guess), fd.TestFunction(V)
    return Problem((1 + T * T) * inner(grad(T), grad(v)) * dx - Constant(1) * v * dx, T, [], None)


def floating_island(comm: Any = fd.COMM_WORLD) -> Problem:
    """Two bars that do not touch. Both are heated, and only one is cooled."""
    cells = [[i, i + 1] for i in range(21) if i != 10]
    plex = fd.mesh.plex_from_cell_list(1, np.array(cells), np.linspace(0, 1, 22)[:, None], comm)
    V = fd.FunctionSpace(fd.Mesh(plex, comm=comm), "CG", 1)
    T, v, (x,) = fd.Function(V, name="temperature"), fd.TestFunction(V), fd.SpatialCoordinate(V.mesh())
    F = ((1 + T * T) * T.dx(0) * v.dx(0) + (fd.conditional(x < 0.5, 10 * T, 0) - 1) * v) * DX
    return Problem(F, T, [], None)


def field_without_equation() -> Problem:
    V = fd.FunctionSpace(mesh(), "CG", 1)
    z = fd.Function(V * V)
    (a, b), (v, _) = fd.split(z), fd.TestFunctions(z.function_space())
    F = ((1 + a * a) * inner(grad(a), grad(v)) + (b - 10) * v) * DX
    return Problem(F, z, [fd.DirichletBC(z.function_space().sub(0), 0, "on_boundary")], None)


def pull_in() -> Problem:
    """A bridge over an electrode. Its deflection has a fold at 0.62 of this squared voltage."""
    V = fd.FunctionSpace(fd.UnitIntervalMesh(100), "CG", 1)
    u, v = fd.Function(V), fd.TestFunction(V)
    F = (u.dx(0) * v.dx(0) - Constant(3) / (1.1 - u) ** 2 * v) * DX
    return Problem(F, u, [fd.DirichletBC(V, 0, "on_boundary")], None)


def drained_reservoir() -> Problem:
    """A time step that draws 1.25 times the water that a closed block of soil holds."""
    V = fd.FunctionSpace(mesh(), "CG", 1)
    h, v = fd.Function(V), fd.TestFunction(V)
    content = 1 / (1 + exp(-h))
    return Problem(((content - 0.5 + Constant(0.625)) * v + inner(grad(h), grad(v))) * DX, h, [], None)


def plastic_collapse() -> Problem:
    """A perfectly plastic cantilever under twice the load that beam theory lets it carry."""
    V = fd.VectorFunctionSpace(fd.RectangleMesh(20, 4, 1, 0.2), "CG", 2)
    u, v = fd.Function(V), fd.TestFunction(V)
    strain = sym(grad(u))
    deviator = strain - div(u) / 3 * fd.Identity(2)
    von_mises = 160e9 * fd.sqrt(1.5 * (inner(deviator, deviator) + div(u) ** 2 / 9) + 1e-28)
    stress = 170e9 * div(u) * fd.Identity(2) + 160e9 * fd.min_value(1, 250e6 / von_mises) * deviator
    return Problem(inner(stress, grad(v)) * DX + Constant(30e6) * v[1] * fd.ds(2), u, [fd.DirichletBC(V, 0, 1)], None)
