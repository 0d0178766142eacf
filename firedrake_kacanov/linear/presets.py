"""The linear solver that suits a problem: a table for its blocks, and the sizes from which each solver pays."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum
from typing import NamedTuple

from firedrake_kacanov import option_sets
from firedrake_kacanov.linear.block_solvers import BlockSolver, Multigrid, PointBlockMultigrid
from firedrake_kacanov.linear.blocks import Block, Layout
from firedrake_kacanov.option_sets import Options, under


class Preset(NamedTuple):
    """The solver for one kind of block."""

    name: str
    suits: Callable[[Block], bool]
    solver: type[BlockSolver]
    options: Options


def _smoothing(pc: Options, side: str = "") -> Options:
    return under(f"mg_levels_{side}", {"ksp_type": "richardson", "ksp_max_it": 1, **pc})


_FACTORS: Options = {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 200}
_INCOMPLETE: Options = {"pc_type": "bjacobi", "sub_pc_type": "ilu", "sub_pc_factor_zeropivot": 0.0}
_ALGEBRAIC: Options = {"pc_type": "gamg", **_smoothing({"pc_type": "sor"})}
# A forward sweep on the way down and a backward one on the way up keep the cycle symmetric.
_DIFFUSION: Options = {
    "pc_mg_distinct_smoothup": True, **_smoothing({"pc_type": "sor", "pc_sor_local_forward": True}),
    **_smoothing({"pc_type": "sor", "pc_sor_local_backward": True}, "up_"), **under("mg_coarse_", _ALGEBRAIC)}
_REACTIONS: Options = _smoothing(_INCOMPLETE) | under("mg_coarse_", _FACTORS)

#: A block gets the first that suits it.
PRESETS = [
    Preset("a pressure mass matrix", lambda block: block.velocity is not None, BlockSolver, _INCOMPLETE),
    Preset("factors", lambda block: not block.is_diffusion, BlockSolver, _FACTORS),
    Preset("point-block multigrid", lambda block: len(block.fields) > 1, PointBlockMultigrid, _REACTIONS),
    Preset("geometric multigrid", lambda block: block.has_hierarchy, Multigrid, _DIFFUSION),
    Preset("p-multigrid", lambda block: not block.is_lowest_order, Multigrid, _DIFFUSION),
    Preset("algebraic multigrid", lambda block: True, Multigrid, _DIFFUSION),
]


def preset_for(block: Block) -> Preset:
    return next(preset for preset in PRESETS if preset.suits(block))


@dataclass(frozen=True)
class Sizes:
    """Where each solver begins to pay, and what a factorisation costs."""

    #: A smaller problem keeps Firedrake's LU.
    cholesky: int = 5_000
    #: The unknowns from which multigrid is tried, in two and three dimensions.
    multigrid: tuple[int, int] = (40_000, 8_000)
    #: The cost of a factorisation in multigrid iterations, at the size from which multigrid is tried.
    price: float = 40.0
    #: The cost of a factorisation grows with this power of the size, in two and three dimensions.
    price_growth: tuple[float, float] = (0.25, 0.8)


SIZES = Sizes()
# In 2D this ordering gives factors as fast as nested dissection's, which takes longer to find than they do.
_MINIMUM_FILL = {"mat_mumps_icntl_7": 2}


@dataclass(frozen=True)
class MatrixProperties:
    """What the matrices and the linear solves have shown so far."""

    is_symmetric: bool
    #: Why multigrid is not to be used, or nothing.
    objection: str = ""
    #: False along a branch, where CG would break down past the first fold.
    is_definite: bool = True


class Kind(Enum):
    """Who solves, and how."""

    USERS = "the KSP's own"
    LU = "LU"
    CHOLESKY = "Cholesky"
    MULTIGRID = "multigrid"


@dataclass(frozen=True)
class Choice:
    """``options`` would give the same solver. With none, it is Firedrake's default."""

    kind: Kind
    why: str
    options: Options
    name: str = ""
    is_geometric: bool = False

    @property
    def is_iterative(self) -> bool:
        return self.kind is Kind.MULTIGRID

    def __str__(self) -> str:
        return f"{self.name or self.kind.value}, as {self.why}" + f": {self.options}" * bool(self.options)


def is_small(layout: Layout) -> bool:
    """Whether no solver would gain on Firedrake's LU."""
    return layout.unknowns < SIZES.cholesky or layout.dimension < 2


def choose(layout: Layout, properties: MatrixProperties) -> Choice:
    is_symmetric = properties.is_symmetric and layout.fields == 1
    if objection := properties.objection or _objection(layout):
        if not is_symmetric:
            return Choice(Kind.LU, objection, {})
        options = option_sets.CHOLESKY | (_MINIMUM_FILL if layout.dimension == 2 else {})
        return Choice(Kind.CHOLESKY, f"{objection}, and the operator is symmetric", options)
    blocks = layout.blocks
    names = [preset_for(block).name for block in blocks]
    name = names[0] if len(blocks) == 1 else "a sweep with " + ", ".join(
        f"{name} for {' and '.join(map(layout.user.field_name, block.fields))}"
        for name, block in zip(names, blocks, strict=True))
    options = option_sets.BLOCK_MULTIGRID
    if is_symmetric and properties.is_definite:
        options = {name: value for name, value in options.items() if not name.startswith("ksp_")} | {"ksp_type": "cg"}
    return Choice(Kind.MULTIGRID, "the problem is large", options, name, any(block.has_hierarchy for block in blocks))


def factorisation_price(layout: Layout) -> float:
    """In multigrid iterations. It comes from counts, as timings would not repeat."""
    flat, solid = (SIZES.price * (layout.unknowns / least) ** growth
                   for least, growth in zip(SIZES.multigrid, SIZES.price_growth, strict=True))
    return flat if layout.dimension == 2 else max(flat, solid * layout.bulk**1.5)


def _objection(layout: Layout) -> str:
    if layout.unknowns < SIZES.multigrid[layout.dimension - 2]:
        return "multigrid does not pay at this size"
    return "" if layout.is_split_by_multigrid else "the problem does not split into diffusions and flows"
