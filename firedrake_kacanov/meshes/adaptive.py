"""Solve, estimate, mark and refine (Heid, Praetorius and Wihler, arXiv:2007.10750)."""

import inspect
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import firedrake
import numpy as np
import petsctools
from firedrake.petsc import PETSc
from pyadjoint import annotate_tape

from firedrake_kacanov.arguments import did_you_mean, require
from firedrake_kacanov.backend.refinement import refined
from firedrake_kacanov.meshes.bounds import bound_functions, check_bounds, make_feasible
from firedrake_kacanov.meshes.estimator import Estimator
from firedrake_kacanov.meshes.posing import Posed, first_stage, level_of, next_stage, options_on_level
from firedrake_kacanov.meshes.result import AdaptiveResult

Indicator = Callable[[firedrake.NonlinearVariationalProblem], firedrake.Function]
_INDICATOR = "a Python function of the problem for indicator"


@dataclass(frozen=True)
class AdaptiveLimits:
    """When a level, and the loop, ends."""

    #: Before the last mesh, a solve ends once |F| has halved and a step changes the indicators by this fraction.
    settled: float = 0.1
    #: A refinement that can add less than this fraction of the unknowns is not worth a solve.
    least_growth: float = 0.2
    #: With no limit on the size, give up if the estimate has not fallen while the size grew by this factor.
    fruitless_growth: int = 30


ADAPTIVE = AdaptiveLimits()
_SOLVER_ARGUMENTS = ("nullspace", "transpose_nullspace", "near_nullspace", "appctx", "options_prefix")


def solve_adaptively(problem: firedrake.NonlinearVariationalProblem, *, max_unknowns: int | None = None,
                     tolerance: float | None = None, solver_parameters: Mapping[str, Any] | None = None,
                     indicator: Indicator | None = None, fraction: float = 0.6, monitor: bool = False,
                     bounds: tuple[Any, Any] | None = None, **solver_arguments: Any) -> AdaptiveResult:
    """Solve ``problem`` on meshes that are refined where the error is largest. ``problem`` is left unchanged.

    :arg max_unknowns: the most unknowns that a mesh may have.
    :arg tolerance: the estimate at which to stop. Give this, ``max_unknowns``, or both.
    :arg solver_parameters: the options of every level's solver, whose ``snes_type`` is ``kacanov`` unless given.
    :arg indicator: a function from the problem on one mesh to a DG0 Function of cellwise errors, to use in place
        of :func:`estimate_error`.
    :arg fraction: the fraction of the squared estimate that the refined cells hold.
    :arg monitor: whether to print a line for each level.
    :arg bounds: a lower and an upper bound on the unknown, each an expression, a Function, a number or None.
    :arg solver_arguments: ``nullspace``, ``transpose_nullspace``, ``near_nullspace``, ``appctx`` and
        ``options_prefix``, as for a NonlinearVariationalSolver on the problem's own mesh.
    """
    _check(problem, max_unknowns, tolerance, fraction, solver_arguments)
    require(solver_parameters, Mapping | None, "solve_adaptively", "a dictionary for solver_parameters")
    require(indicator, Callable | None, "solve_adaptively", _INDICATOR)
    if isinstance(indicator, firedrake.Function):
        raise TypeError(f"solve_adaptively needs {_INDICATOR}, not a Function on one mesh.")
    check_bounds(bounds, problem.u)
    stage, rows = first_stage(Posed(problem, solver_arguments, bounds)), []  # type: ignore[var-annotated]
    refiner = _Refiner(fraction, max_unknowns or math.inf)
    while True:
        level = _Level(stage, petsctools.flatten_parameters(dict(solver_parameters or {})), indicator)
        level.solve(fully=not rows)
        mesh = refiner.refined(level) if level.estimate > (tolerance or 0) else None
        if not mesh:
            was_within = level.estimate <= (tolerance or 0)
            level.finish()
            mesh = refiner.refined(level) if was_within and level.estimate > (tolerance or 0) else None
        rows.append((level.unknowns, level.estimate, level.steps))
        if monitor:
            PETSc.Sys.Print(f"Level {len(rows) - 1}: {level.unknowns} unknowns, estimate {level.estimate:.3e}, "
                            f"{level.steps} steps", comm=stage.mesh.comm)
        if not mesh:
            unknowns, estimates, steps = map(np.array, zip(*rows, strict=True))
            return AdaptiveResult(stage.problem.u, stage.problem, level.indicator, unknowns, estimates, steps,
                                  bool(tolerance and level.estimate <= tolerance), stage.carried)
        if not max_unknowns:
            _check_progress(rows)
        stage = next_stage(stage, mesh)


