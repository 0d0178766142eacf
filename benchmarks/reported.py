"""Small problems of kinds that users report trouble with. Each default is the case whose value the tests know."""

from typing import Any

import firedrake as fd
import numpy as np
from firedrake import Constant, conditional, div, dot, ds, dx, exp, grad, inner, sqrt, sym

from benchmarks.problems import Problem
from firedrake_kacanov import linearize


def posed(F: Any, u: fd.Function, bcs: list, **solver_arguments: Any) -> Problem:
    return Problem(F, u, bcs, linearize(F, u), solver_arguments)


def on_interval(cells: int, length: float = 1.0, grading: float = 0.0) -> tuple[fd.Function, Any, Any]:
    """The unknown, the test function and x. With ``grading`` g the nodes move to expm1(g x) / expm1(g)."""
    mesh = fd.IntervalMesh(cells, length)
    if grading:
        mesh.coordinates.dat.data[:] = np.expm1(grading * mesh.coordinates.dat.data_ro) / np.expm1(grading)
    V = fd.FunctionSpace(mesh, "CG", 1)
    return fd.Function(V), fd.TestFunction(V), fd.SpatialCoordinate(mesh)[0]


def ends(V: Any, left: float, right: float) -> list:
    return [fd.DirichletBC(V, Constant(left), 1), fd.DirichletBC(V, Constant(right), 2)]


def van_genuchten(h: Any, alpha: float, n: float) -> tuple[Any, Any]:
    """A soil's saturation and relative conductivity at the head h."""
    m = Constant(1 - 1 / n)
    S = (1 + abs(Constant(alpha) * h) ** Constant(n)) ** -m
    return conditional(h < 0, S, 1), conditional(h < 0, sqrt(S) * (1 - (1 - S ** (1 / m)) ** m) ** 2, 1)


def contrast(cells: int = 20, stiff: float = 1e10) -> Problem:
    u, v, x = on_interval(cells)
    k = conditional(x < 0.5, Constant(stiff), 1 + u.dx(0) ** 2)
    return posed((k * u.dx(0) * v.dx(0) - 20 * v) * dx(degree=1), u, ends(u.function_space(), 1, 0))


def charged_wall(cells: int = 400, potential: float = 100, grading: float = 52) -> Problem:
    u, v, _ = on_interval(cells, grading=grading)
    return posed((u.dx(0) * v.dx(0) + (exp(u) - exp(-u)) * v) * dx, u, ends(u.function_space(), potential, 0))


def ions(cells: int = 200, potential: float = 30, grading: float = 18) -> Problem:
    V = on_interval(cells, grading=grading)[0].function_space()
    z = fd.Function(V * V * V)
    (phi, plus, minus), (v, p, m) = fd.split(z), fd.TestFunctions(z.function_space())
    F = (phi.dx(0) * v.dx(0) - (plus - minus) * v + (plus - exp(-phi)) * p + (minus - exp(phi)) * m) * dx
    return posed(F, z, ends(z.function_space().sub(0), potential, 0))


def sand(cells: int = 4, alpha: float = 14.5, n: float = 2.68, rain: float = 0.01, depth: float = 2) -> Problem:
    h, v, _ = on_interval(cells, depth)
    F = van_genuchten(h, alpha, n)[1] * (h.dx(0) + 1) * v.dx(0) * dx(degree=4) - Constant(rain) * v * ds(2)
    return posed(F, h, [fd.DirichletBC(h.function_space(), 0, 1)])


def wetting_front(cells: int = 100, step: float = 600, dry: float = -1000, wet: float = -75, alpha: float = 0.0335,
                  n: float = 2) -> Problem:
    h, v, _ = on_interval(cells, 100)
    (S, K), (S_old, _) = (van_genuchten(head, alpha, n) for head in (h, h.assign(dry).copy(deepcopy=True)))
    F = (0.266 * (S - S_old) / Constant(step) * v + 0.00922 * K * (h.dx(0) + 1) * v.dx(0)) * dx(degree=4)
    return posed(F, h, ends(h.function_space(), dry, wet))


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


def allen_cahn(cells: int = 128, epsilon: float = 3e-3) -> Problem:
    u, _, x = on_interval(cells, 10)
    energy = (Constant(epsilon) * u.dx(0) ** 2 / 2 + (u * u - 1) ** 2 / 4) * dx
    return posed(fd.derivative(energy, u.interpolate(x / 5 - 1)), u, ends(u.function_space(), -1, 1))


def limited_flux(cells: int = 5, rise: float = 1) -> Problem:
    u, v, _ = on_interval(cells)
    return posed((1.05 - 0.05 * u.dx(0) ** 2) ** 2.5 * u.dx(0) * v.dx(0) * dx, u, ends(u.function_space(), 0, rise))


def melting(cells: int = 400, width: float = 5e-4, stefan: float = 0.045, step: float = 0.1) -> Problem:
    T, v, _ = on_interval(cells)

    def enthalpy(T: Any) -> Any:
        return T + (1 + fd.tanh(T / Constant(width))) / Constant(2 * stefan)

    old = T.assign(-0.01).copy(deepcopy=True)
    F = ((enthalpy(T) - enthalpy(old)) / Constant(step) * v + T.dx(0) * v.dx(0)) * dx(degree=4)
    return posed(F, T, ends(T.function_space(), 1, -0.01))


def driven_cavity(cells: int = 24, reynolds: float = 5000) -> Problem:
    mesh = fd.UnitSquareMesh(cells, cells)
    Z = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1)
    z = fd.Function(Z)
    (u, p), (v, q) = fd.split(z), fd.TestFunctions(Z)
    stress = 2 / Constant(reynolds) * sym(grad(u))
    F = (inner(stress, grad(v)) + dot(grad(u) * u, v) - p * div(v) - q * div(u)) * dx(degree=5)
    bcs = [fd.DirichletBC(Z.sub(0), Constant((1, 0)), 4), fd.DirichletBC(Z.sub(0), 0, (1, 2, 3))]
    constants = fd.VectorSpaceBasis(constant=True, comm=mesh.comm)
    return posed(F, z, bcs, nullspace=fd.MixedVectorSpaceBasis(Z, [Z.sub(0), constants]))


def thin_film(cells: int = 6, step: float = 0.1) -> Problem:
    old, _, x = on_interval(cells, 5.5)
    old.interpolate((10 - fd.cos(np.pi * x / 5.5)) / 9)
    z = fd.Function(old.function_space() * old.function_space())
    (h, p), (v, q) = fd.split(z), fd.TestFunctions(z.function_space())
    F = ((h - old) / Constant(step) * v - (h**3 * p.dx(0) + h.dx(0) / h) * v.dx(0) + p * q + h.dx(0) * q.dx(0)) * dx
    return posed(F, z, [])


#: Each problem, an integrand, its integral where a stock solver ends with help, and the decimal places that are known.
KNOWN = {
    "sand": (sand, lambda h: h / 2, -0.195862, 6),
    "wetting front": (wetting_front, lambda h: van_genuchten(h, 0.0335, 2)[0], 3.882518, 6),
    "limited flux": (limited_flux, lambda u: u * u, 1 / 3, 9),
    "limited flux on a finer mesh": (lambda: limited_flux(200, 4), lambda u: u * u, 16 / 3, 7),
    "melting": (melting, lambda T: T, 0.0249114, 7),
    "thin film": (thin_film, lambda z: z[0].dx(0) ** 2, 0.0111572, 7),
    "driven cavity": (driven_cavity, lambda z: z[0] ** 2 + z[1] ** 2, 0.104876, 6),
}
