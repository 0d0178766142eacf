"""Counts and rates of random small problems, against a dense QZ of matrices that Firedrake assembles."""

from dataclasses import replace
from itertools import product

import firedrake as fd
import numpy as np
import pytest
import scipy.linalg
from firedrake import Constant, div, dot, ds, dx, grad, inner

from firedrake_kacanov import stability
from firedrake_kacanov.modes import search

pytest.importorskip("slepc4py")
COUNT = 4
SOLVERS = {
    "default": {},
    "LU": {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"},
    "Jp": {},
    "preonly ILU": {"ksp_type": "preonly", "pc_type": "ilu", "pc_factor_levels": 2},
    "loose GMRES": {"ksp_type": "gmres", "ksp_gmres_restart": 200, "pc_type": "ilu", "ksp_rtol": 1e-3},
    "matrix-free": {"mat_type": "matfree", "ksp_type": "gmres", "pc_type": "python",
                    "pc_python_type": "firedrake.AssembledPC", "assembled_pc_type": "lu"},
}


def square(cells=6):
    return fd.UnitSquareMesh(cells, cells, quadrilateral=True)


def reactions(random, space, drift):
    """Diffusion, drift and reactions between the components, at a state that is not uniform."""
    z, v = fd.Function(space), fd.TestFunction(space)
    for part in z.subfunctions:
        part.dat.data[...] = random.uniform(-1, 1, part.dat.data.shape)
    size = 10 ** random.uniform(1, 2.3)
    source = Constant(size * random.normal(size=2 * z.ufl_shape)) * z if z.ufl_shape else Constant(size) * z
    wind = Constant(drift * random.normal(size=space.mesh().geometric_dimension))
    return z, (inner(grad(z), grad(v)) + inner(dot(grad(z), wind) + inner(z, z) * z - source, v)) * dx(degree=4)


def scalar(random):
    return reactions(random, fd.FunctionSpace(square(), "CG", 1), random.choice([0, 5]))


def vector(random):
    return reactions(random, fd.VectorFunctionSpace(fd.UnitIntervalMesh(15), "CG", 2, dim=2), 5)


def mixed(random):
    V = fd.FunctionSpace(fd.UnitIntervalMesh(20), "CG", 1)
    return reactions(random, V * V * V, 5)


def conditions(kind, z):
    spaces = list(z.function_space()) if len(z.function_space()) > 1 else [z.function_space()]
    if kind == "equation":
        v = fd.TestFunction(z.function_space())
        parts = zip(*(fd.split(item) if len(spaces) > 1 else [item] for item in (z, v)), spaces, strict=True)
        return [fd.EquationBC(inner(u + 0.1 * u.dx(0), test) * ds(1) == 0, z, 1, V=space) for u, test, space in parts]
    return [fd.DirichletBC(space, 0, "on_boundary") for space in spaces] if kind != "natural" else []


def qz(problem, mass):
    """The finite rates, from the greatest real part down."""
    for bc in problem.dirichlet_bcs():
        bc.apply(problem.u)
    J = fd.assemble(problem.J, bcs=[bc.extract_form("J") for bc in problem.bcs], mat_type="aij").petscmat[:, :]
    M, held = fd.assemble(mass, mat_type="aij").petscmat[:, :], fd.Function(mass.arguments()[0].function_space())
    held.assign(1)
    for bc in problem.bcs:
        bc.extract_form("F").zero(held)
    with held.dat.vec_ro as rows:
        alpha, beta = scipy.linalg.eigvals(-J, M * rows.array_r[:, None], homogeneous_eigvals=True)
    # QZ turns some of a constraint's infinite rates into huge ones, and its null vector into 0 / 0.
    is_finite = (np.abs(alpha) < 1e6 * np.abs(beta)) & (np.abs(beta) > 1e-10)
    rates = alpha[is_finite] / beta[is_finite]
    return rates[np.argsort(-rates.real)]


def assert_agrees(found, rates):
    size = np.abs(rates[:len(found.rates)]).max()
    assert found.unstable == (rates.real > 1e-9 * size).sum() and len(found.rates) >= COUNT
    assert found.rates.real == pytest.approx(rates.real[:len(found.rates)], abs=1e-6 * size)
    assert all(np.abs(rates - rate).min() < 1e-6 * size for rate in found.rates)


@pytest.fixture(params=["dense", "sparse"])
def method(request, monkeypatch):
    if request.param == "sparse":
        monkeypatch.setattr(search, "SEARCH", replace(search.SEARCH, dense=(0, 0)))


@pytest.mark.parametrize("seed, case", list(enumerate(product(
    [scalar, vector, mixed], ["dirichlet", "restricted", "equation", "natural"], range(3)))))
def test_reactions(method, seed, case):
    (build, kind, _), random = case, np.random.default_rng(seed)
    z, F = build(random)
    w, v, x = fd.TrialFunction(z.function_space()), F.arguments()[0], fd.SpatialCoordinate(z.function_space().mesh())
    bcs, solver = conditions(kind, z), list(SOLVERS)[seed % len(SOLVERS)]
    if solver == "matrix-free" and kind == "equation":
        solver = "LU"
    # The derived mass, one that varies, and one that is zero in a part of the domain.
    variation, edge = [(0, -1), (9, -1), (1, 0.3)][choice := random.integers(3)]
    weight = fd.conditional(x[0] > Constant(edge), 1 + Constant(variation) * (x[0] + inner(z, z)), 0)
    mass = weight * inner(w, v) * dx(degree=4)
    Jp = (inner(grad(w), grad(v)) + inner(w, v)) * dx if solver == "Jp" else None
    problem = fd.NonlinearVariationalProblem(F, z, bcs, Jp=Jp, restrict=kind == "restricted")
    found = stability(problem, COUNT, solver_parameters=SOLVERS[solver],
                      appctx={"kacanov_mass": mass} if choice else {})
    assert_agrees(found, qz(fd.NonlinearVariationalProblem(F, z, bcs), mass))


@pytest.mark.parametrize("names", [[], ["nullspace"], ["nullspace", "transpose_nullspace"]])
def test_a_conserved_total_with_its_null_spaces(method, names):
    u = fd.Function(fd.FunctionSpace(square(), "CG", 1))
    v = fd.TestFunction(u.function_space())
    problem = fd.NonlinearVariationalProblem((1 + u * u) * inner(grad(u), grad(v)) * dx, u)
    spaces = {name: fd.VectorSpaceBasis(constant=True, comm=u.comm) for name in names}
    assert_agrees(stability(problem, COUNT, **spaces), qz(problem, fd.TrialFunction(u.function_space()) * v * dx))


@pytest.mark.parametrize("seed, pressure", list(enumerate(["null space", "penalty", "stabilised", "outflow"] * 2)))
def test_flows_whose_pressure_has_no_mass(method, seed, pressure):
    random, mesh = np.random.default_rng(seed), square(6 if pressure == "stabilised" else 4)
    Z = fd.VectorFunctionSpace(mesh, "CG", 1 + (pressure != "stabilised")) * fd.FunctionSpace(mesh, "CG", 1)
    z = fd.Function(Z)
    z.subfunctions[0].dat.data[...] = 20 * random.normal(size=z.subfunctions[0].dat.data.shape)
    (u, p), (v, q), sign = fd.split(z), fd.TestFunctions(Z), Constant(random.choice([-1, 1]))
    own = {"penalty": 1e-3 * p * q, "stabilised": 1e-2 * inner(grad(p), grad(q))}.get(pressure, 0)
    momentum = inner(grad(u), grad(v)) + inner(grad(u) * u - Constant(80) * u, v) - p * div(v)
    F = (momentum + sign * (q * div(u) + own)) * dx(degree=4)
    walls = (1, 3, 4) if pressure == "outflow" else "on_boundary"
    problem = fd.NonlinearVariationalProblem(F, z, fd.DirichletBC(Z.sub(0), 0, walls))
    constants = fd.MixedVectorSpaceBasis(Z, [Z.sub(0), fd.VectorSpaceBasis(constant=True, comm=Z.comm)])
    is_singular = pressure in ("null space", "stabilised")
    found = stability(problem, COUNT, nullspace=constants if is_singular else None)
    if is_singular:
        # QZ needs a regular pencil, so the reference holds the pressure at one node.
        pinned = fd.DirichletBC(Z.sub(1), 0, 1)
        pinned.nodes = pinned.nodes[:1]
        problem = fd.NonlinearVariationalProblem(F, z, [*problem.bcs, pinned])
    assert_agrees(found, qz(problem, inner(fd.TrialFunctions(Z)[0], v) * dx))


@pytest.mark.parametrize("signs", list(product([1, -1], repeat=2)))
@pytest.mark.parametrize("form", ["flux", "moment", "chemical potential"])
def test_mixed_forms_in_either_sign(method, form, signs):
    """The first field evolves, and the second is defined by its derivatives."""
    mesh = square(5) if form == "flux" else fd.UnitIntervalMesh(24)
    elements = [("DQ", 0), ("RTCF", 1)] if form == "flux" else [("CG", 1)] * 2
    Z = fd.MixedFunctionSpace([fd.FunctionSpace(mesh, *element) for element in elements])
    z, first, second, load = fd.Function(Z), *map(Constant, signs), Constant(60)
    (u, m), (v, q), bcs = fd.split(z), fd.TestFunctions(Z), []
    if form == "flux":
        evolution, definition = div(m) * v - load * fd.exp(u) * v, inner(m, q) - u * div(q)
    elif form == "moment":
        evolution, definition = (m - load * u).dx(0) * v.dx(0) + u**3 * v, m * q - u.dx(0) * q.dx(0)
        bcs = conditions("dirichlet", z)
    else:
        evolution, definition = m.dx(0) * v.dx(0), (m - load * (u**3 - u)) * q - u.dx(0) * q.dx(0)
    problem = fd.NonlinearVariationalProblem((first * evolution + second * definition) * dx, z, bcs)
    assert_agrees(found := stability(problem, COUNT), qz(problem, first * fd.TrialFunctions(Z)[0] * v * dx))
    assert 2 <= found.unstable <= 3
