"""Solves with a linear solver of our choice, for one rank and for two."""

from contextlib import contextmanager
from dataclasses import replace

import firedrake as fd
from helpers import KACANOV, NEWTON, quasilinear

from benchmarks import large_problems as large
from benchmarks.problems import Problem
from firedrake_kacanov import history
from firedrake_kacanov.linear import presets


@contextmanager
def lower_sizes():
    usual = presets.SIZES
    presets.SIZES = replace(usual, cholesky=100, multigrid=(300, 300), algebraic_flow=(300, 300), price_growth=(0, 0))
    try:
        yield
    finally:
        presets.SIZES = usual


def chosen(solver):
    return solver.snes.ksp.pc.getType()


def notes(solver):
    return [event.message for event in history(solver).events if event.message.startswith("solver chosen")]


def diffusion(mesh, degree=1, term=lambda u: fd.Constant(0), sign=1):
    F, u, bcs = quasilinear(mesh, degree=degree)
    return Problem(sign * (F + term(u) * F.arguments()[0] * fd.dx), u, bcs, None)


#: A problem, and the first and the last type of its preconditioner.
CASES = {
    "diffusion": (lambda: diffusion(large.square(24)), "gamg", "gamg"),
    "negated": (lambda: diffusion(large.square(24), sign=-1), "gamg", "gamg"),
    "negated on a hierarchy": (lambda: diffusion(large.square(24, 2), sign=-1), "mg", "mg"),
    "hierarchy": (lambda: diffusion(large.square(24, 2)), "mg", "mg"),
    "high degree": (lambda: diffusion(large.square(8), 3), "python", "python"),
    "mild convection": (lambda: diffusion(large.square(24), term=lambda u: fd.Constant(5) * u.dx(0)), "gamg", "gamg"),
    "convection": (lambda: diffusion(large.square(24), term=lambda u: fd.Constant(2e3) * u.dx(0)), "gamg", "lu"),
    "solid": (lambda: large.solid(large.square(24)), "gamg", "gamg"),
    "incompressible": (lambda: large.solid(large.square(24), 1e5), "gamg", "cholesky"),
    "flow": (lambda: large.flow(large.square(8, 1)), "fieldsplit", "fieldsplit"),
    "curl-curl": (lambda: large.magnet(large.cube(3)), "cholesky", "cholesky"),
}


def results():
    found = {}
    for name, (build, *_) in CASES.items():
        problem = build()
        problem.solver(NEWTON | {"snes_rtol": 1e-10}).solve()
        expected = problem.u.subfunctions[0].copy(deepcopy=True)
        problem.reset()
        with lower_sizes():
            (solver := problem.solver(KACANOV)).solve()
        size = expected.dat.norm
        expected.dat.data[...] -= problem.u.subfunctions[0].dat.data_ro
        found[name] = {"error": expected.dat.norm / size, "notes": notes(solver), "last": chosen(solver)}
        if chosen(solver) == "fieldsplit":
            assert solver.snes.ksp.pc.getFieldSplitSubKSP()[0].pc.getType() in ("mg", "gamg")
    return found
