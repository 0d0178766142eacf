"""The derived operator against forms written out by hand."""

import sys

import firedrake as fd
import numpy as np
import pytest
import ufl
from firedrake import (
    Constant,
    Identity,
    as_matrix,
    as_vector,
    avg,
    conditional,
    curl,
    derivative,
    det,
    diff,
    div,
    dot,
    dS,
    ds,
    dx,
    exp,
    grad,
    inner,
    jump,
    ln,
    max_value,
    min_value,
    nabla_grad,
    outer,
    sinh,
    split,
    sqrt,
    sym,
    tr,
    variable,
)
from helpers import assert_close, dense, values

from firedrake_kacanov import LinearizationError, frozen, linearize

MESH = fd.UnitSquareMesh(2, 2)
DX, DS, DI = dx(degree=3), ds(degree=3), dS(degree=3)
n, e = fd.FacetNormal(MESH), as_vector([0.3, 1.0])
i, j = fd.indices(2)


def state(V, seed=0):
    u = fd.Function(V)
    for field in u.subfunctions:
        field.dat.data[:] = np.random.default_rng(seed).uniform(0.1, 0.6, field.dat.data.shape)
    return u, fd.TestFunction(V), fd.TrialFunction(V)


def t(u):
    return inner(grad(u), grad(u))


def mu(u):
    return 1 / sqrt(1 + t(u))


def eps(u):
    return (grad(u) + grad(u).T) / 2


def check(F, u, expected):
    assert_close(dense(linearize(F, u)), dense(expected), 1e-12)


def stress_by_diff(u):
    gradient = variable(grad(u))
    return diff(sqrt(1 + inner(gradient, gradient)), gradient)


SPELLINGS = {
    "outside": lambda u, v, m: m(u) * inner(grad(u), grad(v)),
    "inside": lambda u, v, m: inner(m(u) * grad(u), grad(v)),
    "on the test": lambda u, v, m: dot(grad(u), m(u) * grad(v)),
    "divisor": lambda u, v, m: dot(grad(v), grad(u)) / (1 / m(u)),
    "indices": lambda u, v, m: u.dx(i) * m(u) * v.dx(i),
    "components": lambda u, v, m: v.dx(0) * m(u) * u.dx(0) + m(u) * grad(u)[1] * grad(v)[1],
    "list": lambda u, v, m: inner(as_vector([m(u) * u.dx(0), u.dx(1) * m(u)]), grad(v)),
    "scaled": lambda u, v, m: m(u) * inner(grad(Constant(4) * u + 300), grad(v / 4)),
}
COEFFICIENTS = {
    "root": mu, "polynomial": lambda u: 1 + t(u), "square": t, "u": lambda u: u, "affine": lambda u: 1 + u,
    "written out": lambda u: 1 + u.dx(0) ** 2 + u.dx(1) * u.dx(1), "cube": lambda u: (1 + u) ** 3,
    "switch": lambda u: conditional(u < 0.3, 3, 1 + u), "capped": lambda u: min_value(max_value(t(u), 0.1), 0.5),
}


@pytest.mark.parametrize("spelling, coefficient", [
    *((spelling, name) for spelling in SPELLINGS for name in ("polynomial", "u")),
    *(("inside", name) for name in COEFFICIENTS),
])
def test_a_scalar_coefficient_is_frozen_however_it_is_spelled(spelling, coefficient):
    u, v, w = state(fd.FunctionSpace(MESH, "CG", 2))
    law = COEFFICIENTS[coefficient]
    check(SPELLINGS[spelling](u, v, law) * DX, u, law(u) * inner(grad(w), grad(v)) * DX)


def tensor(u):
    return (1 + u) * Identity(2) + outer(grad(u), grad(u))


def tensor_by_components(u):
    return as_matrix([[1 + u.dx(a) * u.dx(b) for b in range(2)] for a in range(2)])


