"""A branch of solutions, as the user sees it."""

import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from numbers import Real
from typing import Any

import firedrake
import numpy as np
from firedrake.petsc import PETSc
from pyadjoint import annotate_tape

from firedrake_kacanov.arguments import require
from firedrake_kacanov.backend.trial import Lender
from firedrake_kacanov.branches.curve import CurvePoint, ParameterCurve, Sizes, mode_functions
from firedrake_kacanov.branches.special import Crossing
from firedrake_kacanov.branches.switching import first_point, leaving
from firedrake_kacanov.branches.tracer import AcceptedPoint, LostError, Tracer
from firedrake_kacanov.core.iterates import Guess, Stage
from firedrake_kacanov.forms.assembly import array_of, set_array
from firedrake_kacanov.methods.problem import Problem
from firedrake_kacanov.modes.nearest import require_slepc
from firedrake_kacanov.modes.pencil import UndecidedError
from firedrake_kacanov.modes.search import Modes
from firedrake_kacanov.modes.spectrum import Spectrum

Points = Callable[[Tracer], Iterator[AcceptedPoint]]


@dataclass(frozen=True, eq=False)
class SpecialPoint:
    """A point at which a branch turns back, meets another, or starts to oscillate."""

    #: ``"fold"``, ``"branch point"`` or ``"hopf"``.
    kind: str
    parameter: float
    #: The value of each functional, by its name.
    functionals: dict[str, float]
    solution: firedrake.Function = field(repr=False)
    #: The modes whose rates cross there, with the largest entry one. A Hopf mode has a real and an imaginary part.
    modes: tuple[firedrake.Function, ...] = field(repr=False)
    #: At a Hopf point, the angular frequency: 2 pi over the period.
    frequency: float | None
    #: The number of the branch's points that come before it.
    index: int

    @property
    def functional(self) -> float:
        """The value of the first functional."""
        return next(iter(self.functionals.values()))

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
    #: Whether the user has asked for them, so that the branch cannot go on without them.
    needs_modes: bool
    parameter: Any
    functionals: dict[str, Callable[[firedrake.Function], float]]
    rtol: float
    monitor: bool
    callback: Callable[[firedrake.Function, float], Any] | None
    max_points: int
    max_step: float
    keep_solutions: bool


