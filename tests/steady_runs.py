"""Searches for a steady state with each kind of linear solver, for one rank and for two."""

import firedrake as fd
from firedrake import Constant, cos, dx, grad, inner, pi
from helpers import KACANOV

from benchmarks.problems.buoyancy import convection
from benchmarks.problems.evolution import Evolution
from benchmarks.problems.reactions import brusselator
from firedrake_kacanov import option_sets

STEADY = KACANOV | {"snes_kacanov_steady_state": True}
SPLIT = {"mat_type": "matfree", "ksp_type": "gmres", "ksp_max_it": 30, "pc_type": "fieldsplit",
         "pc_fieldsplit_type": "multiplicative", "fieldsplit_ksp_type": "preonly", "fieldsplit_pc_type": "python",
         "fieldsplit_pc_python_type": "firedrake.AssembledPC", "fieldsplit_assembled_pc_type": "lu"}
#: A few iterations are enough only if the preconditioner has the mass term too. The solves must resolve a mean of 1e-7.
BRIEF = {"ksp_type": "fgmres", "ksp_max_it": 20, "ksp_rtol": 1e-10}
LINEAR = {"lu": {}, "mg": option_sets.MULTIGRID | BRIEF, "matrix-free": option_sets.MATRIX_FREE_MULTIGRID | BRIEF}


def bistable(mean):
    """All modes but the constant decay, so the sign of ``mean`` decides between 1 and -1."""
    V = fd.FunctionSpace(fd.MeshHierarchy(fd.UnitSquareMesh(4, 4, quadrilateral=True), 1)[-1], "CG", 1)
    u, v, x = fd.Function(V), fd.TestFunction(V), fd.SpatialCoordinate(V.mesh())[0]
    u.interpolate(Constant(mean) + 0.5 * cos(3 * pi * x))
    return Evolution((inner(grad(u), grad(v)) + (u**3 - u) * v) * dx, u, [], fd.TrialFunction(V) * v * dx, u * dx)


def competition(start, weights=(1, 1), units=(1, 1)):
    """Two species, of which the one that starts ahead drives the other down."""
    V = fd.FunctionSpace(fd.UnitIntervalMesh(20), "CG", 1)
    z, (x,) = fd.Function(V * V), fd.SpatialCoordinate(V.mesh())
    a, b = (part / Constant(unit) for part, unit in zip(fd.split(z), units, strict=True))
    p, q = (Constant(weight) * test for weight, test in zip(weights, fd.TestFunctions(V * V), strict=True))
    for part, level, unit in zip(z.subfunctions, start, units, strict=True):
        part.interpolate(Constant(level * unit) * (1 + x))
    growth = (0.01 + a * (1 - a - 2 * b)) * p + (0.01 + b * (1 - b - 2 * a)) * q
    F = (a.dx(0) * p.dx(0) + b.dx(0) * q.dx(0) - growth) * dx
    return Evolution(F, z, [], inner(fd.TrialFunction(V * V), fd.TestFunction(V * V)) * dx, (a - b) * dx)


def steady(evolution, options=None, bounds=None, **arguments):
    """The functional at the steady state, and the solver."""
    solver = evolution.solver(STEADY | (options or {}), **arguments)
    solver.solve(bounds=bounds)
    return fd.assemble(evolution.functional), solver


def results():
    found = {name: [steady(bistable(mean), options)[0] for mean in (1e-3, -1e-7)] for name, options in LINEAR.items()}
    found["split"] = steady(competition((0.2, 0.21)), SPLIT)[0]
    found["convection"] = steady(convection(1e4))[0]
    try:
        steady(brusselator(2.5))
    except fd.ConvergenceError as error:
        found["cycle"] = str(error)
    return found