SCALAR_ROWS = {
    "energy": (lambda u, v: derivative(sqrt(1 + t(u)) * DX, u), lambda u, v, w: mu(u) * dot(grad(w), grad(v)) * DX),
    "quartic energy": (lambda u, v: derivative(t(u) ** 2 / 4 * DX, u),
                       lambda u, v, w: t(u) * dot(grad(w), grad(v)) * DX),
    "energy with abs": (lambda u, v: derivative(abs(u.dx(0)) ** 2.5 / 2.5 * DX, u),
                        lambda u, v, w: abs(u.dx(0)) ** 0.5 * w.dx(0) * v.dx(0) * DX),
    "diff": (lambda u, v: dot(stress_by_diff(u), grad(v)) * DX, lambda u, v, w: mu(u) * dot(grad(w), grad(v)) * DX),
    "tensor": (lambda u, v: dot(tensor(u) * grad(u), grad(v)) * DX,
               lambda u, v, w: dot(tensor(u) * grad(w), grad(v)) * DX),
    "tensor by components": (lambda u, v: dot(dot(tensor_by_components(u), grad(u)), grad(v)) * DX,
                             lambda u, v, w: dot(dot(tensor_by_components(u), grad(w)), grad(v)) * DX),
    "multiplied out": (lambda u, v: sum(u.dx(a) * u.dx(b) * u.dx(b) * v.dx(a) for a in (0, 1) for b in (0, 1)) * DX,
                       lambda u, v, w: t(u) * dot(grad(w), grad(v)) * DX),
    "gradient of a square": (lambda u, v: dot(grad(u**2), grad(v)) * DX,
                             lambda u, v, w: 2 * u * dot(grad(w), grad(v)) * DX),
    "gravity": (lambda u, v: (1 + u) * dot(grad(u) + e, grad(v)) * DX,
                lambda u, v, w: (1 + u) * dot(grad(w), grad(v)) * DX),
    "Burgers": (lambda u, v: u * u.dx(0) * v * DX, lambda u, v, w: u * w.dx(0) * v * DX),
    "reaction": (lambda u, v: (1 + t(u)) * u * v * DX + abs(u) * u * v * ds(1, degree=3),
                 lambda u, v, w: (1 + t(u)) * w * v * DX + abs(u) * w * v * ds(1, degree=3)),
    "cube": (lambda u, v: (u**3 + u * u * u + (1 + u) * u) * v * DX, lambda u, v, w: (2 * u**2 + 1 + u) * w * v * DX),
    "inside a conditional": (
        lambda u, v: conditional(u > 0.3, mu(u) * dot(grad(u), grad(v)), max_value(exp(u) * u, 0.3) * v) * DX,
        lambda u, v, w: conditional(u > 0.3, mu(u) * dot(grad(w), grad(v)),
                                    conditional(exp(u) * u > 0.3, exp(u), 0) * w * v) * DX),
    "no linear factor": (lambda u, v: (sinh(u) + 2 * u - 1) * v * DX, lambda u, v, w: (fd.cosh(u) + 2) * w * v * DX),
    "plate": (lambda u, v: (1 + div(grad(u)) ** 2) * div(grad(u)) * div(grad(v)) * DX,
              lambda u, v, w: (1 + div(grad(u)) ** 2) * div(grad(w)) * div(grad(v)) * DX),
    "marked": (lambda u, v: (frozen(u.dx(i)) * frozen(e)[i] * u + frozen(sinh(u))) * v * DX,
               lambda u, v, w: dot(grad(u), e) * w * v * DX),
    "marked under a gradient": (lambda u, v: dot(grad(frozen(u) * u), grad(v)) * DX,
                                lambda u, v, w: dot(grad(u * w), grad(v)) * DX),
}


@pytest.mark.parametrize("row", SCALAR_ROWS)
def test_scalar_terms(row):
    u, v, w = state(fd.FunctionSpace(MESH, "CG", 2))
    residual, operator = SCALAR_ROWS[row]
    check(residual(u, v), u, operator(u, v, w))


def viscosity(u):
    return 1 + inner(eps(u), eps(u))


VECTOR_ROWS = {
    "convection": (lambda u, v: dot(dot(u, nabla_grad(u)), v), lambda u, v, w: dot(grad(w) * u, v)),
    "convection by indices": (lambda u, v: u[j] * v[i] * u[i].dx(j), lambda u, v, w: dot(grad(w) * u, v)),
    "conservative convection": (lambda u, v: inner(outer(u, u), grad(v)), lambda u, v, w: inner(outer(w, u), grad(v))),
    "drag": (lambda u, v: sqrt(dot(u, u)) * dot(u, v), lambda u, v, w: sqrt(dot(u, u)) * dot(w, v)),
    "cubic drag": (lambda u, v: dot(u, v) * dot(u, u), lambda u, v, w: dot(u, u) * dot(w, v)),
    "strain": (lambda u, v: viscosity(u) * (u[i].dx(j) + u[j].dx(i)) / 2 * v[i].dx(j),
               lambda u, v, w: viscosity(u) * inner(sym(grad(w)), sym(grad(v)))),
}


