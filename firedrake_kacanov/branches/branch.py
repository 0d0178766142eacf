"""A branch of solutions, as the user sees it."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain
from numbers import Real
from typing import Any

import firedrake
import numpy as np
from firedrake.petsc import PETSc
from pyadjoint import annotate_tape

from firedrake_kacanov.arguments import require
from firedrake_kacanov.backend.trial import Lender
from firedrake_kacanov.branches.curve import Knot, ParameterCurve, Sizes, mode_functions
from firedrake_kacanov.branches.special import Crossing
from firedrake_kacanov.branches.spectrum import Modes, Spectrum, UndecidedError, require_slepc
from firedrake_kacanov.branches.tracer import LostError, Station, Tracer
from firedrake_kacanov.core.iterates import Stage
from firedrake_kacanov.forms.assembly import array_of, set_array
from firedrake_kacanov.methods.problem import Problem


@dataclass(frozen=True, eq=False)
class SpecialPoint:
    """A point at which a branch turns back, meets another, or starts to oscillate."""

    #: ``"fold"``, ``"branch point"`` or ``"hopf"``.
    kind: str
    parameter: float
    functional: float
    solution: firedrake.Function = field(repr=False)
    #: The modes whose rates cross there, with the largest entry one. A Hopf mode has a real and an imaginary part.
    modes: tuple[firedrake.Function, ...] = field(repr=False)
    #: At a Hopf point, the angular frequency: 2 pi over the period.
    frequency: float | None
    #: The number of the branch's points that come before it.
    index: int

    @property
    def mode(self) -> firedrake.Function:
        """The first of the modes."""
        return self.modes[0]


class ContinuationError(firedrake.ConvergenceError):
    """A branch could not be followed further. ``branch`` is what was found, and ``u`` holds its last point."""

    def __init__(self, message: str, branch: "Branch") -> None:
        super().__init__(message)
        self.branch = branch


@dataclass(frozen=True)
class Setting:
    """What a branch shares with those that leave it."""

    newton: Lender
    #: The solver for the modes, if they are wanted.
    eigen: Lender | None
    spectrum: Spectrum
    parameter: Any
    functional: Callable[[firedrake.Function], float]
    rtol: float
    monitor: bool
    callback: Callable[[firedrake.Function, float], Any] | None
    max_points: int
    keep_solutions: bool


class Branch:
    """The points of a branch, in order, with one entry for each in every array. :func:`continuation` makes one."""

    def __init__(self, setting: Setting, limits: tuple[float, float]) -> None:
        self._setting, self._u, self._limits = setting, setting.newton.problem.u, limits
        self._rows: list[tuple[float, float, int]] = []
        self._solutions: list[firedrake.Function] = []
        #: The folds, branch points and Hopf points, in order.
        self.special_points: list[SpecialPoint] = []
        #: Why it ended: ``"reached"``, ``"returned"``, ``"closed"``, ``"max_points"``, ``"callback"`` or ``"failed"``.
        self.end = "failed"
        # For each stretch between two turns: the values at its ends, and its first and last points.
        self._stretches: list[tuple[list[float], list[Station]]] = []
        self._branch_points: dict[SpecialPoint, tuple[Knot, Sizes]] = {}
        self._turns: list[SpecialPoint] = []

    def __len__(self) -> int:
        return len(self._rows)

    def __repr__(self) -> str:
        special = "".join(f", {point.kind} at {point.parameter:.8g}" for point in self.special_points)
        return f"<Branch of {len(self)} points{special}: {self.end}>"

    @property
    def parameter(self) -> np.ndarray:
        """The parameter's values."""
        return np.array([row[0] for row in self._rows])

    @property
    def functional(self) -> np.ndarray:
        """The functional's values."""
        return np.array([row[1] for row in self._rows])

    @property
    def has_stability(self) -> bool:
        """Whether the modes were computed. Without them, the only special points are folds."""
        return self._setting.eigen is not None

    @property
    def unstable(self) -> np.ndarray:
        """The numbers of growing modes."""
        if not self.has_stability:
            require_slepc()
            raise ValueError("This branch was followed with stability=False. Leave that out to count growing modes.")
        return np.array([row[2] for row in self._rows])

    @property
    def solutions(self) -> list[firedrake.Function]:
        """The solutions, if ``keep_solutions`` was set."""
        if not self._setting.keep_solutions:
            raise ValueError("This branch has kept no solutions. Pass keep_solutions=True, or use solutions_at.")
        return self._solutions

    def solutions_at(self, value: float) -> list[firedrake.Function]:
        """The solution at each crossing of this value of the parameter, in order.

        It follows the branch again from the nearest point that was kept, so F's other data must be as they were.
        ``u`` and the parameter stay as they are.
        """
        def crossings(problem: Problem, between_steps: Callable[[], None]) -> list[firedrake.Function]:
            curve, found = self._curve(problem), []
            for number, (ends, stations) in enumerate(self._stretches):
                if turns := [point for point in self._turns[number:number + 1] if point.parameter == value]:
                    found.append(turns[0].solution.copy(deepcopy=True))
                elif min(ends) <= value <= max(ends) and not (number and value == ends[0]):
                    nearest = min(stations, key=lambda station: abs(station.knot.place.tau - value))
                    curve.place(_reached(curve, nearest, value))
                    found.append(self._copy())
            return found

        value = checked_value(value, "solutions_at", "the parameter's value")
        with self._restoring(), self._reporting(f"The branch could not be followed again to {value:.8g}."):
            return self._setting.newton.run(crossings)

    def switch(self, point: SpecialPoint, to: float, mode: firedrake.Function | None = None) -> "Branch":
        """Leave a branch point for the other branch, and follow that until the parameter is ``to``.

        It takes the side on which the parameter moves towards ``to``, or else that of ``point.mode``. A ``mode``
        chooses the side, or the direction among those of a multiple eigenvalue. The new branch also ends where it
        leaves this one's range on the other side. It has this one's functional, solver and callback.
        """
        def stations(curve: ParameterCurve, tracer: Tracer) -> Iterator[Station]:
            entries = curve.entries(point.mode if mode is None else mode)
            first = tracer.beside(knot.place, knot.tangent, entries, sizes)
            if mode is None and not _leads_to(first, point.parameter, to):
                other = tracer.beside(knot.place, knot.tangent, -entries, sizes)
                first = other if _leads_to(other, point.parameter, to) else first
            return chain([first._replace(knot=Knot(knot.place, first.knot.tangent)), first],
                         tracer.stations(first, knot.place))

        require(point, SpecialPoint, "switch", "one of the branch's special_points")
        require(mode, firedrake.Function | None, "switch", "a Function for mode")
        if point not in self._branch_points:
            what = "belongs to another branch" if point.kind == "branch point" else f"is a {point.kind}"
            raise ValueError(f"switch needs a branch point of this branch, and this point {what}.")
        if (to := checked_value(to, "switch", "to")) == point.parameter:
            raise ValueError(f"to is {to}, where the branch point is. Give the value to go to.")
        if mode is not None and mode.function_space() != self._u.function_space():
            raise ValueError("mode must be in the space of the unknown, as the point's own modes are.")
        refuse_taping("switch")
        knot, sizes = self._branch_points[point]
        limits = (self._limits[0], to) if to > point.parameter else (to, self._limits[1])
        branch = Branch(replace(self._setting, spectrum=self._setting.spectrum.afresh()), limits)
        branch.follow(stations, to, starts_at_a_branch_point=True)
        return branch

    def follow(self, stations: Callable[[ParameterCurve, Tracer], Iterator[Station]], to: float,
               starts_at_a_branch_point: bool = False) -> None:
        """Record these stations, and leave ``u`` and the parameter at the last.

        :meta private:
        """
        def task(problem: Problem, between_steps: Callable[[], None]) -> None:
            curve = self._curve(problem)
            tracer = Tracer(curve, self._limits, partial(self._modes, curve) if self.has_stability else None)
            for station in stations(curve, tracer):
                self._record(curve, station, is_regular=not (station.is_closed or (
                    starts_at_a_branch_point and not self._rows)))
                last[:] = array_of(self._u), station.knot.place.tau
                stops = setting.callback and setting.callback(self._u, station.knot.place.tau)
                limit = tracer.limit_at(station.knot) if len(self) > 1 else None
                if end := ("closed" if station.is_closed else "reached" if limit == to else
                           "returned" if limit is not None else
                           "callback" if problem.vectors.any(np.array(bool(stops))) else
                           "max_points" if len(self) >= setting.max_points else None):
                    self.end = end
                    return
                between_steps()

        setting = self._setting
        last = [array_of(self._u), float(setting.parameter)]
        with self._restoring(last), self._reporting():
            setting.newton.run(task)

    def _curve(self, problem: Problem) -> ParameterCurve:
        return ParameterCurve(problem, self._setting.parameter, self._limits[1] - self._limits[0], self._setting.rtol)

    def _modes(self, curve: ParameterCurve, place: Stage, is_precise: bool, with_vectors: bool) -> Modes:
        eigen, spectrum = self._setting.eigen, self._setting.spectrum
        assert eigen
        curve.place(place)
        return eigen.run(lambda problem, _: spectrum.modes(problem, is_precise, with_vectors))

    def _record(self, curve: ParameterCurve, station: Station, is_regular: bool) -> None:
        """Afterwards ``u`` and the parameter are at the station."""
        setting, value = self._setting, station.knot.place.tau
        if not self._stretches:
            self._stretches.append(([value, value], []))
        for event in station.events:
            self._record_event(curve, event, station.sizes)
        ends, stations = self._stretches[-1]
        ends[1] = value
        if is_regular:
            stations[1:] = [station._replace(events=(), modes=None)]
        curve.place(station.knot.place)
        self._rows.append((value, setting.functional(self._u), station.modes.growing if station.modes else 0))
        if setting.keep_solutions:
            self._solutions.append(self._copy())
        growing = f", {self._rows[-1][2]} growing modes" * self.has_stability
        self._print(f"Point {len(self) - 1}: parameter {value:.8g}, functional {self._rows[-1][1]:.8g}{growing}")

    def _record_event(self, curve: ParameterCurve, event: Crossing, sizes: Sizes) -> None:
        curve.place(event.knot.place)
        modes = mode_functions(curve.problem, event.modes, are_parts=event.kind == "hopf")
        self.special_points.append(point := SpecialPoint(
            event.kind, float(event.knot.place.tau), self._setting.functional(self._u), self._copy(), tuple(modes),
            event.frequency, len(self)))
        if event.kind == "branch point":
            self._branch_points[point] = event.knot, sizes
        if event.is_turn:
            self._stretches[-1][0][1] = point.parameter
            self._stretches.append(([point.parameter] * 2, []))
            self._turns.append(point)
        frequency = f", frequency {point.frequency:.8g}" if point.frequency else ""
        self._print(f"  {point.kind.capitalize()}: parameter {point.parameter:.8g}, "
                    f"functional {point.functional:.8g}{frequency}")

    def _copy(self) -> firedrake.Function:
        return firedrake.Function(self._u.function_space(), name=self._u.name()).assign(self._u, annotate=False)

    def _print(self, line: str) -> None:
        if self._setting.monitor:
            PETSc.Sys.Print(line, comm=self._u.comm)

    @contextmanager
    def _restoring(self, state: list | None = None) -> Iterator[None]:
        """Afterwards give ``u`` and the parameter the values that ``state`` then has, or else their present ones."""
        state = state or [array_of(self._u), float(self._setting.parameter)]
        try:
            yield
        finally:
            set_array(self._u, state[0])
            self._setting.parameter.assign(state[1])

    @contextmanager
    def _reporting(self, where: str = "") -> Iterator[None]:
        try:
            yield
        except (LostError, UndecidedError) as error:
            if not where and self._rows:
                where = (f"The branch could not be followed beyond point {len(self) - 1}, at the parameter "
                         f"{self._rows[-1][0]:.8g} and the functional {self._rows[-1][1]:.8g}.")
            remedy = " With stability=False it may go on." * isinstance(error, UndecidedError)
            raise ContinuationError(f"{where or 'The branch could not be begun.'} {error}{remedy}", self) from None


def checked_value(value: Any, function: str, name: str) -> float:
    require(value, Real | firedrake.Constant, function, f"a number for {name}")
    if not math.isfinite(float(value)):
        raise ValueError(f"{function} needs a finite number for {name}, not {float(value)}.")
    return float(value)


def refuse_taping(function: str) -> None:
    if annotate_tape():
        raise NotImplementedError(f"{function} cannot be taped. Call it under stop_annotating(), and then tape an "
                                  "ordinary solve from the solution that you want.")


def _leads_to(station: Station, start: float, to: float) -> bool:
    return (station.knot.place.tau - start) * (to - start) > 0


def _reached(curve: ParameterCurve, station: Station, value: float) -> Stage:
    """The solution at ``value``, which lies on the same side of every turn as ``station``."""
    place, tangent = station.knot
    if place.tau == value:
        return place
    knot = Knot(place, tangent.times(math.copysign(1.0, (value - place.tau) * tangent.tau)))
    limits = (-math.inf, value) if value > place.tau else (value, math.inf)
    curve.assemble(place)
    for end in Tracer(curve, limits, None).stations(station._replace(knot=knot)):
        if end.events:
            raise LostError("It has turned back, so F's data may have changed.")
    return end.knot.place
