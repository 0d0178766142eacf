"""The scorecard's problems. Each name is ``group/problem``, and a generated problem's ends in its seed."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
from firedrake import dx

from benchmarks import (
    broken,
    coupled,
    families,
    further,
    generated,
    hard,
    large_problems,
    lookalikes,
    multiphysics,
    obstacles,
    problems,
    reported,
    time_loops,
    unseen,
)
from benchmarks.case import Case
from benchmarks.scorecard.answers import Fault, Solution, Sound, Value
from benchmarks.truth import Truth, fields_of, reference_solution

_STOCK = {"snes_linesearch_type": "bt", "snes_rtol": 1e-10, "snes_stol": 1e-10, "snes_max_it": 500}


class Entry(NamedTuple):
    name: str
    build: Callable[[], Case]
    answer: Sound | Fault
    #: The most steps that the problem ought to take, whatever Newton's method does.
    most_steps: int | None = None
    #: The same problem without its random units, which suits a stock solver best.
    build_for_peers: Callable[[], Case] | None = None
    #: Whether CI runs it.
    is_sampled: bool = True


def entries(fresh: int = 0) -> dict[str, Entry]:
    """Every problem by name. With ``fresh`` above zero, the generated ones have other seeds."""
    groups = (_benchmark_set(), _reported(), _multiphysics(), _hard(), _lookalikes(), _bounded(), _time_loops(),
              _fine_meshes(), _broken(), _generated(fresh))
    return {entry.name: entry for group in groups for entry in group}


def _plain(name: str, pose: Callable[[], problems.Problem], **rest: Any) -> Entry:
    return Entry(name, lambda: Case(pose()), Solution(name, lambda: reference_solution(pose())), **rest)


def _measured(pose: Callable[[], problems.Problem], measure: Callable[[fd.Function], Any], **rest: Any) -> Case:
    problem = pose()
    return Case(problem, measure(problem.u) * dx(degree=4), **rest)


def _solved_by_stock(name: str, build: Callable[[], Case], options: dict) -> Entry:
    def find() -> Truth:
        (case := build()).solve(_STOCK | options)
        return Truth("a stock solver", fields_of(case.problem.u))

    return Entry(name, build, Solution(name, find))


def _benchmark_set() -> Iterator[Entry]:
    for name in problems.PROBLEMS:
        yield _plain(f"benchmark/{name}", partial(problems.benchmark, name))


def _reported() -> Iterator[Entry]:
    for name, (pose, measure, value, digits) in reported.KNOWN.items():
        yield Entry(f"reported/{name}", partial(_measured, pose, measure), Value(value, 10**-digits / abs(value)), 99)


def _multiphysics() -> Iterator[Entry]:
    def posed(make: Callable[[], multiphysics.Study], weights: Any = 1.0) -> Case:
        return make().posed(weights=weights)

    for name, (make, value, most_steps) in multiphysics.KNOWN.items():
        yield Entry(f"multiphysics/{name}", partial(posed, make), Value(value), most_steps)
    for name, (make, value) in multiphysics.SCALED.items():
        for number, weights in enumerate([(1, 1, 1), (1e-8, 1, 1e6), (1e7, 1e-5, 1)]):
            yield Entry(f"units/{name} {number}", partial(posed, make, weights), Value(value))


def _hard() -> Iterator[Entry]:
    for group, table in ("hard", hard.KNOWN), ("steady", hard.STEADY_STATES):
        for name, (build, value, most_steps) in table.items():
            yield Entry(f"{group}/{name}", build, Value(value), most_steps)


def _lookalikes() -> Iterator[Entry]:
    for name, (build, value) in lookalikes.KNOWN.items():
        yield Entry(f"lookalike/{name}", build, Value(value))


def _bounded() -> Iterator[Entry]:
    def case(pose: Callable[[], obstacles.Bounded], **options: Any) -> Case:
        problem, bounds = pose()
        return Case(problem, options=options, bounds=bounds)

    def pressed_in_stages() -> Truth:
        u = None
        for depth in np.linspace(0.02, 0.1, 5):
            stage = case(partial(obstacles.punch, depth))
            stage.problem.u.dat.data[:] = u.dat.data_ro if u is not None else 0
            stage.solve(_STOCK | obstacles.PEER)
            u = stage.problem.u
        return Truth("a ramp", fields_of(u))

    ice, peer = partial(obstacles.ice_cap, 100), obstacles.PEER | {"snes_linesearch_order": 1}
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
    for build in time_loops.LOOPS:
        yield _solved_by_stock(f"time loop/{build.__name__.replace('_', ' ')}", build, {})


def _fine_meshes() -> Iterator[Entry]:
    for name, (pose, value) in large_problems.FINE.items():
        yield Entry(f"fine/{name}", partial(_measured, pose, lambda u: u.subfunctions[0] ** 2), Value(value))


def _broken() -> Iterator[Entry]:
    def mistaken(mistake: Callable, kind: str) -> broken.Broken:
        return mistake(broken.model(kind), np.random.default_rng(0))

    def entry(name: str, pose: Callable[[], problems.Problem], kind: str, pattern: str = "") -> Entry:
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


def _generated(fresh: int) -> Iterator[Entry]:
    """Twenty seeds of each family. CI takes the first two, and a few on which a mechanism once failed."""
    def seeds(kinds: int, first: int, extra: tuple[int, ...] = ()) -> Iterator[tuple[int, bool]]:
        start = first + 40 * kinds * fresh
        yield from ((seed, seed < start + 4 * kinds) for seed in range(start, start + 40 * kinds, 2))
        yield from ((seed, True) for seed in extra if not fresh)

    for group, module, extra in ("quasilinear", generated, (203,)), ("families", families, ()):
        for seed, is_sampled in seeds(len(module.FAMILIES), 301, extra):
            family = module.FAMILIES[seed // 2 % len(module.FAMILIES)]
            yield _plain(f"{group}/{getattr(family, '__name__', family)} {seed}",
                         lambda module=module, seed=seed: module.generate(seed).problem, is_sampled=is_sampled)
    for group, module, extra in (("coupled", coupled, (156, 208, 234, 390, 520, 728)), ("further", further, ()),
                                 ("unseen", unseen, ())):
        for seed, is_sampled in seeds(len(module.FAMILIES), 601, extra):
            name = f"{group}/{module.FAMILIES[seed // 2 % len(module.FAMILIES)].__name__} {seed}"
            yield _system(name, partial(module.generate, seed), is_sampled)


def _system(name: str, draw: Callable[[], coupled.System], is_sampled: bool) -> Entry:
    def in_units() -> Case:
        system = draw()
        return Case(system.problem, units=system.units)

    return Entry(name, in_units, Solution(name, lambda: draw().truth()), build_for_peers=lambda: Case(draw().plain),
                 is_sampled=is_sampled)
