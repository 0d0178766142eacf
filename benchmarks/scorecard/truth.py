"""A problem's solution, from a source that does not rest on this solver."""

import firedrake as fd
import numpy as np

from benchmarks.peers import SOLVERS, run
from benchmarks.problems.draws import System
from benchmarks.problems.problem import Case, Problem

#: The entries of each field.
Fields = list[np.ndarray]
_TO_ROUNDING = {"snes_linesearch_type": "bt", "snes_rtol": 0.0, "snes_stol": 1e-12, "snes_max_it": 150,
                "snes_divergence_tolerance": -1, "mat_mumps_icntl_14": 1000}
_STAGE = {"snes_rtol": 0.0, "snes_stol": 1e-8, "snes_max_it": 9, "mat_mumps_icntl_14": 400}
_LAW_STAGES = 30
_TIME_STEP, _MOST_TIME_STEPS, _SETTLED = 0.2, 5000, 1e-10


def fields_of(u: fd.Function) -> Fields:
    return [field.dat.data_ro.copy() for field in u.subfunctions]


def reference_solution(problem: Problem) -> Fields | None:
    """The manufactured solution, or else where Newton's method ends from the first start that it converges from."""
    if problem.solution:
        return fields_of(problem.solution)
    starts = (lambda: None, lambda: _ramp_law(problem),
              lambda: run(problem, {"snes_linesearch_type": "none"}, picard=True), lambda: _ramp_data(problem),
              lambda: run(problem, SOLVERS["picard+AA"][0] | {"snes_rtol": 1e-14}, picard=True))
    for start in starts:
        problem.reset()
        start()
        # Where UFL's derivative overflows, the frozen form stands in for it.
        if any(_newton_ends_at_a_solution(problem, picard) for picard in (False, True)):
            return fields_of(problem.u)
    return None


def ramped_solution(system: System) -> Fields | None:
    """Where Newton's method ends when it follows the model's ramp in small steps, without units."""
    problem, ramp, reached, stride = system.plain, system.model.ramp, 0.0, 1e-3
    # The noise takes the guess off the places where UFL's derivative is 0/0.
    ramp.assign(0)
    solution = problem.u.assign(problem.guess).copy(deepcopy=True)
    for part in solution.subfunctions:
        part.dat.data[...] += 1e-12 * np.random.default_rng(0).random(part.dat.data.shape)
    while reached < 1 and stride > 1e-7:
        ramp.assign(min(reached + stride, 1))
        result = run(problem, _STAGE, guess=solution)
        lowest = min(part.dat.data_ro.min() for part in problem.u.subfunctions)
        if result.converged and lowest > system.model.least:
            reached, stride = float(ramp), min(stride * (2 if result.iterations < 6 else 1), 0.1)
            solution.assign(problem.u)
        else:
            stride /= 3
    ramp.assign(1)
    return fields_of(solution) if reached == 1 else None


def marched_solution(case: Case) -> Fields | None:
    """Where backward Euler settles, stage after stage, for equations whose rates are near one."""
    problem = case.problem
    old = problem.u.copy(deepcopy=True)
    rate = fd.inner(problem.u - old, problem.F.arguments()[0]) / _TIME_STEP * fd.dx
    solver = Problem(problem.F + rate, problem.u, problem.bcs, None).solver(_TO_ROUNDING | {"snes_atol": 1e-13})
    for _ in case.stages():
        for _ in range(_MOST_TIME_STEPS):
            solver.solve()
            change = np.abs(np.concatenate(fields_of(problem.u)) - np.concatenate(fields_of(old))).max()
            old.assign(problem.u)
            if change < _SETTLED * np.abs(np.concatenate(fields_of(old))).max():
                break
        else:
            return None
    return fields_of(problem.u)


def _ramp_law(problem: Problem) -> None:
    """Follow the law from a linear one by Newton's method, or by Picard's where UFL's derivative is not finite."""
    paths = {constant: (np.geomspace if linear else np.linspace)(linear, float(constant), _LAW_STAGES)
             for constant, linear in problem.linear_values.items()}
    for stage in range(_LAW_STAGES if paths else 0):
        for constant, path in paths.items():
            constant.assign(path[stage])
        start = problem.u.copy(deepcopy=True)
        if not stage or not run(problem, _STAGE | {"snes_linesearch_type": "bt"}, guess=start).iterations:
            run(problem, {"snes_linesearch_type": "none", "snes_max_it": 5}, picard=True, guess=start)


def _ramp_data(problem: Problem) -> None:
    """Solve F(u) = s F(u0) by Newton's method, for s from one down to nothing."""
    for bc in problem.bcs:
        bc.apply(problem.u)
    first = fd.assemble(problem.F, bcs=problem.bcs)
    target, share = first.copy(deepcopy=True), 1.0
    ramped = fd.NonlinearVariationalProblem(problem.F - target, problem.u, problem.bcs)
    options = _TO_ROUNDING | {"snes_rtol": 1e-3, "snes_max_it": 15}
    factor = 0.5
    for _ in range(40):
        earlier = problem.u.copy(deepcopy=True)
        target.assign(share * factor * first)
        try:
            # A new solver each time, as MUMPS refuses every matrix after a singular one.
            fd.NonlinearVariationalSolver(ramped, solver_parameters=options, **problem.solver_arguments).solve()
            share, factor = share * factor, max(factor**2, 1e-4)
        except fd.ConvergenceError:
            problem.u.assign(earlier)
            factor **= 0.25
        if share < 1e-30 or factor > 0.99:
            return


def _newton_ends_at_a_solution(problem: Problem, picard: bool) -> bool:
    """Whether its last correction is negligible, and so is the residual beside the sum of its terms' sizes."""
    solver = problem.solver(_TO_ROUNDING, picard)
    try:
        solver.solve()
    except fd.ConvergenceError:
        pass
    with fd.assemble(problem.F, bcs=problem.bcs).dat.vec_ro as residual, problem.u.dat.vec_ro as solution:
        rows, columns, entries = fd.assemble(problem.picard, mat_type="aij").petscmat.getValuesCSR()
        # Entries from cells with only fixed nodes may be infinite; their rows are no equations.
        entries = np.nan_to_num(entries, posinf=0, neginf=0)
        with np.errstate(all="ignore"):
            terms = np.add.reduceat(np.abs(entries * solution.array_r[columns]), rows[:-1])
            is_balanced = residual.norm() <= 1e-11 * np.linalg.norm(terms[residual.array_r != 0]) < np.inf
        return bool(is_balanced and solver.snes.getSolutionUpdate().norm() <= 1e-7 * solution.norm())
