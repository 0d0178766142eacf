"""Run one problem with one solver. As a program, do so for each job that arrives on standard input."""

import gc
import logging
import os
import pickle
import signal
import sys
import traceback
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from typing import NamedTuple

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from benchmarks import compiler, peers
from benchmarks.problems.problem import Case
from benchmarks.scorecard import catalogue
from benchmarks.scorecard.mechanisms import switched_off
from benchmarks.scorecard.table import Counts, Outcome, Result
from firedrake_kacanov.history import Record
from firedrake_kacanov.linear.choice import SolverKind
from firedrake_kacanov.linear.presets import PRESETS

#: A case that takes more processor time than this, apart from the C compiler's, is out of time.
_SECONDS = 60
_MOST_STEPS_AGAIN = 30
_entries = cache(catalogue.entries)


class Job(NamedTuple):
    problem: str
    #: A key of ``peers.SOLVERS``.
    solver: str = "kacanov"
    #: A mechanism or a group of them, as in ``benchmarks.scorecard.mechanisms``.
    without: str | None = None
    fresh: int = 0
    #: A limit on the steps of each solve.
    max_it: int | None = None
    #: Unless zero, the seed of a change in the last digit of the mesh's coordinates.
    rounding: int = 0


def run(job: Job) -> Result:
    entry, is_peer = _entries(job.fresh)[job.problem], job.solver != "kacanov"
    case = (entry.build_for_peers if is_peer and entry.build_for_peers else entry.build)()
    solver = _solver(job, case)
    with switched_off(job.without), _rounded_otherwise(case.problem.u, job.rounding):
        try:
            with _watched() as has_warned:
                counts, winners = _solve_each_stage(solver, case)
            record = Record() if is_peer else Record.of(solver.snes)
            has_converged, solution = solver.snes.getConvergedReason() > 0, case.problem.u.copy(deepcopy=True)
            again = _steps_from_the_solution(solver, case) if has_converged and not is_peer else 0
        except Exception:
            traceback.print_exc()
            return Result(Outcome.CRASH)
    case.problem.u.assign(solution)
    if has_converged:
        outcome = entry.answer.after_convergence(case)
    else:
        outcome = entry.answer.after_failure(record.report.findings if record.report else ())
    outcome = outcome.with_warning() if has_warned() else outcome
    return Result(outcome, counts, " ".join(winners), _linear_solver(record), again if outcome.is_solved else None)


def _solver(job: Job, case: Case) -> fd.NonlinearVariationalSolver:
    options, is_picard = peers.SOLVERS[job.solver]
    if job.solver != "kacanov":
        options = peers.LIMITS | {"snes_max_funcs": 2000} | options
        options |= {"snes_type": "vinewtonrsls"} if case.bounds else {}
        options |= peers.real_block_options(case.problem)
    limit = {} if job.max_it is None else {"snes_max_it": job.max_it}
    return case.problem.solver(case.options | options | limit, is_picard)


def _solve_each_stage(solver: fd.NonlinearVariationalSolver, case: Case) -> tuple[Counts, dict[str, None]]:
    """The counts up to the first failure, and the strategies that took the last step of a solve."""
    snes, totals, factorisations, winners = solver.snes, np.zeros(3, dtype=int), _factorisations(), {}
    for _ in case.stages():
        try:
            solver.solve(bounds=case.bounds)
        except fd.ConvergenceError:
            break
        finally:
            totals += snes.getIterationNumber(), snes.getFunctionEvaluations(), snes.getLinearSolveIterations()
        if record := Record.of(snes):
            winners |= {step.strategy: None for step in record.steps[-1:]}
    return Counts(*totals.tolist(), _factorisations() - factorisations), winners


def _steps_from_the_solution(solver: fd.NonlinearVariationalSolver, case: Case) -> int:
    solver.snes.setTolerances(max_it=_MOST_STEPS_AGAIN)
    with _watched() as has_warned, suppress(fd.ConvergenceError):
        solver.solve(bounds=case.bounds)
    return _MOST_STEPS_AGAIN if has_warned() or solver.snes.getConvergedReason() < 0 else solver.snes.its


@contextmanager
def _watched() -> Iterator[Callable[[], bool]]:
    """Limit the time, and yield a function that says whether this solver has issued a warning."""
    with _time_limit(), warnings.catch_warnings(record=True, action="always") as warned:
        yield lambda: any("firedrake_kacanov" in each.filename + each.category.__module__ for each in warned)


def _linear_solver(record: Record) -> str:
    """The presets, or the factorisation, that ``snes_view`` names. Firedrake's own LU is left blank."""
    chosen = "".join(record.choices[:1]).split(", as ")[0]
    names = SolverKind.CHOLESKY.value, *(preset.name for preset in PRESETS)
    return " + ".join(name for name in names if name in chosen)


def _factorisations() -> int:
    """Of any matrix, such as a coarse level's."""
    return sum(PETSc.Log.Event(name).getPerfInfo()["count"] for name in ("MatLUFactorNum", "MatCholFctrNum"))


@contextmanager
def _rounded_otherwise(u: fd.Function, seed: int) -> Iterator[None]:
    """Perturb the mesh's coordinates by about one ulp, and restore them, as some problems share a mesh."""
    if not seed:
        yield
        return
    coordinates = u.function_space().mesh().unique().coordinates.dat
    exact = coordinates.data_ro.copy()
    coordinates.data[:] *= 1 + np.finfo(float).eps * np.random.default_rng(seed).integers(-1, 2, exact.shape)
    try:
        yield
    finally:
        coordinates.data[:] = exact


@contextmanager
def _time_limit() -> Iterator[None]:
    """SIGPROF ends the process, wherever it is."""
    signal.setitimer(signal.ITIMER_PROF, _SECONDS)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)


def serve() -> None:
    # What a solver prints goes to standard error, and leaves the pipe to the results.
    results = os.fdopen(os.dup(1), "wb", buffering=0)
    os.dup2(2, 1)
    compiler.prepare_compiler()
    # The problems' quadrature rules and degrees are meant.
    warnings.filterwarnings("ignore", "Applying str.. to a metadata value")
    logging.getLogger("tsfc").setLevel(logging.ERROR)
    # The log counts the factorisations.
    PETSc.Log.begin()
    # The cycle collector would take a quarter of the time that generating a kernel does.
    gc.disable()
    while sys.stdin.buffer.peek():
        pickle.dump(run(pickle.load(sys.stdin.buffer)), results)
        gc.collect()
        gc.freeze()
