"""The coupled models' functionals and steps, on however many ranks this has."""

import firedrake as fd
from helpers import KACANOV

from benchmarks.scorecard.known import MULTIPHYSICS
from firedrake_kacanov import history

ON_TWO_RANKS = ["buffer", "membrane", "traps", "uptake", "rubber"]


def solve(study, options=KACANOV, **scales):
    """The functional, and each solve's history."""
    case = study.posed(**scales)
    solver, histories = case.problem.solver(options), []
    for _ in case.stages():
        solver.solve(bounds=case.bounds)
        histories.append(history(solver) if options["snes_type"] == "kacanov" else range(solver.snes.its))
    return fd.assemble(case.functional), histories


def results():
    runs = {name: solve(MULTIPHYSICS[name][0]()) for name in ON_TWO_RANKS}
    return {name: (found, sum(map(len, histories))) for name, (found, histories) in runs.items()}
