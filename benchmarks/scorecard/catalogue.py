"""The scorecard's problems. Each name is ``group/problem``, and a generated problem's ends in its seed."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np
from firedrake import dx

from benchmarks.peers import BOUNDED_PEER
from benchmarks.problems import (
    applications,
    broken,
    fluids,
    glaciers,
    gradient_laws,
    heat_transfer,
    obstacles,
    phase_fields,
    porous_media,
    reactions,
    solids,
)
from benchmarks.problems.problem import Bounded, Case, Problem
from benchmarks.problems.spaces import cube, square
from benchmarks.problems.units import Study
from benchmarks.scorecard import families, known
from benchmarks.scorecard.answers import Fault, Solution, Value
from benchmarks.scorecard.entry import Entry, plain
from benchmarks.scorecard.truth import Fields, fields_of

_STOCK = {"snes_linesearch_type": "bt", "snes_rtol": 1e-10, "snes_stol": 1e-10, "snes_max_it": 500}


def entries(fresh: int = 0) -> dict[str, Entry]:
    """Every problem by name. With ``fresh`` above zero, the generated ones have other seeds."""
    groups = (_benchmark_set(), _reported(), _multiphysics(), _hard(), _lookalikes(), _bounded(), _time_loops(),
              _fine_meshes(), _presets(), _broken(), families.entries(fresh))
    return {entry.name: entry for group in groups for entry in group}


def _measured(pose: Callable[[], Problem], measure: Callable[[fd.Function], Any], **rest: Any) -> Case:
    problem = pose()
    return Case(problem, measure(problem.u) * dx(degree=4), **rest)


def _solved_by_stock(name: str, build: Callable[[], Case], options: dict) -> Entry:
    def find() -> Fields:
        (case := build()).solve(_STOCK | options)
        return fields_of(case.problem.u)

    return Entry(name, build, Solution(name, find))


def _benchmark_set() -> Iterator[Entry]:
    for name in gradient_laws.PROBLEMS:
        yield plain(f"benchmark/{name}", partial(gradient_laws.benchmark, name))


def _reported() -> Iterator[Entry]:
    for name, (pose, measure, value, digits) in known.REPORTED.items():
        yield Entry(f"reported/{name}", partial(_measured, pose, measure), Value(value, 10**-digits / abs(value)), 99)


def _multiphysics() -> Iterator[Entry]:
    def posed(make: Callable[[], Study], weights: Any = 1.0) -> Case:
        return make().posed(weights=weights)

    for name, (make, value, most_steps) in known.MULTIPHYSICS.items():
        yield Entry(f"multiphysics/{name}", partial(posed, make), Value(value), most_steps)
    for name, (make, value) in known.SCALED.items():
        for number, weights in enumerate([(1, 1, 1), (1e-8, 1, 1e6), (1e7, 1e-5, 1)]):
            yield Entry(f"units/{name} {number}", partial(posed, make, weights), Value(value))


def _hard() -> Iterator[Entry]:
    for group, table in ("hard", known.HARD), ("practice", known.FROM_PRACTICE), ("steady", known.STEADY_STATES):
        for name, (build, value, most_steps) in table.items():
            yield Entry(f"{group}/{name}", build, Value(value), most_steps)


def _lookalikes() -> Iterator[Entry]:
    for name, (build, value) in known.LOOKALIKES.items():
        yield Entry(f"lookalike/{name}", build, Value(value))


def _bounded() -> Iterator[Entry]:
    def case(pose: Callable[[], Bounded], **options: Any) -> Case:
        problem, bounds = pose()
        return Case(problem, options=options, bounds=bounds)

    def pressed_in_stages() -> Fields:
        u = None
        for depth in np.linspace(0.02, 0.1, 5):
            stage = case(partial(obstacles.punch, depth))
            stage.problem.u.dat.data[:] = u.dat.data_ro if u is not None else 0
            stage.solve(_STOCK | BOUNDED_PEER)
            u = stage.problem.u
        return fields_of(u)

    ice, peer = partial(glaciers.ice_cap, 100), BOUNDED_PEER | {"snes_linesearch_order": 1}
    builds = {"ball": partial(case, lambda: obstacles.ball(obstacles.ball_mesh(32))),
              "ball on a hierarchy": partial(case, lambda: obstacles.ball(obstacles.ball_mesh(64, 3))),
              **{f"dome with p = {p}": partial(case, lambda p=p: obstacles.dome(fd.UnitSquareMesh(24, 24), p))
                 for p in (1.5, 4)},
              "ice cap": partial(case, ice, snes_stol=0),
              "ice cap with PETSc's LU": partial(case, ice, snes_stol=0, ksp_type="preonly", pc_type="lu")}
    for name, build in builds.items():
        yield _solved_by_stock(f"bounded/{name}", build, peer)
    name = "bounded/punch"
    yield Entry(name, partial(case, partial(obstacles.punch, 0.1)), Solution(name, pressed_in_stages))


def _time_loops() -> Iterator[Entry]:
    loops = {"heat": heat_transfer.warming_plate, "burgers": fluids.burgers,
             "spinodal decomposition": phase_fields.spinodal_decomposition,
             "spreading mound": porous_media.spreading_mound}
    for name, build in loops.items():
        yield _solved_by_stock(f"time loop/{name}", build, {})


def _fine_meshes() -> Iterator[Entry]:
    for name, (pose, value) in known.FINE.items():
        yield Entry(f"fine/{name}", partial(_measured, pose, lambda u: u.subfunctions[0] ** 2), Value(value))


def _presets() -> Iterator[Entry]:
    """Each is just large enough for the linear solver that it is named after."""
    problems = {
        "Cholesky": lambda: gradient_laws.p_laplace(1.5, 1e-6, square(80)),
        "algebraic multigrid": lambda: solids.solid(cube(14)),
        "geometric multigrid": lambda: heat_transfer.conductor(square(208, 3)),
        "p-multigrid": lambda: heat_transfer.discontinuous_conductor(cube(7)),
        "point-block multigrid": lambda: reactions.species(cube(14)),
        "a pressure mass matrix": lambda: fluids.carreau_cavity(cube(7)),
        "a least-squares commutator": lambda: applications.artery(6, 20),
        "a pressure Laplacian": lambda: applications.reservoir(cube(8)),
        "column multigrid": lambda: applications.ice_sheet(applications.wavy_slab(24, 6, 80)),
        "auxiliary spaces": lambda: applications.iron_core(cube(12), conductivities=(1e-2, 1e-2)),
        "factors": lambda: reactions.immobile_species(cube(14)),
    }
    for name, pose in problems.items():
        yield _solved_by_stock(f"preset/{name}", lambda pose=pose: Case(pose()), {})


def _broken() -> Iterator[Entry]:
    def mistaken(mistake: Callable, kind: str) -> broken.Broken:
        return mistake(broken.model(kind), np.random.default_rng(0))

    def entry(name: str, pose: Callable[[], Problem], kind: str, pattern: str = "") -> Entry:
        return Entry(f"broken/{name}", lambda: Case(pose()), Fault(kind, pattern),
                     150 if kind in ("overload", "jump") else 60)

    for kind in broken.KINDS:
        for mistake, finding in broken.MISTAKES.items():
            yield entry(f"{kind}: {mistake.__name__.replace('_', ' ')}",
                        lambda mistake=mistake, kind=kind: mistaken(mistake, kind)[0].problem, finding)
    for cells, guess in (2, 0), (4, 0), (8, 300), (32, 0):
        yield entry(f"floating conductor {cells}", partial(broken.floating_conductor, cells, guess), "free mode")
    yield entry("floating island", broken.floating_island, "free mode")
    yield entry("root of a negative depth", lambda: broken.root_of_depth().problem, "not finite", "sqrt")
    yield entry("field without an equation", broken.field_without_equation, "no equation", "field 1")
    yield entry("past a fold", lambda: broken.bratu(10).problem, "overload")
    yield entry("thermostat", lambda: broken.thermostat(0.1).problem, "jump")
    yield entry("pull-in", broken.pull_in, "overload", r"0\.6[12]")
    yield entry("drained reservoir", broken.drained_reservoir, "overload", r"about 0\.8 of")
    yield entry("plastic collapse", broken.plastic_collapse, "overload")
    yield entry("conductivity that turns negative", heat_transfer.cryostat, "negative coefficient")
    yield entry("plastic bed that cannot hold its ice", glaciers.sliding_valley, "overload", "of the load")
    yield entry("well that draws more than flows in", lambda: porous_media.aquifer(2e4).problem, "overload",
                "of the load")
