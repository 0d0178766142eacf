"""Which linear solver suits a problem, if the user has set none: the table of presets, and the sizes that decide."""

from dataclasses import dataclass
from enum import Enum
from typing import Any

import numpy as np

from firedrake_kacanov import option_sets
from firedrake_kacanov.linear.blocks import Layout
from firedrake_kacanov.linear.presets.base import FACTORS, LU, Preset
from firedrake_kacanov.linear.split import preset_for


@dataclass(frozen=True)
class Crossovers:
    """Where each solver begins to pay, and what a factorisation costs."""

    #: A smaller problem keeps Firedrake's LU.
    cholesky: int = 5_000
    #: The unknowns from which multigrid is tried, in two and three dimensions.
    multigrid: tuple[int, int] = (40_000, 8_000)
    #: The cost of a factorisation in multigrid iterations, at the size from which multigrid is tried.
    price: float = 40.0
    #: The cost of a factorisation grows with this power of the size, in two and three dimensions.
    price_growth: tuple[float, float] = (0.25, 0.8)


SIZES = Crossovers()
# In 2D this ordering gives factors as fast as nested dissection's, which takes longer to find than they do.
_MINIMUM_FILL = {"mat_mumps_icntl_7": 2}


@dataclass(frozen=True, eq=False)
class MatrixProperties:
    """What the matrices and the linear solves have shown so far."""

    is_symmetric: bool
    #: False along a branch, where CG would break down past the first fold.
    is_definite: bool = True
    #: Why the sweep is not to be used, or nothing.
    objection: str = ""
    #: The blocks whose presets have given way to factors.
    factored: frozenset[int] = frozenset()
    #: A random vector's image under the matrix that these verdicts, or the sweep's coarse levels, are from.
    fingerprint: np.ndarray | None = None


class SolverKind(Enum):
    """Who solves, and how."""

    USERS = "the KSP's own"
    LU = "LU"
    CHOLESKY = "Cholesky"
    MULTIGRID = "multigrid"


@dataclass(frozen=True)
class Choice:
    """``options`` would give the same solver. With none, it is Firedrake's default."""

    kind: SolverKind
    why: str
    options: option_sets.Options
    name: str = ""
    #: One for each block of a sweep.
    presets: tuple[Preset, ...] = ()
    is_geometric: bool = False

    def __str__(self) -> str:
        return f"{self.name or self.kind.value}, as {self.why}" + f": {self.options}" * bool(self.options)


def is_small(layout: Layout) -> bool:
    """Whether no solver would gain on Firedrake's LU."""
    return layout.unknowns < SIZES.cholesky or layout.dimension < 2


def choose(layout: Layout, properties: MatrixProperties, occasion: str) -> Choice:
    """``occasion`` names a run of many solves with similar matrices, if this is one."""
    is_symmetric = properties.is_symmetric and layout.fields == 1
    if objection := properties.objection or _objection(layout, occasion):
        if not is_symmetric:
            return Choice(SolverKind.LU, objection, {})
        options = cholesky_options(layout.mesh)
        return Choice(SolverKind.CHOLESKY, f"{objection}, and the operator is symmetric", options)
    blocks, options = layout.blocks, dict(option_sets.BLOCK_MULTIGRID)
    presets = tuple(number not in properties.factored and preset_for(block) or FACTORS
                    for number, block in enumerate(blocks))
    name = presets[0].name if len(blocks) == 1 else "a sweep with " + ", ".join(
        f"{preset.name} for {' and '.join(map(layout.user.field_name, block.fields))}"
        for preset, block in zip(presets, blocks, strict=True))
    if is_symmetric and properties.is_definite and presets[0].is_symmetric:
        options = {name: value for name, value in options.items() if not name.startswith("ksp_")} | {"ksp_type": "cg"}
    for number in sorted(properties.factored):
        options |= option_sets.under(f"block_{number}_", LU)
    return Choice(SolverKind.MULTIGRID, "the problem is large", options, name, presets,
                  any(block.has_hierarchy for block in blocks))


def cholesky_options(mesh: Any) -> option_sets.Options:
    return option_sets.CHOLESKY | (_MINIMUM_FILL if mesh.topological_dimension == 2 else {})


def factorisation_price(layout: Layout) -> float:
    """In multigrid iterations. It comes from counts, as timings would not repeat."""
    flat, solid = (SIZES.price * (layout.unknowns / least) ** growth
                   for least, growth in zip(SIZES.multigrid, SIZES.price_growth, strict=True))
    return flat if layout.dimension == 2 else max(flat, solid * layout.bulk**1.5)


def _objection(layout: Layout, occasion: str) -> str:
    if layout.unknowns < SIZES.multigrid[layout.dimension - 2]:
        return "multigrid does not pay at this size"
    presets = {block: preset for block in layout.blocks if (preset := preset_for(block))}
    scalable = sum(block.unknowns for block, preset in presets.items() if preset.is_scalable)
    if len(presets) < len(layout.blocks) or 2 * scalable < layout.unknowns:
        return "the problem does not split into diffusions and flows"
    # In 2D a solve with kept factors costs less than one by algebraic multigrid, so they pay in the end.
    is_algebraic = layout.dimension == 2 and not any(block.has_hierarchy for block in layout.blocks)
    return f"factors can be kept through {occasion}" if occasion and is_algebraic else ""
