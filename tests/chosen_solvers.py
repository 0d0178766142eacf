"""Problems for each linear solver that may be chosen, and how to see the choice."""

from contextlib import contextmanager
from dataclasses import replace

import firedrake as fd
from firedrake import div, dx, grad, inner, sym
from helpers import quasilinear

from benchmarks.problems import applications, electromagnetism, fluids, heat_transfer, phase_fields, reactions, solids
from benchmarks.problems.problem import Problem
from benchmarks.problems.spaces import cube, square, walls
from firedrake_kacanov import history
from firedrake_kacanov.history import Record
from firedrake_kacanov.linear import choice


@contextmanager
def lower_sizes():
    usual = choice.SIZES
    choice.SIZES = replace(usual, cholesky=100, multigrid=(300, 300), price_growth=(0, 0))
    try:
        yield
    finally:
        choice.SIZES = usual


def chosen(solver):
    """The name that snes_view gives."""
    return Record.of(solver.snes).choices[0].removeprefix("linear solver: ").split(", as ")[0]


def notes(solver):
    return [event.message for event in history(solver).events if event.message.startswith("solver chosen")]


def diffusion(mesh, degree=1, term=lambda u: fd.Constant(0), sign=1):
    F, u, bcs = quasilinear(mesh, degree=degree)
    return Problem(sign * (F + term(u) * F.arguments()[0] * fd.dx), u, bcs, None)


def shuffled_flow(units=(1e9, 1e-7, -1e5, 1e-3)):
    """Warm flow with the pressure first and the velocity last, in other units of pressure and of each equation."""
    mesh, (pascal, continuity, heat, momentum) = square(8, 1), map(fd.Constant, units)
    scalars = fd.FunctionSpace(mesh, "CG", 1, name="v")
    z = fd.Function(scalars * scalars * fd.VectorFunctionSpace(mesh, "CG", 2, name="V"))
    (p, T, u), (q, s, v) = fd.split(z), fd.TestFunctions(z.function_space())
    F = (momentum * (2 * fd.exp(-T) * inner(sym(grad(u)), grad(v)) - p / pascal * div(v) - 300 * T * v[1])
         + continuity * q * div(u) + heat * (inner(grad(T), grad(s)) + inner(u, grad(T)) * s)) * dx(degree=4)
    return Problem(F, z, walls(z, (2, 0, (1, 2, 3)), (1, 1, 1), (1, 0, 2)), None)


ALGEBRAIC, GEOMETRIC, COLUMNS = "algebraic multigrid", "geometric multigrid", "column multigrid"
EDGES = "auxiliary spaces" if fd.PETSc.Sys.hasExternalPackage("hypre") else "Cholesky"
#: A problem, a part of its first solver's name, and a part of its last one's if that differs.
CASES = {
    "diffusion": (lambda: diffusion(square(24)), ALGEBRAIC),
    "negated": (lambda: diffusion(square(24), sign=-1), ALGEBRAIC),
    "negated on a hierarchy": (lambda: diffusion(square(24, 2), sign=-1), GEOMETRIC),
    "hierarchy": (lambda: diffusion(square(24, 2)), GEOMETRIC),
    "high degree": (lambda: diffusion(square(8), 3), "p-multigrid"),
    "mild convection": (lambda: diffusion(square(24), term=lambda u: fd.Constant(5) * u.dx(0)), ALGEBRAIC),
    "convection": (lambda: diffusion(square(24), term=lambda u: fd.Constant(2e3) * u.dx(0)), ALGEBRAIC, "LU"),
    "solid": (lambda: solids.solid(square(24)), ALGEBRAIC),
    "incompressible": (lambda: solids.solid(square(24), 1e5), ALGEBRAIC, "Cholesky"),
    "flow": (lambda: fluids.carreau_cavity(square(8, 1)), "a pressure mass matrix for field 1"),
    "curl-curl": (lambda: electromagnetism.magnet(cube(4)), EDGES),
    "a core of degree two": (lambda: applications.iron_core(cube(4), 2), EDGES),
    "ice in hexahedra": (lambda: applications.ice_sheet(applications.wavy_slab(8, 6, 40)), COLUMNS),
    "ice in narrow prisms": (lambda: applications.ice_sheet(applications.wavy_slab(8, 12, 2, True)), COLUMNS),
    "ice on a hierarchy": (lambda: applications.ice_sheet(applications.wavy_slab(8, 3, 40, levels=2), 2), COLUMNS),
    "glacier": (lambda: applications.glacier(applications.wavy_slab(4, 3, 20)), COLUMNS),
    "artery": (lambda: applications.artery(3, 20), "commutator"),
    "mixed Darcy flow": (lambda: applications.reservoir(cube(4)), "pressure Laplacian"),
    "Darcy flow with storage": (lambda: applications.reservoir(square(8), 2, 10.0), "pressure Laplacian"),
    "discontinuous": (lambda: heat_transfer.discontinuous_conductor(square(12)), "p-multigrid"),
    "Joule heating": (lambda: heat_transfer.joule(square(16)), "a sweep with algebraic"),
    "slow reactions": (lambda: reactions.species(square(16), 1.0), "point-block"),
    "fast reactions": (lambda: reactions.species(square(16), 1e5), "point-block"),
    "immobile species": (lambda: reactions.immobile_species(square(16)), "factors for"),
    "shuffled flow": (shuffled_flow, "a pressure mass matrix"),
    "Cahn-Hilliard": (lambda: phase_fields.cahn_hilliard(square(24), False), "LU"),
}
