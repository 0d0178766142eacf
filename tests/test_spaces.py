"""A failing and a bounded solve in each kind of space."""

import re

import firedrake as fd
import numpy as np
import pytest
from firedrake import dot, dx, grad, inner
from helpers import ASSEMBLED, KACANOV, make_solver, values

from benchmarks.problems.problem import between

SQUARE = fd.UnitSquareMesh(3, 3)
PRISMS = fd.ExtrudedMesh(fd.UnitIntervalMesh(3), 3)
DX = dx(degree=2)


def one_field(mesh, family, derivative=None, degree=1, **arguments):
    u = fd.Function(fd.FunctionSpace(mesh, family, degree, **arguments))
    v = fd.TestFunction(u.function_space())
    F = ((1 + inner(u, u)) * inner(u, v) - load(mesh) * (v[0] if v.ufl_shape else v)) * DX
    return F + inner(derivative(u), derivative(v)) * DX if derivative else F, u


def load(mesh):
    x = fd.SpatialCoordinate(mesh)
    return 3 * x[0] + x[1]


def real():
    z = fd.Function(fd.FunctionSpace(SQUARE, "CG", 1) * fd.FunctionSpace(SQUARE, "R", 0))
    (u, r), (v, s) = fd.split(z), fd.TestFunctions(z.function_space())
    return (inner(grad(u), grad(v)) + (u**3 + u + r - load(SQUARE)) * v + (r - u + 9) * s) * DX, z


def hybridised(mesh, facets):
    z = fd.Function(fd.FunctionSpace(mesh, "DG", 1) * fd.FunctionSpace(mesh, "HDiv Trace", 1))
    (u, trace), (v, q), n = fd.split(z), fd.TestFunctions(z.function_space()), fd.FacetNormal(mesh)
    jump = 50 * (u - trace) * (v - q) - dot(grad(u), n) * (v - q) - dot(grad(v), n) * (u - trace)
    F = (inner(grad(u), grad(v)) + (u**3 + u - load(mesh)) * v) * DX
    return F + sum((jump("+") + jump("-") if "interior" in d.integral_type() else jump) * d for d in facets), z


def mixed():
    z = fd.Function(fd.VectorFunctionSpace(SQUARE, "CG", 2) * fd.FunctionSpace(SQUARE, "DG", 0))
    (u, p), (v, q) = fd.split(z), fd.TestFunctions(z.function_space())
    return (inner(grad(u), grad(v)) + inner(u, v) + (p - load(SQUARE)) * v[0] + (p**3 + p - u[0]) * q) * DX, z


SPACES = {
    "Real": real,
    "trace": lambda: hybridised(SQUARE, (fd.ds, fd.dS)),
    "extruded trace": lambda: hybridised(PRISMS, (fd.ds_v, fd.ds_t, fd.ds_b, fd.dS_v, fd.dS_h)),
    "DG": lambda: one_field(SQUARE, "DG"),
    "H(div)": lambda: one_field(SQUARE, "RT", fd.div),
    "H(curl)": lambda: one_field(SQUARE, "N1curl", fd.curl),
    "quadrature": lambda: one_field(SQUARE, "Quadrature", degree=2, quad_scheme="default"),
    "mixed": mixed,
    "extruded": lambda: one_field(PRISMS, "CG", grad),
}
NAMES = [pytest.param(name, marks=[pytest.mark.weekly] * (name == "extruded trace")) for name in SPACES]


@pytest.mark.parametrize("name", NAMES)
def test_a_solve_without_a_solution_tries_everything_and_says_where(name):
    F, u = SPACES[name]()

    def spoil(x, residual):
        residual.array[:] = 1 + np.abs(residual.array_r)

    with pytest.raises(fd.ConvergenceError, match=r"(?s)and largest in .*Tried:.*homotopy") as error:
        make_solver(F, u, None, KACANOV, post_function_callback=spoil).solve()
    assert "near (" in str(error.value) or name == "Real"


@pytest.mark.parametrize("name", NAMES)
def test_each_field_and_place_is_named(name):
    F, u = SPACES[name]()
    places, entry = set(), 0

    def spoil(x, residual):
        residual.array[entry] = 1e9

    solver = make_solver(F, u, None, KACANOV | {"snes_max_it": 0}, post_function_callback=spoil)
    for number, field in enumerate(u.subfunctions):
        space = field.function_space()
        for node in np.repeat(range(len(field.dat.data_ro)), space.block_size):
            with pytest.raises(fd.ConvergenceError) as error:
                solver.solve()
            entry += 1
            named, place = re.search(r"t in (?:field (\d))?.*?(?:, near \((.*)\))?\.\n", str(error.value)).groups()
            assert int(named or 0) == number
            if space.ufl_element().family() != "Real":
                places.add(point := tuple(map(float, place.split(","))))
                # Every node belongs to a cell or one of its parts, whose centres lie on this grid.
                assert np.abs(18 * np.array(point) - np.round(18 * np.array(point))).max() < 1e-2
            if space.ufl_element().family() in ("Lagrange", "Q"):
                nodes = fd.Function(fd.VectorFunctionSpace(space.mesh(), "CG", 2 if name == "mixed" else 1))
                nodes.interpolate(fd.SpatialCoordinate(space.mesh()))
                assert point == pytest.approx(nodes.dat.data_ro[node], abs=1e-3)
    assert len(places) >= 16


@pytest.mark.parametrize("name", NAMES)
def test_bounds(name):
    F, u = SPACES[name]()
    make_solver(F, u, None, KACANOV).solve()
    lower, upper = between(u)
    upper.subfunctions[0].dat.data[...] = np.median(u.subfunctions[0].dat.data_ro)
    # AssembledPC reads the operator's form, and with it the penalty on the held unknowns.
    for linear in [{}] if name == "Real" else [{}, ASSEMBLED]:
        make_solver(F, u.assign(0), None, KACANOV | linear).solve(bounds=(lower, upper))
        f, touches = values(fd.assemble(F)), values(u) == values(upper)
        assert (values(u) <= values(upper)).all() and touches.any()
        assert f[touches].max() < 1e-7 and np.abs(f[~touches]).max() < 1e-7
