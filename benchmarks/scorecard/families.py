"""The scorecard's seeded random problems, each named ``random/family seed``.

A seed selects a family from its list, and the family's parameters from that list's random stream. A list therefore
never changes: new families go in a new one.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from benchmarks.problems import (
    buoyancy,
    charges,
    electromagnetism,
    fluids,
    glaciers,
    gradient_laws,
    heat_transfer,
    obstacles,
    optimal_control,
    phase_fields,
    porous_media,
    random_laws,
    reactions,
    several_roots,
    solids,
)
from benchmarks.problems.draws import System
from benchmarks.problems.problem import Case, Problem
from benchmarks.scorecard.answers import Solution
from benchmarks.scorecard.entry import Entry, plain
from benchmarks.scorecard.truth import marched_solution, ramped_solution

#: Families that draw a Problem, from stream 1.
_PROBLEMS = [
    porous_media.steady_soil, porous_media.transient_soil, reactions.reaction, heat_transfer.phase_change,
    gradient_laws.random_contrast, charges.graded_mesh, heat_transfer.coupled_fields, fluids.convection,
    porous_media.degenerate_diffusion, obstacles.contact, electromagnetism.curl_curl,
]
#: Families that draw a Model, by stream.
_MODELS = {
    2: [reactions.reaction_network, reactions.bioreactor, charges.electrolyte, charges.junction, buoyancy.buoyant_flow,
        heat_transfer.joule_heating, glaciers.warm_ice, obstacles.hot_contact, solids.rubber, solids.beam,
        fluids.channel, phase_fields.demixing, charges.electrode],
    3: [heat_transfer.radiation, fluids.gas_bearing, reactions.chemotaxis, porous_media.packed_bed,
        optimal_control.crowd],
    4: [porous_media.cartilage, reactions.gas_mixture, porous_media.hillslope, electromagnetism.amplifier,
        electromagnetism.tokamak],
}
#: Families that draw a Study with several roots, by stream.
_MARCHED = {
    5: [several_roots.logistic_growth, several_roots.bistable_growth, several_roots.competing_species,
        several_roots.radiating_strip, several_roots.loading_and_unloading],
    6: [several_roots.ferromagnet, several_roots.ice_albedo, several_roots.dryland, several_roots.nematic_cell,
        several_roots.toggle_switch],
}
#: The seeds on which a mechanism once failed, by stream. The random laws count as stream 0.
_HARD_SEEDS = {0: (203,), 2: (156, 208, 234, 390, 520, 728)}


def entries(fresh: int) -> Iterator[Entry]:
    for law, seed, is_sampled in _members(random_laws.FAMILIES, 0, 301, fresh):
        yield plain(f"random/{law} {seed}", lambda seed=seed: random_laws.generate(seed).problem, is_sampled=is_sampled)
    for family, seed, is_sampled in _members(_PROBLEMS, 1, 301, fresh):
        yield plain(f"random/{family.__name__} {seed}", partial(_problem, family, seed), is_sampled=is_sampled)
    for stream, families in _MODELS.items():
        for family, seed, is_sampled in _members(families, stream, 601, fresh):
            yield _system(family, stream, seed, is_sampled)
    for stream, families in _MARCHED.items():
        for family, seed, is_sampled in _members(families, stream, 601, fresh):
            yield _marched(family, stream, seed, is_sampled)


def _members(families: Sequence, stream: int, first: int, fresh: int) -> Iterator[tuple]:
    """Twenty seeds of each family, and whether CI runs each. It takes the first two, and the hard ones."""
    start = first + 40 * len(families) * fresh
    hard = () if fresh else _HARD_SEEDS.get(stream, ())
    for seed in (*range(start, start + 40 * len(families), 2), *hard):
        yield families[seed // 2 % len(families)], seed, seed in hard or seed < start + 4 * len(families)


def _problem(family: Callable, seed: int) -> Problem:
    return family(np.random.default_rng([1, seed]))


def _system(family: Callable, stream: int, seed: int, is_sampled: bool) -> Entry:
    def draw() -> System:
        return System.drawn(family, np.random.default_rng([stream, seed]))

    def in_units() -> Case:
        system = draw()
        return Case(system.problem, units=system.units)

    name = f"random/{family.__name__} {seed}"
    return Entry(name, in_units, Solution(name, lambda: ramped_solution(draw())),
                 build_for_peers=lambda: Case(draw().plain), is_sampled=is_sampled)


def _marched(family: Callable, stream: int, seed: int, is_sampled: bool) -> Entry:
    def without_units() -> Case:
        return family(np.random.default_rng([stream, seed])).posed()

    def in_units() -> Case:
        study = family(rng := np.random.default_rng([stream, seed]))
        units, weights = 10 ** rng.uniform(-8, 8, (2, len(study.model.spaces)))
        return replace(study.posed(units, weights), units=units)

    name = f"random/{family.__name__} {seed}"
    return Entry(name, in_units, Solution(name, lambda: marched_solution(without_units())),
                 build_for_peers=without_units, is_sampled=is_sampled)
