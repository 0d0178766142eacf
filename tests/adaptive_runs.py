"""The results of adaptive solves, on however many ranks this has."""

import firedrake as fd
from firedrake import dx

from benchmarks.problems import gradient_laws
from benchmarks.timings import adaptive
from firedrake_kacanov import laws, option_sets, solve_adaptively


def summary(result, quantity):
    return {"unknowns": int(result.unknowns[-1]), "estimate": result.estimate[-1], "quantity": quantity}


def results():
    found, problem = {}, adaptive.loaded(adaptive.l_shape(4))
    for name, options in {"lu": {}, "mg": option_sets.MULTIGRID}.items():
        result = solve_adaptively(problem, max_unknowns=6000, solver_parameters=options)
        found[name] = summary(result, adaptive.energy(result.solution))
    cavity = gradient_laws.cavity(laws.mu1, fd.UnitSquareMesh(4, 4))
    result = solve_adaptively(fd.NonlinearVariationalProblem(cavity.F, cavity.u, cavity.bcs), max_unknowns=3000,
                              **cavity.solver_arguments)
    found["flow"] = summary(result, fd.assemble(result.solution.subfunctions[0] ** 2 * dx))
    try:
        solve_adaptively(problem, max_unknowns=1000, indicator=lambda problem: problem.u)
    except TypeError as error:
        found["errors"] = problem.u.comm.allgather(str(error))
    return found
