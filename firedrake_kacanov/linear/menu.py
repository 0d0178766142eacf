"""The linear solver that suits a problem, from ``option_sets``."""

import math
from dataclasses import dataclass

from firedrake_kacanov import option_sets
from firedrake_kacanov.adapter.linear.layout import Layout


@dataclass(frozen=True)
class Sizes:
    """Where each solver begins to pay, and what a factorisation costs."""

    #: A smaller problem keeps Firedrake's LU.
    cholesky: int = 5_000
    #: The unknowns from which multigrid is tried, in two and three dimensions.
    multigrid: tuple[int, int] = (40_000, 8_000)
    #: The same for a flow with no hierarchy. In 2D, LU is faster.
    algebraic_flow: tuple[float, float] = (math.inf, 30_000)
    #: From this degree multigrid coarsens the degree first.
    high_degree: int = 3
    #: A factorisation costs as much as this many multigrid iterations at those sizes,
    price: float = 40.0
    #: and that grows with this power of the size, in two and three dimensions.
    price_growth: tuple[float, float] = (0.25, 0.8)


SIZES = Sizes()
# In 2D this ordering gives factors as fast as nested dissection's, which takes longer to find than they do.
_MINIMUM_FILL = {"mat_mumps_icntl_7": 2}


@dataclass(frozen=True)
class Lessons:
    """What the matrices and the linear solves have shown so far."""

    is_symmetric: bool
    #: Whether the diagonal is. F may be written with either sign.
    is_positive: bool = True
    #: What speaks against multigrid.
    objection: str = ""


@dataclass(frozen=True)
class Choice:
    """With no options, it is Firedrake's default."""

    name: str
    options: option_sets.Options
    why: str

    @property
    def is_iterative(self) -> bool:
        return self.options.get("ksp_type", "preonly") != "preonly"

    @property
    def is_geometric(self) -> bool:
        return "mg" in self.options.values()

    def __str__(self) -> str:
        return f"{self.name}, as {self.why}" + f": {self.options}" * bool(self.options)


def choose(layout: Layout, is_diffusion: bool, lessons: Lessons) -> Choice:
    objection, is_symmetric = lessons.objection, lessons.is_symmetric
    if layout.unknowns < SIZES.cholesky or layout.dimension < 2:
        return Choice("LU", {}, "the problem is small")
    if not (is_diffusion and layout.is_lagrange and (layout.fields == 1 or layout.is_flow)):
        objection = "the problem is neither a diffusion in H1 nor a flow"
    elif layout.unknowns < _least_for_multigrid(layout):
        objection = "multigrid does not pay at this size"
    if objection and is_symmetric and layout.fields == 1:
        options = option_sets.CHOLESKY | (_MINIMUM_FILL if layout.dimension == 2 else {})
        return Choice("Cholesky", options, f"{objection}, and the operator is symmetric")
    if objection:
        return Choice("LU", {}, objection)
    name, options, why = _multigrid(layout)
    # The matrix stays assembled, so that it can be factorised.
    options = {option: value for option, value in options.items() if not option.endswith("mat_type")}
    if options["ksp_type"] == "cg" and not (is_symmetric and lessons.is_positive):
        return Choice(name, options | {"ksp_type": "fgmres"}, f"{why}, and the operator does not suit CG")
    return Choice(name, options, why)


def factorisation_price(layout: Layout) -> float:
    """In multigrid iterations. It comes from counts, as timings would not repeat."""
    sizes = SIZES.multigrid[0], _least_for_multigrid(layout)
    flat, solid = (SIZES.price * (layout.unknowns / least) ** growth
                   for least, growth in zip(sizes, SIZES.price_growth, strict=True))
    return flat if layout.dimension == 2 else max(flat, solid * layout.bulk**1.5)


def _least_for_multigrid(layout: Layout) -> float:
    is_algebraic_flow = layout.is_flow and not layout.has_hierarchy
    return (SIZES.algebraic_flow if is_algebraic_flow else SIZES.multigrid)[layout.dimension - 2]


def _multigrid(layout: Layout) -> tuple[str, option_sets.Options, str]:
    if layout.is_flow:
        options = option_sets.STOKES_MULTIGRID if layout.has_hierarchy else option_sets.STOKES_GAMG
        for number, name in enumerate(layout.split_names):
            options = {option.replace(f"split_{number}_", f"split_{name}_"): value for option, value in options.items()}
        return "a Schur split", options, "the problem is a large flow"
    if layout.has_hierarchy:
        return "geometric multigrid", option_sets.MULTIGRID, "the problem is large and its mesh has a hierarchy"
    # p-multigrid would call the user's callbacks with vectors of a lower degree.
    if layout.degree >= SIZES.high_degree and not layout.user.has_callbacks:
        return "p-multigrid", option_sets.P_MULTIGRID, f"the problem is large and of degree {layout.degree}"
    name = "algebraic multigrid" + " with the rigid motions" * layout.is_vector
    return name, option_sets.GAMG, "the problem is large and in H1"