@pytest.mark.parametrize("row", VECTOR_ROWS)
def test_vector_terms(row):
    u, v, w = state(fd.VectorFunctionSpace(MESH, "CG", 1))
    residual, operator = VECTOR_ROWS[row]
    check(residual(u, v) * DX, u, operator(u, v, w) * DX)


@pytest.mark.parametrize("energy", [
    lambda F: tr(F.T * F) / 2 - ln(det(F)) + ln(det(F)) ** 2,
    lambda F: inner(F.T * F - Identity(2), F.T * F - Identity(2)),
], ids=["neo-Hookean", "St Venant-Kirchhoff"])
def test_a_hyperelastic_stress_keeps_its_derivative(energy):
    u, v, _ = state(fd.VectorFunctionSpace(MESH, "CG", 1))
    u.assign(0.2 * u)
    deformation = variable(Identity(2) + grad(u))
    for F in derivative(energy(deformation) * DX, u), inner(diff(energy(deformation), deformation), grad(v)) * DX:
        check(F, u, derivative(F, u))


def test_stokes_with_a_viscosity_that_depends_on_pressure():
    z, y, dz = state(fd.VectorFunctionSpace(MESH, "CG", 2) * fd.FunctionSpace(MESH, "CG", 1))
    (u, p), (v, q) = split(z), split(y)

    def stokes(w, r):
        return (inner(2 * (1 + p) * viscosity(u) * eps(w) - r * Identity(2), eps(v)) - q * div(w)) * DX

    check(stokes(u, p), z, stokes(*split(dz)))


def test_a_field_that_occurs_only_in_products_keeps_its_column():
    z, y, _ = state(fd.FunctionSpace(MESH, "CG", 1) * fd.FunctionSpace(MESH, "CG", 1))
    (u, p), (v, q) = split(z), split(y)
    F = (dot(grad(u), grad(v)) + p * u * v + (u * u - 1) * q) * DX
    check(F, z, derivative(F, z))


def test_curl():
    u, v, w = state(fd.FunctionSpace(fd.UnitCubeMesh(1, 1, 1), "N1curl", 1))
    nu = 1 + dot(curl(u), curl(u))
    check(nu * dot(curl(u), curl(v)) * DX, u, nu * dot(curl(w), curl(v)) * DX)


@pytest.mark.parametrize("coefficient", ["root", "polynomial", "u", "affine"])
def test_interior_penalty_and_nitsche_terms(coefficient):
    u, v, w = state(fd.FunctionSpace(MESH, "DG", 1))
    k = COEFFICIENTS[coefficient](u)

    def form(w, g):
        return (k * dot(grad(w), grad(v)) * DX
                + (avg(k) * (9 * dot(jump(w, n), jump(v, n)) + jump(w) * jump(v))
                   - dot(avg(k * grad(w)), jump(v, n)) - dot(avg(k * grad(v)), jump(w, n))) * DI
                + k * (9 * (w - g) * v - dot(grad(w), n) * v - dot(grad(v), n) * (w - g)) * DS)

    check(form(u, Constant(2)), u, form(w, 0))


def marked_mesh():
    mesh = fd.UnitSquareMesh(2, 2)
    x, _ = fd.SpatialCoordinate(mesh)
    left = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(conditional(x < 0.5, 1, 0))
    return fd.RelabeledMesh(mesh, [left], [7])


def warped_quadrilaterals():
    mesh = fd.UnitSquareMesh(2, 2, quadrilateral=True)
    mesh.coordinates.dat.data[:, 0] *= 1 + mesh.coordinates.dat.data_ro[:, 1]
    return mesh


@pytest.mark.parametrize("make_mesh, measure, parameters", [
    pytest.param(lambda: MESH, dx, None, id="estimated"),
    pytest.param(lambda: MESH, dx(degree=1), None, id="set on the load"),
    pytest.param(lambda: MESH, dx, {"quadrature_degree": 2}, id="set for the compiler"),
    pytest.param(lambda: MESH, dx, {"max_quadrature_degree": 3}, id="capped"),
    pytest.param(marked_mesh, dx(7), None, id="subdomain"),
    pytest.param(warped_quadrilaterals, dx, None, id="non-affine"),
    pytest.param(lambda: fd.ExtrudedMesh(fd.UnitIntervalMesh(2), 2), dx, None, id="extruded"),
])
@pytest.mark.parametrize("mixed", [False, True])
def test_operator_uses_the_quadrature_of_the_residual(make_mesh, measure, parameters, mixed):
    mesh = make_mesh()
    V = fd.FunctionSpace(mesh, "CG", 2)
    z, y, _ = state(V * V if mixed else V)
    (u, *rest), (v, *tests) = (split(z), split(y)) if mixed else ([z], [y])
    # A load that vanishes but raises the estimated degree, in the first equation only.
    F = abs(u - 0.3) * dot(grad(u), grad(v)) * dx + Constant(0) * fd.SpatialCoordinate(mesh)[0] ** 7 * v * measure
    F += sum(abs(p - 0.3) * p * q * dx for p, q in zip(rest, tests, strict=True))
    residual = values(fd.assemble(F, form_compiler_parameters=parameters))
    assert_close(dense(linearize(F, z, parameters), form_compiler_parameters=parameters) @ values(z), residual, 1e-13)


