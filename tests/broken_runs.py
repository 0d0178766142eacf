"""What a solve says of each broken model, on however many ranks this has."""

import firedrake as fd
import numpy as np
from helpers import KACANOV

from benchmarks.problems import broken
from benchmarks.problems.broken import MISTAKES, bratu, drop_a_condition, mesh, model, root_of_depth, thermostat
from firedrake_kacanov import diagnose


def failure_of(solver, **arguments):
    try:
        solver.solve(**arguments)
    except fd.ConvergenceError as error:
        return str(error)
    raise AssertionError("it converged")


def results():
    """For each broken model: every rank's message, and the findings of diagnose."""
    models = {mistake.__name__: mistake(model("mixed"), np.random.default_rng(0))[0] for mistake in MISTAKES}
    models |= {"rigid": drop_a_condition(model("vector"), np.random.default_rng(0))[0], "fold": bratu(10),
               "jump": thermostat(0.1), "root": root_of_depth()}
    found, solvers = {}, {name: m.solver() for name, m in models.items()}
    for name, solver in (solvers | {"island": broken.floating_island().solver(KACANOV)}).items():
        messages = mesh().comm.allgather(failure_of(solver))
        found[name] = len(set(messages)), [finding.message for finding in diagnose(solver)]
    return found
