"""Equations of Hamilton-Jacobi and Monge-Ampère type."""

from typing import Any

import firedrake as fd
from firedrake import Constant, div, dot, ds, dx, exp, grad, inner, sqrt

from benchmarks.problems.draws import Random, draw
from benchmarks.problems.problem import Problem, posed
from benchmarks.problems.spaces import DX_3, lagrange, rectangle, scalars
from benchmarks.problems.units import ZERO, Model, Study, study


def distance() -> Study:
    """The eikonal equation with a little viscosity. Its root has nothing to freeze, and no derivative at zero."""
    return study(lagrange(fd.UnitSquareMesh(32, 32), 1),
                 lambda u, v: (0.005 * inner(grad(u), grad(v)) + (sqrt(dot(grad(u), grad(u))) - 1) * v) * dx,
                 [(0, ZERO, "on_boundary")], [ZERO], lambda u: u * dx)


def crowd(rng: Random) -> Model:
    """A stationary mean-field game: the cost u of agents who enter everywhere, and their density m."""
    t, noise, aversion, mesh = Constant(1), draw(rng, -1.3, -0.3), draw(rng, -0.5, 1.3), rectangle(24)

    def residual(u: Any, m: Any, v: Any, q: Any) -> Any:
        return (noise * inner(grad(u), grad(v)) + (inner(grad(u), grad(u)) / 2 - t * (1 + aversion * m * m)) * v
                + inner(noise * grad(m) + m * grad(u), grad(q)) - t * q) * DX_3

    return Model(scalars(mesh, 2), residual, [(0, 0 * t, 1), (1, 0 * t, 1)], [0 * t] * 2, t)


def monge_ampere(cells: int = 40) -> Problem:
    mesh = fd.UnitSquareMesh(cells, cells, quadrilateral=True)
    V = fd.FunctionSpace(mesh, "CG", 2)
    W = V * fd.TensorFunctionSpace(mesh, "CG", 2)
    w, (x, y), n = fd.Function(W), fd.SpatialCoordinate(mesh), fd.FacetNormal(mesh)
    (u, H), (v, tau) = fd.split(w), fd.TestFunctions(W)
    f = fd.Function(V).interpolate(exp(-fd.cos(x) ** 2 - fd.cos(y) ** 2))
    f /= fd.assemble(f * dx)
    F = (inner(H, tau) + dot(div(tau), grad(u)) - (fd.det(fd.Identity(2) + H) - f) * v) * dx
    F -= (tau[0, 1] * n[1] * u.dx(0) + tau[1, 0] * n[0] * u.dx(1)) * ds
    constants = fd.VectorSpaceBasis(constant=True, comm=mesh.comm)
    return posed(F, w, [], nullspace=fd.MixedVectorSpaceBasis(W, [constants, W.sub(1)]))


MONGE_AMPERE_OPTIONS = {
    "snes_max_it": 8, "ksp_type": "gmres", "ksp_max_it": 20, "pc_type": "fieldsplit", "pc_fieldsplit_type": "schur",
    "pc_fieldsplit_0_fields": "1", "pc_fieldsplit_1_fields": "0", "pc_fieldsplit_schur_precondition": "selfp",
    "fieldsplit_0": {"ksp_type": "preonly", "pc_type": "ilu"},
    "fieldsplit_1": {"ksp_type": "preonly", "pc_type": "gamg", "mg_levels_pc_type": "sor"},
}
