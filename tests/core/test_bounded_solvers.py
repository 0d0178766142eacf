"""Problems with bounds under each kind of linear solver."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import dx, grad, inner
from helpers import KACANOV, RSLS, damped, refined_square, values

from benchmarks.problems import gradient_laws, obstacles
from benchmarks.problems.problem import Problem, between
from firedrake_kacanov import history, laws, option_sets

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


CASES = {"dome": (lambda: obstacles.dome(refined_square(3), 3), SCALAR_SOLVERS),
         "coupled": (lambda: coupled(refined_square(2)), MIXED_SOLVERS),
         "flow": (lambda: throttled(refined_square(1)), FLOW_SOLVERS)}


@pytest.mark.parametrize("case, name", [(case, name) for case, (_, solvers) in CASES.items() for name in solvers])
@pytest.mark.slow
@pytest.mark.parallel([1, 2])
def test_each_gives_petscs_answer(case, name):
    build, solvers = CASES[case]
    problem, bounds = build()
    problem.solver(RSLS).solve(bounds=bounds)
    expected = fd.norm(problem.u)
    problem.reset()
    (solver := problem.solver(KACANOV | {"snes_rtol": 1e-10} | solvers[name])).solve(bounds=bounds)
    assert fd.norm(problem.u) == pytest.approx(expected, rel=1e-7)
    assert problem.u.comm.allreduce(sum(np.count_nonzero(values(problem.u) == values(bound)) for bound in bounds))
    assert "taylor" in name or len(history(solver)) <= 20


@pytest.mark.slow
@pytest.mark.parallel(2)
def test_bounds_that_cross_on_one_rank_are_refused_on_every_rank():
    problem, (lower, upper) = obstacles.dome(refined_square(1), 3)
    x, y = fd.SpatialCoordinate(lower.function_space().mesh())
    with pytest.raises(ValueError, match="lower bound is above the upper one at 1 of"):
        problem.solver(KACANOV).solve(bounds=(lower, upper.interpolate(fd.conditional(x + y < 0.01, -9, 9))))