class _Level:
    """The solver and the indicators on one mesh."""

    indicator: firedrake.Function

    def __init__(self, stage: Posed, options: dict[str, Any], indicator: Indicator | None) -> None:
        self.stage, self.unknowns = stage, stage.problem.u.function_space().dim()
        self.steps, self.estimate, self._is_solved = 0, math.inf, False
        self._indicate: Callable[[bool], firedrake.Function] = (
            (lambda finely: indicator(stage.problem)) if indicator else Estimator(stage.problem, stage.bounds))
        self._bounds = stage.bounds and bound_functions(stage.bounds, stage.u.function_space())
        if self._bounds and level_of(stage):
            make_feasible(self._bounds, stage.problem)
        self._solver = firedrake.NonlinearVariationalSolver(stage.problem, solver_parameters=self._options(options),
                                                            **stage.arguments)

    def solve(self, fully: bool) -> None:
        snes = self._solver.snes
        self._is_solved, self._first_norm = True, math.nan
        if not fully:
            snes.setMonitor(self._stop_when_settled)
        self._solver.solve(bounds=self._bounds)
        self.steps += snes.getIterationNumber()
        if self._is_solved:
            self._estimate()

    def finish(self) -> None:
        """Solve in full, and confirm the estimate on a finer sampling, as the result is to be reported."""
        if not self._is_solved:
            self.solve(fully=True)
        self._estimate(finely=True)

    def _stop_when_settled(self, snes: PETSc.SNES, iteration: int, norm: float) -> None:
        if snes.getConvergedReason() or (iteration == 0 and self.steps) or (iteration and math.isnan(self._first_norm)):
            return
        before = self.indicator.dat.data_ro if iteration else None
        self._estimate()
        if before is None:
            self._first_norm = norm
            return
        change = self._norm(before - self.indicator.dat.data_ro)
        if norm < self._first_norm / 2 and change <= ADAPTIVE.settled * self.estimate:
            snes.setConvergedReason(snes.ConvergedReason.CONVERGED_ITS)
            self._is_solved = False

    def _estimate(self, finely: bool = False) -> None:
        indicator, mesh = self._indicate(finely), self.stage.mesh
        space = indicator.function_space() if isinstance(indicator, firedrake.Function | firedrake.Cofunction) else None
        if space is None or space.mesh() is not mesh or space.value_shape or space.finat_element.space_dimension() != 1:
            raise TypeError("indicator must return a scalar DG0 Function on the mesh of the problem that it is given.")
        self.indicator = firedrake.Function(firedrake.FunctionSpace(mesh, "DG", 0), name="error indicator")
        self.indicator.dat.data_wo[:] = indicator.dat.data_ro
        self.estimate = self._norm(indicator.dat.data_ro)
        if not math.isfinite(self.estimate):
            raise ValueError(f"The error indicator is not finite on the mesh with {self.unknowns} unknowns. "
                             "Check the data for singular values, or regularise the law.")

    def _norm(self, values: np.ndarray) -> float:
        return math.sqrt(self.stage.mesh.comm.allreduce(values @ values))

    def _options(self, given: dict[str, Any]) -> dict[str, Any]:
        options = {"snes_type": "kacanov"} | given
        if options["snes_type"] == "kacanov":
            # The guess is the solution on the mesh below already.
            options["snes_kacanov_grid_sequence"] = False
        return options_on_level(options, level_of(self.stage))


class _Refiner:
    """Refines by Dörfler's rule, and by less where that would pass the limit on the size."""

    def __init__(self, fraction: float, limit: float) -> None:
        self._fraction, self._limit = fraction, limit
        # The unknowns that the last refinement added for each marked cell.
        self._yield = 1.0

    def refined(self, level: _Level) -> firedrake.MeshGeometry | None:
        room, count = self._limit - level.unknowns, math.inf
        while room > ADAPTIVE.least_growth * level.unknowns:
            most = min(0.8 * room / self._yield, 0.8 * count)
            marker, marked = mark(level.indicator, self._fraction, most)
            if marked >= count:
                break
            mesh = refined(level.stage.mesh, marker)
            fields = level.stage.u.subfunctions
            added = sum(firedrake.FunctionSpace(mesh, field.ufl_element()).dim() for field in fields) - level.unknowns
            self._yield, count = added / marked, marked
            if added <= room:
                return mesh
        return None


