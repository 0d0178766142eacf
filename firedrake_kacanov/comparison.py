"""Run several solvers on one problem."""

import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import firedrake
import numpy as np
import petsctools
import ufl
from firedrake.petsc import PETSc
from pyadjoint import stop_annotating

from firedrake_kacanov.arguments import require
from firedrake_kacanov.backend.trial import keeping_data, silent
from firedrake_kacanov.core.failure import reason_name
from firedrake_kacanov.history import History, Record, history

# An untimed first run compiles the kernels. It is ended after this many seconds.
_WARM_UP = 10.0


@dataclass(frozen=True, eq=False)
class Run:
    """What one solver did in :func:`compare`."""

    converged: bool
    #: The name of PETSc's reason, such as ``"DIVERGED_MAX_IT"``.
    reason: str
    steps: int
    linear_iterations: int
    seconds: float
    #: The residual norm at the guess and after each step.
    residuals: np.ndarray = field(repr=False)
    #: The error at those iterates, if there was a reference.
    errors: np.ndarray | None = field(repr=False)
    #: The last iterate.
    solution: firedrake.Function = field(repr=False)
    #: The steps, if the solver was this package's.
    history: History | None = field(repr=False)


def compare(problem: firedrake.NonlinearVariationalProblem, solvers: Mapping[str, Mapping[str, Any]],
            reference: Any = None, *, norm_type: str | None = None, bounds: Any = None,
            **solver_arguments: Any) -> dict[str, Run]:
    """Solve ``problem`` with each set of solver parameters from the present ``u``, and print a line for each.

    ``u`` and F's data are left as they were, and nothing is taped. Each solver first has an untimed run of about ten
    seconds at most, so that its time leaves out compilation. :func:`plot_history` draws the result.

    :arg solvers: the ``solver_parameters`` for each label, of any ``snes_type``.
    :arg reference: a Function or an expression, against which each iterate's error is measured.
    :arg norm_type: as for Firedrake's ``norm``. The default is the gradient's L2 norm, as in the paper, if the space is
        continuous, and otherwise the L2 norm.
    :arg bounds: as for a solver's ``solve``.
    :arg solver_arguments: the other arguments of a NonlinearVariationalSolver, such as ``nullspace``.
    """
    require(problem, firedrake.NonlinearVariationalProblem, "compare", "a NonlinearVariationalProblem")
    for parameters in solvers.values() if isinstance(solvers, Mapping) else [solvers]:
        require(parameters, Mapping, "compare", 'a dictionary of solver parameters by label, such as {"Newton": {}}')
    require(reference, ufl.classes.Expr | None, "compare", "a Function or an expression for reference")
    if reference is not None and reference.ufl_shape != problem.u.ufl_shape:
        raise ValueError(f"reference has the shape {reference.ufl_shape}, and the unknown {problem.u.ufl_shape}.")
    error = None if reference is None else _error(problem, reference, norm_type)
    runs, width = {}, max(map(len, map(str, ["Solver", *solvers])))

    def say(label: Any, reason: str, *numbers: Any) -> None:
        line = f"{label!s:{width}}  {reason:28}" + "".join(f"{text:>10}" for text in numbers)
        PETSc.Sys.Print(line, comm=problem.u.comm)

    say("Solver", "Outcome", "Steps", "Linear", "Seconds", "Residual", *["Error"] * (error is not None))
    for label, parameters in solvers.items():
        options = dict(petsctools.flatten_parameters(dict(parameters)))
        no_report = {"snes_kacanov_report": False} if options.get("snes_type") == "kacanov" else {}
        _run(problem, silent(options) | no_report, None, bounds, solver_arguments, _WARM_UP)
        runs[label] = run = _run(problem, options, error, bounds, solver_arguments)
        norms = [f"{values[-1]:.1e}" for values in (run.residuals, run.errors) if values is not None and len(values)]
        say(label, run.reason, run.steps, run.linear_iterations, f"{run.seconds:.2f}", *norms)
    return runs


def _error(problem: firedrake.NonlinearVariationalProblem, reference: Any, norm_type: str | None) -> tuple[Any, str]:
    """The arguments of Firedrake's ``norm``. A reference that holds u keeps the values that u has now."""
    difference = problem.u_restrict - ufl.replace(reference, {problem.u: problem.u.copy(deepcopy=True)})
    is_continuous = all(field.ufl_element() in ufl.H1 for field in problem.u.subfunctions)
    return (ufl.grad(difference), "L2") if is_continuous and not norm_type else (difference, norm_type or "L2")


def _run(problem: firedrake.NonlinearVariationalProblem, options: dict[str, Any], error: tuple[Any, str] | None,
         bounds: Any, arguments: dict[str, Any], most_seconds: float | None = None) -> Run:
    def seconds() -> float:
        return float(problem.u.comm.allreduce(time.perf_counter() - start - sum(pauses), op=max))

    def note(snes: PETSc.SNES, step: int, norm: float) -> None:
        residuals.append(norm)
        if most_seconds is not None and step > 1 and seconds() > most_seconds:
            snes.setConvergedReason(snes.ConvergedReason.DIVERGED_MAX_IT)
        if error:
            pauses.append(-time.perf_counter())
            with problem.u_restrict.dat.vec_wo as state:
                snes.getSolution().copy(state)
            errors.append(float(firedrake.norm(*error)))
            pauses[-1] += time.perf_counter()

    residuals, errors, pauses = list[float](), list[float](), list[float]()
    with stop_annotating(), keeping_data(problem):
        start = time.perf_counter()
        solver = firedrake.NonlinearVariationalSolver(problem, solver_parameters=options, **arguments)
        (snes := solver.snes).setMonitor(note)
        with suppress(firedrake.ConvergenceError):
            solver.solve(bounds=bounds)
        reason = snes.getConvergedReason()
        return Run(reason > 0, reason_name(reason, snes.ConvergedReason), snes.getIterationNumber(),
                   snes.getLinearSolveIterations(), seconds(), np.array(residuals), np.array(errors) if error else None,
                   problem.u.copy(deepcopy=True), history(solver) if Record.of(snes) else None)
