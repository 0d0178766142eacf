"""Sound models, the mistakes that can be made in them, and what a solve then says."""

from dataclasses import dataclass, replace
from functools import cache

import firedrake as fd
import numpy as np
from firedrake import Constant, div, dx, exp, grad, inner, sym
from helpers import KACANOV, make_solver

from firedrake_kacanov import diagnose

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

    def solver(self, options=KACANOV):
        return make_solver(self.F, self.u, self.bcs, options)


@cache
def mesh():
    return fd.UnitSquareMesh(8, 8)


def model(kind):
    P1 = fd.FunctionSpace(mesh(), "CG", 1)
    modulus = fd.Function(fd.FunctionSpace(mesh(), "DG", 0), name="modulus").assign(1)
    load, hardening = Constant(1.0, name="load"), Constant(0.1)

    def flux(g):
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


def region(m, rng):
    """The cells to the right of a random grid line, and that line."""
    edge = rng.integers(3, 7) / 8
    x = fd.SpatialCoordinate(mesh())[0]
    return fd.Function(m.modulus.function_space()).interpolate(x).dat.data_ro > edge, edge


def drop_a_condition(m, rng):
    m.load.assign(10 ** rng.uniform(-2, 1))
    m.hardening.assign(10 ** rng.uniform(-2, 1))
    motion = "a rigid motion" if m.field == "displacement" else "a constant"
    pattern = rf"Nothing holds .*{m.field}\)? against {motion}.*out of balance"
    return replace(m, bcs=[bc for bc in m.bcs if bc not in m.own_bcs]), "free mode", pattern


def spoil_a_function(m, rng):
    cells, edge = region(m, rng)
    m.modulus.dat.data[cells] = value = rng.choice([np.nan, np.inf])
    what = "NaN" if np.isnan(value) else "infinite"
    return m, "not finite", rf'"modulus" is {what} within \[{edge + 1 / 24:.4g}, 0.9583\]'


def spoil_a_constant(m, rng):
    m.load.assign(np.nan)
    return m, "not finite", 'The Constant "load" is NaN'


def spoil_a_boundary_value(m, rng):
    space, side = m.own_bcs[0].function_space(), int(rng.integers(1, 5))
    bad = fd.DirichletBC(space, Constant(np.full(space.value_shape, np.nan)), side)
    return replace(m, bcs=[*m.bcs, bad]), "not finite", rf"boundary value of .*{m.field}\)? on {side} is NaN"


def zero_a_coefficient(m, rng):
    cells, edge = region(m, rng)
    m.modulus.dat.data[cells] = 0
    return m, "dead region", rf'{m.field}\)? vanishes within \[{edge + 1 / 8:g}, 0.875\].*"modulus" is zero'


def overload(m, rng):
    m.hardening.assign(0)
    m.load.assign(rng.uniform(6, 20))
    return m, "overload", "no solution.*about 0"


MISTAKES = [drop_a_condition, spoil_a_function, spoil_a_constant, spoil_a_boundary_value, zero_a_coefficient, overload]
KINDS = ["scalar", "vector", "mixed"]


def failure_of(solver, **arguments):
    try:
        solver.solve(**arguments)
    except fd.ConvergenceError as error:
        return str(error)
    raise AssertionError("it converged")


def bratu(strength):
    m = model("scalar")
    v = m.F.arguments()[0]
    return replace(m, F=(inner(grad(m.u), grad(v)) - Constant(strength) * exp(m.u) * v) * DX)


def thermostat(level):
    m = model("scalar")
    v = m.F.arguments()[0]
    return replace(m, F=(inner(grad(m.u), grad(v)) - fd.conditional(m.u < Constant(level), 10, -10) * v) * DX)


def root_of_depth():
    m = model("scalar")
    m.modulus.interpolate(0.75 - fd.SpatialCoordinate(mesh())[0]).rename("depth")
    return replace(m, F=m.F + fd.sqrt(m.modulus) * m.F.arguments()[0] * DX)


def cavity(inflow):
    Z = fd.VectorFunctionSpace(mesh(), "CG", 2) * fd.FunctionSpace(mesh(), "CG", 1, name="pressure")
    z = fd.Function(Z)
    (u, p), (v, q) = fd.split(z), fd.TestFunctions(Z)
    F = ((1 + inner(u, u)) * inner(grad(u), grad(v)) - p * div(v) - q * div(u)) * DX
    return F, z, [fd.DirichletBC(Z.sub(0), Constant((1, -inflow)), 4), fd.DirichletBC(Z.sub(0), 0, (1, 2, 3))]


def results():
    """For each broken model: every rank's message, and the findings of diagnose."""
    models = {mistake.__name__: mistake(model("mixed"), np.random.default_rng(0))[0] for mistake in MISTAKES}
    models |= {"rigid": drop_a_condition(model("vector"), np.random.default_rng(0))[0], "fold": bratu(10),
               "jump": thermostat(0.1), "root": root_of_depth()}
    found = {}
    for name, m in models.items():
        messages = mesh().comm.allgather(failure_of(solver := m.solver()))
        found[name] = len(set(messages)), [finding.message for finding in diagnose(solver)]
    return found
