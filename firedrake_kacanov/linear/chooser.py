"""Supply the solver for each linear solve: the user's KSP, or our choice until that gives way to factors."""

import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from firedrake.petsc import PETSc

from firedrake_kacanov.backend import capi
from firedrake_kacanov.backend.galerkin import positions
from firedrake_kacanov.backend.ksp import PETSC_LIMITS, is_untouched
from firedrake_kacanov.backend.mumps import has_mumps_controls
from firedrake_kacanov.backend.settings import changed, defaults_inserted, prefix_of
from firedrake_kacanov.core.failure import reason_name
from firedrake_kacanov.core.log import Log
from firedrake_kacanov.core.noise import NOISE
from firedrake_kacanov.core.scaling import Scaling
from firedrake_kacanov.core.vectors import entries, fill
from firedrake_kacanov.forms.assembly import has_entries
from firedrake_kacanov.linear import choice, private
from firedrake_kacanov.linear.blocks import Layout
from firedrake_kacanov.linear.budget import Budget
from firedrake_kacanov.linear.choice import Choice, MatrixProperties, SolverKind
from firedrake_kacanov.linear.krylov import Krylov, LinearResult
from firedrake_kacanov.linear.operator import AssembledOperator
from firedrake_kacanov.linear.split import Split


@dataclass(frozen=True)
class RateLimits:
    """What a chosen solver is held to."""

    #: A rate is judged after this fraction of a factorisation's price, as CG's residual may rise at first.
    grace: float = 0.25
    #: Factors serve several steps, so multigrid must gain at least this many digits for their price.
    digits: float = 4.0
    #: A solve with factors costs this times the square root of their price.
    substitution: float = 0.3
    #: Any step may make this many solves with its matrix. After more, as many again are expected.
    usual_solves: int = 5
    #: The gap between a row and its column that rounding explains, over the diagonal entry.
    asymmetry: float = 1e-10
    #: A block's solver is to blame for a slow sweep if it leaves more of an error than this in one cycle.
    poor_contraction: float = 0.85
    #: A block with over this fraction of the unknowns costs nearly as much to factorise as the whole.
    large_block: float = 0.6
    #: A matrix is unlike another if a random vector's image differs by this fraction in some field.
    unlike: float = 0.5


RATE = RateLimits()
_USERS = Choice(SolverKind.USERS, "it is set by the user or no choice applies", {})
_SMALL = Choice(SolverKind.LU, "the problem is small", {})


@dataclass(eq=False)
class KeptChoice:
    """What one solver keeps of its linear solvers between its solves."""

    layout: Layout
    properties: MatrixProperties | None = None
    #: The KSP that stands in for the user's, with the choice that it is set to and that choice's sweep.
    ksp: PETSc.KSP | None = None
    choice: Choice = _USERS
    split: Split | None = None
    #: The versions of the matrix that the sweep was last set up for, and last given.
    set_up_for: tuple[int, int] = (0, 0)
    refreshed_for: tuple[int, int] = (0, 0)
    #: The KSP that iterates with old factors.
    outer: PETSc.KSP | None = None


