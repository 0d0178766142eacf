"""The large problems that are timed. Each takes a factor on its cells in each direction."""

from collections.abc import Callable
from functools import partial

from firedrake import Constant

from benchmarks.problems import (
    applications,
    buoyancy,
    electromagnetism,
    fluids,
    gradient_laws,
    heat_transfer,
    phase_fields,
    reactions,
    solids,
)
from benchmarks.problems.problem import Problem
from benchmarks.problems.spaces import cube, square

POWER_LAW = partial(gradient_laws.p_laplace, 1.5, 1e-6)
MAIN: dict[str, Callable[[float], Problem]] = {
    "p1.5": lambda factor: POWER_LAW(square(512 * factor)),
    "p1.5_3d": lambda factor: POWER_LAW(cube(18 * factor), 2),
    "heat_3d": lambda factor: heat_transfer.conductor(cube(40 * factor)),
    "solid_3d": lambda factor: solids.solid(cube(24 * factor)),
    "hierarchy": lambda factor: POWER_LAW(square(512 * factor, 5)),
}
FURTHER: dict[str, Callable[[float], Problem]] = {
    "reservoir": lambda factor: applications.reservoir(cube(18 * factor)),
    "flow_3d": lambda factor: fluids.carreau_cavity(cube(12 * factor)),
    "flow_hierarchy": lambda factor: fluids.carreau_cavity(square(128 * factor, 3)),
    "flow_2d": lambda factor: fluids.carreau_cavity(square(128 * factor)),
    "degree_4": lambda factor: POWER_LAW(cube(8 * factor), 4),
}
COUPLED: dict[str, Callable[[float], Problem]] = {
    "joule": lambda factor: heat_transfer.joule(cube(30 * factor)),
    "species": lambda factor: reactions.species(cube(24 * factor)),
    "hot_solid": lambda factor: solids.hot_solid(cube(20 * factor)),
    "warm_flow": lambda factor: buoyancy.warm_flow(cube(11 * factor)),
    "discontinuous": lambda factor: heat_transfer.discontinuous_conductor(cube(14 * factor)),
    "rubber": lambda factor: solids.sagging_rubber(cube(10 * factor)),
    "thinning": lambda factor: gradient_laws.thinning(cube(16 * factor)),
}
APPLICATIONS: dict[str, Callable[[float], Problem]] = {
    "ice_sheet": lambda factor: applications.ice_sheet(applications.wavy_slab(64 * factor, 10 * factor, 80)),
    "glacier": lambda factor: applications.glacier(applications.wavy_slab(16 * factor, 6 * factor, 40)),
    "iron_core": lambda factor: applications.iron_core(cube(24 * factor)),
    "artery": lambda factor: applications.artery(11 * factor),
    "mantle": lambda factor: applications.sinking_block(12 * factor),
    "spectral": lambda factor: applications.spectral(9 * factor),
    "casting": lambda factor: applications.casting(44 * factor),
}
HARD: dict[str, Callable[[float], Problem]] = {
    "incompressible": lambda factor: solids.solid(square(100 * factor), 1e5, 2),
    "anisotropic": lambda factor: gradient_laws.with_term(square(300 * factor), gradient_laws.anisotropy),
    "convection": lambda factor: gradient_laws.with_term(square(300 * factor),
                                                         lambda u, v: Constant(4e3) * (u.dx(0) - 1) * v),
    "curl_curl": lambda factor: electromagnetism.magnet(cube(16 * factor)),
    "indefinite": lambda factor: gradient_laws.with_term(square(300 * factor), lambda u, v: -Constant(3e3) * u * v),
    "sheet": lambda factor: solids.sheet(60 * factor),
    "cahn_hilliard": lambda factor: phase_fields.cahn_hilliard(square(180 * factor), False),
    "cahn_hilliard_swapped": lambda factor: phase_fields.cahn_hilliard(square(180 * factor), True),
}
PROBLEMS = MAIN | COUPLED | APPLICATIONS | FURTHER | HARD