def _check(problem: Any, max_unknowns: int | None, tolerance: float | None, fraction: float, arguments: dict) -> None:
    require(problem, firedrake.NonlinearVariationalProblem, "solve_adaptively", "a NonlinearVariationalProblem")
    for name in sorted(set(arguments) - set(_SOLVER_ARGUMENTS)):
        known = [*inspect.getfullargspec(solve_adaptively).kwonlyargs, *_SOLVER_ARGUMENTS]
        raise TypeError(f"solve_adaptively does not take {name}. {did_you_mean(name, known)} "
                        f"Of a solver's arguments it takes solver_parameters, {', '.join(_SOLVER_ARGUMENTS)}.")
    require(max_unknowns, Real | None, "solve_adaptively", "a number for max_unknowns")
    require(tolerance, Real | None, "solve_adaptively", "a number for tolerance")
    require(fraction, Real, "solve_adaptively", "a number for fraction")
    if annotate_tape():
        raise NotImplementedError("solve_adaptively cannot be differentiated. Call it under stop_annotating(), and "
                                  "then tape an ordinary solve on result.mesh.")
    if max_unknowns is None and tolerance is None:
        raise ValueError("Say when to stop refining: give max_unknowns, tolerance, or both.")
    if tolerance is not None and not tolerance > 0:
        raise ValueError(f"tolerance must be positive, not {tolerance}.")
    if max_unknowns is not None and not max_unknowns >= (size := problem.u.function_space().dim()):
        raise ValueError(f"max_unknowns is {max_unknowns}, and the problem has {size} already. "
                         "Raise it, or start from a coarser mesh.")
    if not 0 < fraction <= 1:
        raise ValueError(f"fraction must be in (0, 1], not {fraction}.")


def _check_progress(rows: list[tuple[int, float, int]]) -> None:
    size, estimate, _ = rows[-1]
    smaller = [earlier for unknowns, earlier, _ in rows if ADAPTIVE.fruitless_growth * unknowns < size]
    if smaller and estimate > 0.9 * smaller[-1]:
        raise firedrake.ConvergenceError(
            f"The estimate is {estimate:.3e} with {size} unknowns, and has stopped falling. The solution may be too "
            "singular to have a finite energy. Loosen tolerance, or set max_unknowns.")


@dataclass(frozen=True)
class Marking:
    """What is added to Dörfler's rule."""

    #: Marking at least this fraction of the cells makes the sizes grow geometrically, and so the total work linearly.
    least_fraction: float = 0.05
    #: On a mesh with fewer cells, writing a level's forms costs more than solving.
    small_cells: int = 2_000
    #: The least fraction on such a mesh.
    small_fraction: float = 0.3
    #: Cells this far above the threshold are refined twice if that least fraction is marked, as a singularity needs.
    twice: float = 8.0
    #: The trials that find the threshold.
    bisections: int = 60
    #: The relative noise that tells equal indicators apart.
    ties: float = 1e-6


MARKING = Marking()


def mark(indicator: firedrake.Function, fraction: float, most: float) -> tuple[firedrake.Function, int]:
    """Mark the worst cells, which hold ``fraction`` of the squared estimate (Dörfler), or else the ``most`` worst.

    Returns how many times to refine each cell, and the number of marked cells on all ranks.
    """
    comm, sizes = indicator.comm, np.abs(indicator.dat.data_ro)
    # Equal indicators are told apart, so that any number of cells can be marked.
    sizes = sizes * np.random.default_rng(comm.rank).uniform(1, 1 + MARKING.ties, len(sizes))
    sizes = sizes / comm.allreduce(sizes.max(initial=0.0), op=max)
    total, cells = comm.allreduce(np.array([sizes @ sizes, np.count_nonzero(sizes)]))
    is_small = indicator.function_space().dim() < MARKING.small_cells
    least = (MARKING.small_fraction if is_small else MARKING.least_fraction) * cells
    # Bisect for the threshold, so that no rank needs another's indicators.
    low, high = 1e-150, 2.0
    for _ in range(MARKING.bisections):
        worst = sizes[sizes >= (threshold := np.sqrt(low * high))]
        held, count = comm.allreduce(np.array([worst @ worst, len(worst)]))
        if count >= most or (held >= fraction * total and count >= least):
            low = threshold
        else:
            high = threshold
    marker, marked = firedrake.Function(indicator.function_space()), comm.allreduce(np.count_nonzero(sizes >= low))
    marker.dat.data_wo[:] = sizes >= low
    if marked <= least + 1:
        marker.dat.data[sizes >= MARKING.twice * low] = 2
    return marker, marked
