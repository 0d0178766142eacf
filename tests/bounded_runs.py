"""The answers of problems with bounds under each linear solver, on however many ranks this has."""

import firedrake as fd
import numpy as np
from firedrake import dx, grad, inner
from helpers import KACANOV, damped

from benchmarks.problems import gradient_laws, obstacles
from benchmarks.problems.problem import Problem, between
from firedrake_kacanov import history, laws, option_sets

RSLS = {"snes_type": "vinewtonrsls", "snes_rtol": 1e-11, "snes_max_it": 200}
_ASSEMBLED = {"pc_type": "python", "pc_python_type": "firedrake.AssembledPC", "assembled_pc_type": "lu"}
SCALAR_SOLVERS = {
    "lu": {}, "gamg": option_sets.GAMG, "mg": option_sets.MULTIGRID, "nested": option_sets.GRID_SEQUENCING,
    "rediscretised mg": option_sets.MULTIGRID | {"pc_mg_galerkin": "none"},
    "matrix-free mg": option_sets.MATRIX_FREE_MULTIGRID,
    "matrix-free jacobi": {"mat_type": "matfree", "ksp_type": "cg", "pc_type": "jacobi"},
    "matrix-free lu": {"mat_type": "matfree", "ksp_type": "preonly", **_ASSEMBLED},
    "taylor mg": option_sets.MULTIGRID | damped("taylor"),
}
_SPLIT = {"ksp_type": "fgmres", "pc_type": "fieldsplit", "pc_fieldsplit_type": "multiplicative",
          "fieldsplit_ksp_type": "preonly"}
MIXED_SOLVERS = {
    "lu": {}, "split": _SPLIT | {"fieldsplit_pc_type": "lu"},
    "nest": _SPLIT | {"mat_type": "nest", "fieldsplit_pc_type": "gamg"},
    "split mg": _SPLIT | {"fieldsplit_pc_type": "mg"},
    "nested": _SPLIT | {"fieldsplit_pc_type": "lu", "snes_kacanov_grid_sequence": True},
    "matrix-free": _SPLIT | {"mat_type": "matfree", "fieldsplit": _ASSEMBLED},
}
FLOW_SOLVERS = {"lu": {}, "gamg": option_sets.STOKES_GAMG, "mg": option_sets.STOKES_MULTIGRID}


def square(refinements):
    return fd.MeshHierarchy(fd.UnitSquareMesh(4, 4), refinements)[-1]


def coupled(mesh):
    """Two fields, of which the second lies between 0 and 0.1."""
    V = fd.FunctionSpace(mesh, "CG", 1)
    z, (x, _) = fd.Function(V * V), fd.SpatialCoordinate(mesh)
    (a, b), (p, q) = fd.split(z), fd.TestFunctions(z.function_space())
    F = ((1 + b * b) * inner(grad(a), grad(p)) + (a - b - 20 * fd.cos(4 * x)) * p
         + laws.mu1(inner(grad(b), grad(b))) * inner(grad(b), grad(q)) - 30 * a * q) * dx(degree=2)
    lower, upper = between(z)
    lower.sub(1).assign(0)
    upper.sub(1).assign(0.1)
    return Problem(F, z, [fd.DirichletBC(z.function_space().sub(i), 0, "on_boundary") for i in (0, 1)],
                            None), (lower, upper)


def throttled(mesh):
    """An open cavity in which the vertical velocity is limited."""
    problem = gradient_laws.cavity(laws.mu1, mesh)
    problem.bcs[1], problem.solver_arguments = fd.DirichletBC(problem.u.function_space().sub(0), 0, (1, 3)), {}
    lower, upper = between(problem.u)
    upper.sub(0).sub(1).assign(0.2)
    return problem, (lower, upper)


def run(case, options):
    problem, bounds = case
    problem.reset()
    solver = problem.solver({"snes_rtol": 1e-10} | options)
    solver.solve(bounds=bounds)
    touching = sum(np.count_nonzero(field.dat.data_ro == limit.dat.data_ro) for bound in bounds
                   for field, limit in zip(problem.u.subfunctions, bound.subfunctions, strict=True))
    return {"norm": fd.norm(problem.u), "touching": problem.u.comm.allreduce(int(touching)),
            "steps": len(history(solver)) if options is not RSLS else None}


def errors_on_every_rank():
    """Bounds that cross in one rank's cells alone."""
    problem, (lower, upper) = obstacles.dome(square(1), 3)
    x, y = fd.SpatialCoordinate(lower.function_space().mesh())
    try:
        problem.solver(KACANOV).solve(bounds=(lower, upper.interpolate(fd.conditional(x + y < 0.01, -9, 9))))
    except ValueError as error:
        return lower.comm.allgather(str(error))


def results():
    found = {"errors": errors_on_every_rank()}
    for name, case, solvers in [("dome", obstacles.dome(square(3), 3), SCALAR_SOLVERS),
                                ("coupled", coupled(square(2)), MIXED_SOLVERS),
                                ("flow", throttled(square(1)), FLOW_SOLVERS)]:
        found[name] = {"rsls": run(case, RSLS)}
        found[name] |= {solver: run(case, KACANOV | options) for solver, options in solvers.items()}
    return found