def generated_law(rng, u, depth=3):
    if depth == 0:
        return [t(u), u * u, u, Constant(rng.uniform(0.5, 2))][rng.integers(4)]
    a, b = generated_law(rng, u, depth - 1), generated_law(rng, u, rng.integers(depth))
    return [a + b, a * b, a / (1 + b * b), sqrt(1 + a * a), exp(-a * a), a**2, max_value(a, b),
            conditional(a > 0.3, b, 1 + a)][rng.integers(8)]


@pytest.mark.parametrize("seed", range(12))
def test_generated_laws_and_spellings(seed):
    rng = np.random.default_rng(seed)
    u, v, w = state(fd.FunctionSpace(MESH, "CG", 1), seed)
    law, load = 1 + generated_law(rng, u), fd.assemble(Constant(rng.normal()) * v * dx)
    F = SPELLINGS[rng.choice(list(SPELLINGS))](u, v, lambda u: law) * DX - load
    A = dense(linearize(F, u))
    assert_close(A @ values(u) - values(load), values(fd.assemble(F)), 1e-12)
    assert_close(A, A.T, 1e-13)
    assert_close(A, dense(law * dot(grad(w), grad(v)) * DX), 1e-12)


@pytest.mark.parametrize("seed", range(4))
def test_a_linear_residual_gives_its_derivative(seed):
    rng = np.random.default_rng(seed)
    u, v, _ = state(fd.FunctionSpace(MESH, "CG", 1), seed)
    law = 1 + generated_law(rng, u.copy(deepcopy=True))
    F = (SPELLINGS[rng.choice(list(SPELLINGS))](u, v, lambda u: law) + law * (dot(e, grad(u)) - 1) * v) * DX
    check(F, u, derivative(F, u))


def test_frozen_changes_neither_the_value_nor_the_derivative():
    u, v, _ = state(fd.FunctionSpace(MESH, "CG", 1))
    plain, marked = (derivative(mark(exp(u)) * t(u) * DX, u) + mark(sinh(u)) * v * DX for mark in (lambda x: x, frozen))
    assert_close(values(fd.assemble(marked)), values(fd.assemble(plain)), 1e-14)
    assert_close(dense(derivative(marked, u)), dense(derivative(plain, u)), 1e-14)


def test_work_grows_with_the_dag_and_not_with_the_tree():
    def calls(depth):
        u, v, _ = state(fd.FunctionSpace(MESH, "CG", 1))
        law = 1 + t(u)
        for _ in range(depth):
            law = sqrt(law * law + law)
        F, count = law * dot(grad(u), grad(v)) * DX, [0]
        sys.setprofile(lambda *_: count.__setitem__(0, count[0] + 1))
        try:
            linearize(F, u)
        finally:
            sys.setprofile(None)
        return count[0]

    assert calls(80) < 2.3 * calls(40)


def test_what_cannot_be_derived_is_refused_by_name():
    V = fd.FunctionSpace(MESH, "CG", 1)
    u, v, w = state(V)
    for F, name in [
        (fd.interpolate(u * u, V) * dot(grad(u), grad(v)) * dx, "Interpolate"),
        (fd.Tensor(u * u * v * dx), "Slate"),
        (ufl.Action(fd.assemble(w * v * dx), u) + u * u * v * dx, "Action"),
        (frozen(u) * v * dx + Constant(0) * conditional(u > 0, 1, 0) * v * dx, "no term"),
    ]:
        with pytest.raises(LinearizationError, match=f"{name}.*snes_kacanov_operator"):
            linearize(F, u)
    with pytest.raises(ValueError, match="does not depend on u"):
        linearize(v * dx, u)
    with pytest.raises(ValueError, match="one test function"):
        linearize(w * v * dx, u)
