"""Problems and comparisons that several test files share."""

import gc
import os
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import firedrake as fd
import firedrake.adjoint as adjoint
import numpy as np
import pytest
from firedrake import dx, grad, inner

from benchmarks.peers import child_environment
from firedrake_kacanov import laws
from firedrake_kacanov.backend import versions

# The cycle collector would take a quarter of the time that generating a kernel does. It runs after each test instead.
gc.disable()

ROOT = Path(__file__).parent.parent
KACANOV = {"snes_type": "kacanov"}
NEWTON = {"snes_type": "newtonls", "snes_linesearch_type": "bt", "snes_rtol": 1e-11, "snes_max_it": 100}
CG = {"ksp_type": "cg", "pc_type": "jacobi"}
HYPRE = {"ksp_type": "cg", "pc_type": "hypre"}
ASSEMBLED = {"mat_type": "matfree", "ksp_type": "gmres", "pc_type": "python", "pc_python_type": "firedrake.AssembledPC",
             "assembled_pc_type": "lu"}
RSLS = {"snes_type": "vinewtonrsls", "snes_rtol": 1e-11, "snes_max_it": 200}
HAS_HYPRE = fd.PETSc.Sys.hasExternalPackage("hypre")
SEARCHING = ["auto", "taylor", "prediction_correction", "exact"]


def since_2026_10(feature):
    return pytest.mark.skipif(versions.refine is None, reason=f"Firedrake 2026.4 has no {feature}")


def damped(damping, **options):
    """Options for a damping; keywords are ``snes_kacanov_`` options."""
    return KACANOV | {f"snes_kacanov_{name}": value for name, value in {"damping": damping, **options}.items()}


DAMPINGS = pytest.mark.parametrize("options", list(map(damped, SEARCHING[:3])), ids=SEARCHING[:3])


def flux(u):
    return laws.mu1(inner(grad(u), grad(u))) * grad(u)


def scalar(mesh=None, degree=1, family="CG"):
    V = fd.FunctionSpace(mesh or fd.UnitSquareMesh(8, 8), family, degree)
    return fd.Function(V), fd.TestFunction(V)


def quasilinear(mesh=None, law=laws.mu1, load=10.0, boundary=0.0, degree=1):
    """F, u and bcs for -div(mu grad u) = load."""
    u, v = scalar(mesh, degree)
    F = law(inner(grad(u), grad(u))) * inner(grad(u), grad(v)) * dx - fd.Constant(load) * v * dx
    return F, u, [fd.DirichletBC(u.function_space(), boundary, "on_boundary")]


def refined_square(refinements=2, comm=fd.COMM_WORLD):
    return fd.MeshHierarchy(fd.UnitSquareMesh(4, 4, comm=comm), refinements)[-1]


def two_materials():
    """The unit square with its left half marked 1 and its right half 2."""
    mesh = fd.UnitSquareMesh(6, 6)
    x, cells = fd.SpatialCoordinate(mesh)[0], fd.FunctionSpace(mesh, "DG", 0)
    halves = [fd.Function(cells).interpolate(fd.conditional(side, 1, 0)) for side in (x < 0.5, x > 0.5)]
    return fd.RelabeledMesh(mesh, halves, [1, 2])


def make_solver(F, u, bcs, options, problem=None, **arguments):
    problem = fd.NonlinearVariationalProblem(F, u, bcs, **(problem or {}))
    return fd.NonlinearVariationalSolver(problem, solver_parameters=options, **arguments)


def solved(F, u, bcs, options, problem=None, **arguments):
    solver = make_solver(F, u, bcs, options, problem, **arguments)
    solver.solve()
    return solver


def values(u):
    return np.concatenate([field.dat.data_ro.ravel() for field in u.subfunctions])


def assert_close(actual, expected, rtol):
    assert np.abs(actual - expected).max() <= rtol * np.abs(expected).max()


def assert_matches_newton(F, u, bcs, options=KACANOV, problem=None, newton=None, **arguments):
    """Solve from the same guess both ways, and return our solver."""
    guess = u.copy(deepcopy=True)
    solved(F, u, bcs, NEWTON | (newton or {}), problem, **arguments)
    expected = values(u)
    u.assign(guess)
    solver = solved(F, u, bcs, {"snes_rtol": 1e-10} | options, problem, **arguments)
    assert_close(values(u), expected, 1e-7)
    return solver


@contextmanager
def taping():
    with adjoint.set_working_tape() as tape:
        adjoint.continue_annotation()
        try:
            yield tape
        finally:
            adjoint.pause_annotation()


def load_gradient(mesh, options):
    """The adjoint's derivative of the integral of u^2 with respect to the load."""
    F, u, bcs = quasilinear(mesh, load=0.0)
    load = fd.Function(u.function_space()).assign(10)
    with taping():
        fd.solve(F - load * F.arguments()[0] * dx == 0, u, bcs, solver_parameters=options)
        functional = adjoint.ReducedFunctional(fd.assemble(u * u * dx), adjoint.Control(load))
    return values(functional.derivative())


def dense(form, **arguments):
    return fd.assemble(form, mat_type="aij", **arguments).petscmat.convert("dense").getDenseArray().copy()


def value_at(u, *point):
    return fd.PointEvaluator(u.function_space().mesh(), [point]).evaluate(u)[0]


def python(*arguments, ranks=1, cwd=None, check=True, **environment):
    """Run Python in a process of its own."""
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    path = os.pathsep.join([str(ROOT), str(ROOT / "tests"), os.environ.get("PYTHONPATH", "")])
    result = subprocess.run([*launcher, sys.executable, *map(str, arguments)], cwd=cwd, capture_output=True, text=True,
                            env=child_environment() | {"PYTHONPATH": path} | environment, timeout=900, errors="replace")
    assert not check or result.returncode == 0, result.stdout + result.stderr
    return result


def failure_of(solver, **arguments):
    with pytest.raises(fd.ConvergenceError) as error:
        solver.solve(**arguments)
    return str(error.value)


def assert_matches_bounded_newton(F, u, bcs):
    """Solve within 0 <= u <= 0.3, compare with vinewtonrsls, and return the solver."""
    bounds = fd.Function(u.function_space()), fd.Function(u.function_space()).assign(0.3)
    make_solver(F, u, bcs, {"snes_type": "vinewtonrsls", "snes_rtol": 1e-11}).solve(bounds=bounds)
    expected = values(u)
    (solver := make_solver(F, u.assign(0), bcs, KACANOV)).solve(bounds=bounds)
    assert_close(values(u), expected, 1e-7)
    return solver