class Chooser:
    """``properties`` is None if no choice may be made. ``noise_fraction`` gives a residual's share of noise."""

    def __init__(self, snes: PETSc.SNES, users: Krylov, kept: KeptChoice, properties: MatrixProperties | None,
                 occasion: str, operator: AssembledOperator, scaling: Scaling,
                 noise_fraction: Callable[[np.ndarray], float], log: Log) -> None:
        self._snes, self._users, self._kept, self._occasion = snes, users, kept, occasion
        self._operator, self._scaling, self._vectors = operator, scaling, scaling.vectors
        self._noise_fraction, self._log = noise_fraction, log
        self._later_digits, self._error, self._has_compared = RATE.digits, "", False
        self.completes_preonly = False
        # For each solve with the present matrix, its iterations beyond what a solve with factors would cost.
        self._spent: list[float] = []
        #: The choice, and the solver that carries it out.
        self.choice, self.krylov = _USERS, users
        if properties and choice.is_small(kept.layout):
            # Nothing would change, so the options need not be searched.
            self.choice = _SMALL if users.is_direct and users.ksp.getPC().getType() == "lu" else _USERS
        elif properties and is_untouched(users.ksp):
            if self._vectors.any(np.array(kept.layout.positions != positions(kept.layout.mesh))):
                kept.layout = Layout(kept.layout.user)
            self._choose(kept.properties or properties)
        else:
            kept.ksp = None

    def defer_to_user(self) -> None:
        """The user may set the KSP at any time, as in a monitor."""
        users = self._users.ksp
        if self._kept.ksp and (not is_untouched(users) or has_mumps_controls(users.getPC())):
            self.choice, self.krylov, self._kept.ksp = _USERS, self._users, None

    @contextmanager
    def new_preconditioner(self) -> Iterator[Krylov]:
        """The solver, set up for the present operator. One of our choice that cannot be set up gives way."""
        while self._kept.ksp and not self._set_up():
            self._give_up("could not be set up")
        with self._iterating(None) as krylov:
            yield krylov

    @contextmanager
    def old_preconditioner(self, price: float | None) -> Iterator[Krylov]:
        """The solver with no set-up, for as long as that is cheaper than the ``price`` of one, in iterations.

        With no price it is only applied as it is, for an estimate.
        """
        kept, matrix = self._kept, self._users.ksp.getOperators()[1]
        while kept.ksp and kept.set_up_for == (0, 0) and not self._set_up():
            self._give_up("could not be set up")
        if kept.ksp and kept.split and kept.refreshed_for != _version(matrix):
            kept.split.refresh(matrix)
            kept.refreshed_for, self._spent = _version(matrix), []
        limit, self._later_digits = math.ceil(2 * price) if price else PETSC_LIMITS[2], RATE.digits * bool(price)
        with self.krylov.keeping_preconditioner(limit), self._iterating(price) as krylov:
            yield krylov
        self._later_digits = RATE.digits

    def completing_preonly(self) -> AbstractContextManager[None]:
        """Within this, a ``preonly`` KSP that does not invert the operator is FGMRES's preconditioner."""
        return changed(partial(setattr, self, "completes_preonly"), self.completes_preonly, True)

    def gives_way(self, result: LinearResult) -> bool:
        """Whether a solver of our choice has failed or was slow, and another has taken its place."""
        if result.reason > 0 or not self.choice.options:
            return False
        is_slow = result.reason == PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT
        self._give_up("was too slow" if is_slow else f"met {reason_name(result.reason)}", self._poorest_block())
        return True

    @contextmanager
    def _iterating(self, price: float | None) -> Iterator[Krylov]:
        """The solver or, if it is ``preonly`` and is not exact, FGMRES with it as the preconditioner."""
        inner, operator, kept = self.krylov, self._operator, self._kept
        # A matrix-free preconditioner sees active bounds only as a penalty, so it is inexact.
        is_inexact = price or (operator.active is not None and not all(map(has_entries, operator.matrices)))
        if self.completes_preonly and not (inner.is_direct and operator.matrices[0] == operator.matrices[1]):
            is_inexact = True
        if is_inexact and inner.ksp.getType() == "preonly":
            kept.outer = kept.outer or private.outer_ksp(self._users.ksp)
            kept.outer.setTolerances(rtol=inner.ksp.getTolerances()[0], max_it=inner.ksp.getTolerances()[3])
            with inner.running():
                yield private.PrivateKSP(self._snes, kept.outer, operator, self._scaling, inner.ksp.solve,
                                         lambda rhs: Budget(price or math.inf))
        else:
            yield inner
        if kept.ksp and kept.split:
            self._spent.append(max(kept.ksp.getIterationNumber() - RATE.substitution * math.sqrt(self._price), 0))

    def _budget(self, rhs: np.ndarray) -> Budget:
        """An estimate is judged by its own digits alone."""
        spent = sum(self._spent[RATE.usual_solves:]) if self._later_digits else 0.0
        is_rounding = NOISE.suspected * self._noise_fraction(rhs) > 1
        return Budget(self._price, RATE.grace * self._price, self._later_digits, spent, is_rounding)

    @cached_property
    def _price(self) -> float:
        return choice.factorisation_price(self._kept.layout)

    def _choose(self, properties: MatrixProperties, is_afresh: bool = False) -> None:
        kept, prefix = self._kept, prefix_of(self._users.ksp) + private.PREFIX
        kept.properties, self.choice = properties, choice.choose(kept.layout, properties, self._occasion)
        if not (kept.ksp or self.choice.options):
            return
        if not kept.ksp:
            kept.ksp, kept.choice = private.stand_in(self._users.ksp), _USERS
        if kept.choice != self.choice:
            self._log.note("linear", f"solver chosen: {self.choice}")
        if is_afresh or (kept.choice.kind, kept.choice.presets) != (self.choice.kind, self.choice.presets):
            presets, kept.set_up_for = self.choice.presets, (0, 0)
            kept.split = Split(kept.layout, presets, prefix, self._vectors) if presets else None
            kept.ksp.setPC(private.python_pc(kept.ksp, kept.split.view) if kept.split else self._factors(prefix))
        kept.choice = self.choice
        kept.ksp.setType(self.choice.options.get("ksp_type", "preonly"))
        kept.ksp.setGMRESRestart(self.choice.options.get("ksp_gmres_restart", 1))
        self.krylov = private.PrivateKSP(self._snes, kept.ksp, self._operator, self._scaling,
                                         partial(self._swept, kept.split) if kept.split else None, self._budget,
                                         kept.split.emphasis if kept.split else 1.0)
        self.krylov.may_hide_errors = bool(kept.split)

    def _factors(self, prefix: str) -> PETSc.PC:
        """LU reads Firedrake's defaults under the user's prefix, and Cholesky its own options under ours."""
        pc = PETSc.PC().create(self._snes.comm)
        pc.setOptionsPrefix(prefix if self.choice.options else prefix_of(self._users.ksp))
        pc.incrementTabLevel(0, parent=self._users.ksp)
        with defaults_inserted(prefix, self.choice.options):
            pc.setFromOptions()
        return pc

    def _set_up(self) -> bool:
        """Whether that worked on all ranks. In ``KSPSolve`` an error would leave PETSc's count of solves raised."""
        kept, matrix = self._kept, self._users.ksp.getOperators()[1]
        self._review(matrix)
        assert kept.ksp
        # A script may ask for the factors' matrix after a solve, to set MUMPS's controls.
        self._users.ksp.getPC().setFactorSetUpSolverType()
        kept.ksp.setOperators(matrix)
        with self._catching():
            if kept.split and kept.set_up_for != _version(matrix):
                self._spent = []
                kept.split.set_up(matrix)
            elif self.choice.kind is SolverKind.CHOLESKY:
                with defaults_inserted(prefix_of(self._users.ksp) + private.PREFIX, self.choice.options):
                    kept.ksp.setUp()
        kept.set_up_for = kept.refreshed_for = _version(matrix)
        return not self._vectors.any(np.array(bool(self._error)))

    def _review(self, matrix: PETSc.Mat) -> None:
        """Once in a solve, drop the verdicts and coarse levels that are from an unlike matrix. Then test symmetry."""
        kept, norms = self._kept, self._scaling.field_norms
        assert (properties := kept.properties)
        if not self._has_compared and (kept.split or properties.objection):
            self._has_compared, old, new = True, properties.fingerprint, self._image(matrix)
            if old is None or (norms(new - old) > RATE.unlike * np.minimum(norms(new), norms(old))).any():
                self._choose(MatrixProperties(properties.is_symmetric, properties.is_definite, fingerprint=new), True)
        if properties.is_symmetric and kept.layout.fields == 1:
            image = self._image(matrix)
            matrix.multTranspose(self._vectors.state, self._vectors.direction)
            gap, diagonal = image - self._vectors.direction.array_r, matrix.getDiagonal(self._vectors.state).array_r
            if self._vectors.any(np.abs(gap) > RATE.asymmetry * (np.abs(image) + np.abs(diagonal))):
                self._choose(replace(kept.properties, is_symmetric=False))

    def _image(self, matrix: PETSc.Mat) -> np.ndarray:
        matrix.mult(fill(self._vectors.state, self._vectors.noise()), self._vectors.residual)
        return entries(self._vectors.residual)

    def _swept(self, split: Split, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """An error leaves a result that is not finite, which ends the KSP on all ranks."""
        y.array_w[:] = np.nan
        with self._catching():
            split.apply(x, y)

    def _poorest_block(self) -> int | None:
        """The number of a small block whose solver does not converge on that block alone, if there is one."""
        layout, split, worst = self._kept.layout, self._kept.split, (RATE.poor_contraction, -1)
        for number, part in enumerate(split.parts if split else ()):
            if part.preset.is_scalable and part.block.stands_alone and len(layout.blocks) > 1:
                contraction = math.inf
                with self._catching():
                    contraction = part.contraction()
                worst = max(worst, (-self._vectors.least(-contraction), number))
        is_small = worst[1] >= 0 and layout.blocks[worst[1]].unknowns <= RATE.large_block * layout.unknowns
        return worst[1] if is_small else None

    def _give_up(self, why: str, block: int | None = None) -> None:
        """Give one block, or the whole matrix, to factors. Cholesky's give way to LU."""
        kept, errors = self._kept, self._snes.comm.tompi4py().allgather(self._error)
        assert kept.properties
        if error := next(filter(None, errors), None):
            self._log.note("linear", f"{self.choice.kind.value} raised {error}")
        self._error, self._has_compared = "", True
        properties = replace(kept.properties, fingerprint=self._image(self._users.ksp.getOperators()[1]))
        if block is not None:
            self._log.note("linear", f"block {block} gives way to factors, as the sweep {why}")
            return self._choose(replace(properties, factored=properties.factored | {block}))
        self._choose(replace(properties, is_symmetric=properties.is_symmetric and bool(kept.split),
                             objection=f"{self.choice.kind.value} {why}"))

    @contextmanager
    def _catching(self) -> Iterator[None]:
        """Keep the first error of a solver of our choice, for the monitor."""
        try:
            with capi.returning_errors(), np.errstate(all="ignore"):
                yield
        except Exception as error:
            self._error = self._error or f"{type(error).__name__}: {' '.join(str(error).split())}"


def _version(matrix: PETSc.Mat) -> tuple[int, int]:
    return matrix.getId(), matrix.stateGet()