class Branch:
    """The points of a branch, in order, with one entry for each in every array. :func:`continuation` makes one."""

    def __init__(self, setting: Setting, limits: tuple[float, float], spectrum: Spectrum | None = None) -> None:
        self._setting, self._u, self._limits = setting, setting.newton.problem.u, limits
        self._values: list[float] = []
        self._functionals: list[dict[str, float]] = []
        self._rates: list[np.ndarray] = []
        self._unstable: list[int] = []
        self._solutions: list[firedrake.Function] = []
        self._spectrum = spectrum
        self._undecided: UndecidedError | None = None
        #: The folds, branch points and Hopf points, in order.
        self.special_points: list[SpecialPoint] = []
        #: Why it ended: ``"reached"``, ``"returned"``, ``"closed"``, ``"max_points"``, ``"callback"`` or ``"failed"``.
        self.end = "failed"
        # For each stretch between two turns: the parameter at its ends, and its first and last points.
        self._stretches: list[tuple[list[float], list[AcceptedPoint]]] = []
        self._branch_points: dict[SpecialPoint, tuple[CurvePoint, Sizes]] = {}
        self._turns: list[SpecialPoint] = []
        # The state at which the branch would close, and the last point from which it can go on.
        self._home: Stage | None = None
        self._last: AcceptedPoint | None = None

    def __len__(self) -> int:
        return len(self._values)

    def __repr__(self) -> str:
        special = "".join(f", {point.kind} at {point.parameter:.8g}" for point in self.special_points)
        return f"<Branch of {len(self)} points{special}: {self.end}>"

    @property
    def parameter(self) -> np.ndarray:
        """The parameter's values."""
        return np.array(self._values)

    @property
    def functionals(self) -> dict[str, np.ndarray]:
        """Each functional's values, by its name."""
        return {name: np.array([row[name] for row in self._functionals]) for name in self._setting.functionals}

    @property
    def functional(self) -> np.ndarray:
        """The first functional's values."""
        return next(iter(self.functionals.values()))

    @property
    def has_stability(self) -> bool:
        """Whether the modes were computed. Without them, the only special points are folds."""
        return self._setting.eigen is not None and not self._undecided

    @property
    def unstable(self) -> np.ndarray:
        """The numbers of growing modes."""
        self._require_stability()
        return np.array(self._unstable)

    @property
    def rates(self) -> list[np.ndarray]:
        """The complex rates at each point, from the greatest real part down: all that grow, and at least one."""
        self._require_stability()
        return self._rates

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
        def crossings(curve: ParameterCurve, between_steps: Callable[[], None]) -> list[firedrake.Function]:
            found = []
            for number, (ends, points) in enumerate(self._stretches):
                if turns := [point for point in self._turns[number:number + 1] if point.parameter == value]:
                    found.append(turns[0].solution.copy(deepcopy=True))
                elif min(ends) <= value <= max(ends) and not (number and value == ends[0]):
                    curve.impose(_reached(curve, min(points, key=lambda point: abs(point.state.tau - value)), value))
                    found.append(self._copy())
            return found

        value = checked_value(value, "solutions_at", "the parameter's value")
        with self._restoring(), self._reporting(f"The branch could not be followed again to {value:.8g}."):
            return self._on_curve(crossings)

    def switch(self, point: SpecialPoint, to: float, mode: firedrake.Function | None = None) -> "Branch":
        """Leave a branch point for the other branch, and follow that until the parameter is ``to``.

        It takes the side on which the parameter moves towards ``to``, or else that of ``point.mode``. A ``mode``
        chooses the side, or one of the branches at a multiple eigenvalue. The new branch also ends where it
        leaves this one's range on the other side. It has this one's functionals, solver and callback.
        """
        def points(tracer: Tracer) -> Iterator[AcceptedPoint]:
            entries = np.array([tracer.curve.entries(item) for item in (point.modes if mode is None else [mode])])
            first = first_point(tracer, origin, entries, sizes)
            if mode is None and not _leads_to(first, point.parameter, to):
                other = first_point(tracer, origin, -entries, sizes)
                first = other if _leads_to(other, point.parameter, to) else first
            return leaving(tracer, origin, first)

        require(point, SpecialPoint, "switch", "one of the branch's special_points")
        require(mode, firedrake.Function | None, "switch", "a Function for mode")
        if point not in self._branch_points:
            what = "belongs to another branch" if point.kind == "branch point" else f"is a {point.kind}"
            raise ValueError(f"switch needs a branch point of this branch, and this point {what}.")
        if (to := checked_value(to, "switch", "to")) == point.parameter:
            raise ValueError(f"to is {to}, where the branch point is. Give the value to go to.")
        if mode is not None and mode.function_space() != self._u.function_space():
            raise ValueError("mode must be in the space of the unknown, as the point's own modes are.")
        if mode is not None and not 0 < mode.dat.norm < math.inf:
            raise ValueError("mode must be finite and not zero, as the point's own modes are.")
        refuse_taping("switch")
        origin, sizes = self._branch_points[point]
        branch = Branch(self._setting, self._limits_for(point.parameter, to), self._spectrum)
        branch.follow(points, to, starts_at_a_branch_point=True)
        return branch

    def extend(self, to: float) -> "Branch":
        """Go on from the last point, until the parameter is ``to`` or leaves the range on the other side.

        It adds up to ``max_points`` more points to this branch, and returns it. F's other data must be as they were.
        """
        to = checked_value(to, "extend", "to")
        refuse_taping("extend")
        if not self._last or self.end == "closed":
            raise ValueError(f"This branch {'is closed' if self._last else 'has no point'}, so it cannot be extended.")
        value, sense = self._last.state.tau, self._last.tangent.tau
        limits = self._limits_for(value, to)
        if to == value or not (limits[sense > 0] - value) * sense > 0:
            raise ValueError(f"The branch goes on {'above' if sense > 0 else 'below'} {value:.8g}, so it cannot be "
                             f"extended to {to:.8g}. Give a value on that side.")
        self._limits = limits
        self.follow(self._resumed, to)
        return self

    def follow(self, points: Points, to: float, starts_at_a_branch_point: bool = False) -> None:
        """Record these points, and leave ``u`` and the parameter at the last.

        :meta private:
        """
        def task(points: Points, curve: ParameterCurve, between_steps: Callable[[], None]) -> None:
            modes_at = partial(self._modes, curve) if self.has_stability else None
            tracer = Tracer(curve, self._limits, modes_at, setting.max_step)
            for point in points(tracer):
                self._record(curve, point, is_regular=not (point.is_closed or (starts_at_a_branch_point and not self)))
                if starts_at_a_branch_point and len(self._unstable) == 2:
                    # The branch point's neutral mode counts as it does on this branch.
                    self._unstable[0] = self._unstable[1]
                last[:] = array_of(self._u), point.state.tau
                stops = setting.callback and setting.callback(self._u, point.state.tau)
                limit = tracer.limit_at(point) if len(self) > 1 else None
                if end := ("closed" if point.is_closed else "reached" if limit == to else
                           "returned" if limit is not None else
                           "callback" if curve.problem.vectors.any(np.array(bool(stops))) else
                           "max_points" if len(self) >= most_points else None):
                    self.end = end
                    return
                between_steps()

        setting, most_points, self.end = self._setting, len(self) + self._setting.max_points, "failed"
        last = [array_of(self._u), float(setting.parameter)]
        with self._restoring(last), self._reporting():
            try:
                self._on_curve(partial(task, points))
            except UndecidedError as error:
                if setting.needs_modes:
                    raise
                self._undecided = error
                warnings.warn(f"From point {len(self)} on, the branch is followed without its stability, so every turn "
                              f"counts as a fold. {error}", stacklevel=3)
                self._on_curve(partial(task, self._resumed if self._last else points))

    def _resumed(self, tracer: Tracer) -> Iterator[AcceptedPoint]:
        assert self._last
        tracer.curve.assemble(self._last.state)
        return tracer.points(self._last, self._home)

    def _limits_for(self, start: float, to: float) -> tuple[float, float]:
        return (self._limits[0], to) if to > start else (to, self._limits[1])

    def _on_curve(self, task: Callable[[ParameterCurve, Callable[[], None]], Any]) -> Any:
        def run(problem: Problem, between_steps: Callable[[], None]) -> Any:
            with problem.linear.chooser.completing_preonly():
                span = self._limits[1] - self._limits[0]
                return task(ParameterCurve(problem, self._setting.parameter, span, self._setting.rtol), between_steps)

        return self._setting.newton.run(run)

    def _modes(self, curve: ParameterCurve, state: Stage, is_precise: bool) -> Modes:
        def task(problem: Problem, _: Callable[[], None]) -> Modes:
            point = problem.residual.at(array_of(problem.user.u))
            self._spectrum = self._spectrum or Spectrum(problem, Guess(point))
            return self._spectrum.modes(problem, point, 1, is_precise)

        assert self._setting.eigen
        curve.impose(state)
        return self._setting.eigen.run(task)

    def _require_stability(self) -> None:
        if self._undecided:
            raise ValueError(f"This branch's stability is not known. {self._undecided}")
        if not self.has_stability:
            require_slepc()
            raise ValueError("This branch was followed with stability=False. Leave that out to count growing modes.")

    def _record(self, curve: ParameterCurve, point: AcceptedPoint, is_regular: bool) -> None:
        """Afterwards ``u`` and the parameter are at the point. Steps can start from one that ``is_regular``."""
        value = point.state.tau
        if not self._stretches:
            self._stretches.append(([value, value], []))
            self._home = point.state
        for crossing in point.crossings:
            self._record_special_point(curve, crossing, point.sizes)
        ends, points = self._stretches[-1]
        ends[1] = value
        if is_regular:
            self._last = point._replace(crossings=())
            points[1:] = [self._last._replace(modes=None)]
        curve.impose(point.state)
        self._values.append(value)
        self._functionals.append(self._measure())
        if point.modes:
            self._rates.append(point.modes.rates)
            self._unstable.append(point.modes.growing)
        if self._setting.keep_solutions:
            self._solutions.append(self._copy())
        growing = f", {point.modes.growing} growing modes" if point.modes else ""
        self._print(f"Point {len(self) - 1}: {_described(value, self._functionals[-1])}{growing}")

    def _record_special_point(self, curve: ParameterCurve, crossing: Crossing, sizes: Sizes) -> None:
        curve.impose(crossing.point.state)
        modes = mode_functions(curve.problem, crossing.modes, are_parts=crossing.kind == "hopf")
        self.special_points.append(point := SpecialPoint(
            crossing.kind, float(crossing.point.state.tau), self._measure(), self._copy(), tuple(modes),
            crossing.frequency, len(self)))
        if crossing.kind == "branch point":
            self._branch_points[point] = crossing.point, sizes
        if crossing.is_turn:
            self._stretches[-1][0][1] = point.parameter
            self._stretches.append(([point.parameter] * 2, []))
            self._turns.append(point)
        frequency = f", frequency {point.frequency:.8g}" if point.frequency else ""
        self._print(f"  {point.kind.capitalize()}: {_described(point.parameter, point.functionals)}{frequency}")

    def _measure(self) -> dict[str, float]:
        return {name: functional(self._u) for name, functional in self._setting.functionals.items()}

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
            if not where and self._values:
                where = (f"The branch could not be followed beyond point {len(self) - 1}, at the "
                         f"{_described(self._values[-1], self._functionals[-1])}.")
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


def _described(value: float, functionals: dict[str, float]) -> str:
    return ", ".join(f"{name} {number:.8g}" for name, number in [("parameter", value), *functionals.items()])


def _leads_to(point: AcceptedPoint, start: float, to: float) -> bool:
    return (point.state.tau - start) * (to - start) > 0


def _reached(curve: ParameterCurve, point: AcceptedPoint, value: float) -> Stage:
    """The solution at ``value``, which lies on the same side of every turn as ``point``."""
    if (start := point.state.tau) == value:
        return point.state
    tangent = point.tangent.times(math.copysign(1.0, (value - start) * point.tangent.tau))
    limits = (-math.inf, value) if value > start else (value, math.inf)
    curve.assemble(point.state)
    for end in Tracer(curve, limits, None).points(point._replace(tangent=tangent)):
        if end.crossings:
            raise LostError("It has turned back, so F's data may have changed.")
    return end.state
