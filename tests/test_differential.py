"""Random operators, measures, rules and elements, against Newton's method and ``assemble``."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import Constant, avg, dot, grad, inner, jump
from helpers import KACANOV, NEWTON, solved

# Each is smooth or Lipschitz, and bounded by about one on the solutions here.
FUNCTIONS = [
    fd.sin, fd.cos, fd.tanh, fd.atan, fd.erf, lambda a: fd.exp(-a * a), lambda a: fd.ln(1 + a * a) / 3,
    lambda a: a / fd.sqrt(1 + a * a), lambda a: 1 / fd.cosh(a), lambda a: abs(a + 0.1) / (1 + abs(a + 0.1)),
    lambda a: fd.min_value(fd.max_value(a, -0.5), 0.5), lambda a: fd.conditional(a > 0, a / (1 + a * a), fd.sin(a)),
    lambda a: (1 + a * a) ** -0.3, lambda a: fd.atan2(a, 2 + a * a),
]
MESHES = [
    lambda: fd.UnitSquareMesh(4, 3), lambda: fd.UnitSquareMesh(3, 3, quadrilateral=True),
    lambda: fd.UnitIntervalMesh(9), lambda: fd.UnitCubeMesh(2, 2, 2),
]


def space(mesh, kind):
    if kind in ("edge", "face") and mesh.topological_dimension == 1:
        kind = "vector"
    families = ("N1curl", "RT") if mesh.ufl_cell().is_simplex else ("RTCE", "RTCF")
    return {
        "linear": lambda: fd.FunctionSpace(mesh, "CG", 1),
        "quadratic": lambda: fd.FunctionSpace(mesh, "CG", 2),
        "broken": lambda: fd.FunctionSpace(mesh, "DG", 1),
        "vector": lambda: fd.VectorFunctionSpace(mesh, "CG", 1),
        "edge": lambda: fd.FunctionSpace(mesh, families[0], 1),
        "face": lambda: fd.FunctionSpace(mesh, families[1], 1),
        "mixed": lambda: fd.FunctionSpace(mesh, "CG", 1) * fd.FunctionSpace(mesh, "DG", 0),
    }[kind]()


def random_problem(seed):
    """A strongly monotone linear part, and nonlinear terms too small to give it a second solution."""
    rng = np.random.default_rng(seed)

    def pick(items):
        return items[rng.integers(len(items))]

    mesh = MESHES[seed % len(MESHES)]()
    x = fd.SpatialCoordinate(mesh)
    marker = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(fd.conditional(x[0] < 0.5, 1, 0))
    mesh = fd.RelabeledMesh(mesh, [marker], [7])
    x, kind = fd.SpatialCoordinate(mesh), ["linear", "edge", "quadratic", "mixed", "broken", "face", "vector"][seed % 7]
    V = space(mesh, kind)
    u, v = fd.Function(V), fd.TestFunction(V)
    size = int(np.prod(u.ufl_shape))
    weights = Constant(rng.uniform(0.5, 1, u.ufl_shape)) / size

    def coefficient(depth=2):
        if depth == 0:
            return pick([inner(weights, u), inner(u, u), inner(grad(u), grad(u)) / 20, x[0] * inner(weights, u)])
        return pick(FUNCTIONS)(coefficient(depth - 1))

    def rule():
        return pick([{"degree": 2}, {"degree": 3}, {"degree": 5}, {"degree": 3, "scheme": "canonical"}])

    F = (inner(grad(u), grad(v)) + 4 * inner(u, v)) * fd.dx
    F -= 6 * fd.sin(5 * x[0]) * fd.exp(x[0]) * size * inner(weights, v) * pick([fd.dx, fd.dx(7), fd.dx(**rule())])
    F += 0.3 * coefficient() * inner(grad(u), grad(v)) * pick([fd.dx(**rule()), fd.dx(7, **rule())])
    F += pick([
        lambda: 0.5 * coefficient() * inner(u, v) * fd.dx(**rule()),
        lambda: inner(u, u) * inner(u, v) * fd.dx(7),
        lambda: 0.3 * coefficient(1) * inner(weights, v) * fd.ds(2, **rule()),
        lambda: 0.3 * coefficient(1) * inner(u.dx(0), v) * fd.dx(**rule()),
    ])()
    if kind in ("broken", "mixed", "edge"):
        F += (2 + avg(coefficient(1))) * (dot if u.ufl_shape else inner)(jump(u), jump(v)) * fd.dS(degree=3)
    fixed = V.sub(0) if kind == "mixed" else V
    bcs = [] if kind == "broken" or rng.random() < 0.3 else [fd.DirichletBC(fixed, 0, 1)]
    return F, u, bcs


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.weekly
@pytest.mark.parallel([1, 2])
def test_we_agree_with_newton_and_report_the_norm_of_the_users_residual(seed):
    F, u, bcs = random_problem(seed)
    solved(F, u, bcs, NEWTON)
    newton = u.copy(deepcopy=True)
    solver = solved(F, u.assign(0), bcs, KACANOV)
    with fd.assemble(F, bcs=bcs).dat.vec_ro as residual, u.dat.vec_ro as ours, newton.dat.vec_ro as theirs:
        assert theirs.norm() > 0 and (ours - theirs).norm() <= 1e-6 * theirs.norm()
        assert solver.snes.norm == pytest.approx(residual.norm(), rel=1e-12, abs=0)
