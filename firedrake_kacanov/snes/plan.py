"""Bind the schedule to one solve: its traits, its methods, and the tests of the model between turns."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from firedrake_kacanov.backend import tape
from firedrake_kacanov.core import failure
from firedrake_kacanov.core.failure import Failure, Status
from firedrake_kacanov.core.iterates import Guess, Move, Point, Steps
from firedrake_kacanov.core.monitor import Monitor, Patience
from firedrake_kacanov.core.schedule import (
    CONNECTED,
    Method,
    Scheduler,
    Traits,
    Turn,
    default_schedule,
    listed_schedule,
    ramp_schedule,
    second_opinion,
)
from firedrake_kacanov.diagnosis.examination import Examination
from firedrake_kacanov.linearization.derive import Linearization
from firedrake_kacanov.meshes.nested import CoarseMesh, nested, pays_unasked
from firedrake_kacanov.methods.doubt import Doubt
from firedrake_kacanov.methods.flow import flow
from firedrake_kacanov.methods.homotopy import homotopy
from firedrake_kacanov.methods.kacanov import blend, paper
from firedrake_kacanov.methods.newton import newton, picard, watchdog
from firedrake_kacanov.methods.prediction import Predictor
from firedrake_kacanov.methods.problem import Problem
from firedrake_kacanov.methods.pseudo_transient import pseudo_transient
from firedrake_kacanov.modes.steady import SteadyState
from firedrake_kacanov.search.newton import FULL_STEPS, named_line_search

_METHODS: dict[Method, Callable[[Problem, Guess], Steps]] = {
    Method.BLEND: blend, Method.FLOW: flow, Method.WATCHDOG: watchdog, Method.NEWTON: newton, Method.PICARD: picard,
    Method.PSEUDO_TRANSIENT: pseudo_transient, Method.HOMOTOPY: homotopy,
}
# The others judge a step as if its linear solve were exact, or must match newtonls.
_INEXACT = (Method.BLEND, Method.FLOW)
_STEADY = [Turn(Method.STEADY_STATE, Patience(idle=30))]
# Firedrake's newtonls would have given up after this many steps.
_NEWTONLS_STEPS = 50


class UncheckedRootWarning(UserWarning):
    """The solve converged, but to a root that nothing connects to the guess."""


class Plan:
    """The steps of one solve."""

    def __init__(self, problem: Problem, examination: Examination) -> None:
        self._problem, self._examination = problem, examination
        self.predictor = Predictor(problem.residual, problem.fields.free, problem.memory.past, problem.log)
        self._scheduler: Scheduler | None = None
        self._guess: Guess | None = None
        self._best_within_the_laws: Point | None = None
        self._has_doubted = False
        self._steady: SteadyState | None = None

    def steps(self, guess: Guess) -> Steps:
        """The default or the paper's method, after a jump to the solution on a coarser mesh if that is due."""
        problem = self._problem
        method = self._default if problem.is_default else partial(paper, problem)
        if not self._nests():
            return method(guess)
        coarse = CoarseMesh(problem.snes, problem.user, problem.residual, bool(problem.options.grid_sequence),
                            problem.form.uniqueness)
        return nested(guess, method, coarse, problem.log)

    def review(self, root: Point) -> Failure | Steps | None:
        """Why a root that has converged is no solution, or the steps that give a second opinion of it."""
        problem, guess = self._problem, self._guess
        if problem.options.steady_state and (objection := self._steady_state(Guess(root)).objection(root)):
            return self._restarted(objection)
        if not problem.step_tolerance.is_tested:
            return None
        start = None
        if guess and (problem.domain.is_open or guess.is_inverted):
            start = problem.origin if guess.is_inverted and problem.origin is not None else guess.point.x
        fault = self._examination.outside_the_laws(root.x, start)
        if guess and self._may_doubt():
            if why := "the root is outside the laws" if fault else Doubt(problem, guess).reason_against(root):
                problem.log.note("convergence", f"withheld, as {why}")
                self._has_doubted = True
                return self._second_opinion(guess, root)
        if fault:
            self._examination.best = self._best_within_the_laws or self._examination.best
        return fault

    def warning(self) -> UncheckedRootWarning | None:
        """What the user should know of how the root was reached."""
        if not (self._scheduler and (turn := self._scheduler.turn) and turn.can_jump):
            return None
        return UncheckedRootWarning(
            f"This root was reached by unchecked steps ({turn.method.value}), and the methods that stay "
            "connected to the guess failed. If there are several solutions, check that you want this one.")

    @property
    def instability(self) -> Failure | None:
        """What was found at the last steady state that was refused."""
        return self._steady.instability if self._steady else None

    def _steady_state(self, guess: Guess) -> SteadyState:
        self._steady = self._steady or SteadyState(self._problem, guess)
        return self._steady

    def _restarted(self, end: Failure) -> Steps:
        """The marches that are left, after one that has come to this ``end``."""
        assert self._steady
        for start in self._steady.restarts:
            self._problem.stopping.begin_again(start := self._problem.residual.at(start.x))
            yield from self._scheduled(Guess(start), start, _STEADY)
        return end

    def _may_doubt(self) -> bool:
        """Only where the choice of methods is ours, and the connected ones have not had their turn."""
        problem, scheduler = self._problem, self._scheduler
        if not (scheduler and scheduler.turn) or {scheduler.turn.method, *scheduler.ends} & set(CONNECTED):
            return False
        is_ours = not (problem.options.strategies or problem.options.steady_state or problem.snes.getConvergenceTest())
        return is_ours and self._may_jump() and not (self._has_doubted or problem.bounds)

    def _second_opinion(self, guess: Guess, root: Point) -> Steps:
        """The connected methods' root wins. If they find none, this one stands."""
        at = self._problem.residual.at
        yield from self._scheduled(guess, at(guess.point.x), second_opinion())
        root = at(root.x)
        return (yield from self._scheduled(Guess(root, is_warm=True), root, [Turn(Method.WATCHDOG, can_jump=True)]))

    def _default(self, guess: Guess) -> Steps:
        problem, point = self._problem, guess.point
        if problem.options.steady_state:
            end = yield from self._scheduled(guess, point, _STEADY)
            if end.status not in (Status.STALLED, Status.DRIFTED):
                return end
            return (yield from self._restarted(self._steady_state(guess).qualified(failure.UNSETTLED)))
        if move := self._to_last_replay(guess):
            guess, point = replace(guess, is_warm=True, is_singular=False), problem.stopping.note(move)
        elif guess.is_last_solution and self._may_jump():
            problem.directions.tolerances.note(point)
            if move := self.predictor.predict(point):
                # Scripts steer by the count of steps, so a prediction counts only if it ends the solve.
                if move.point.plain_norm < problem.snes.getTolerances()[1]:
                    point = yield move
                else:
                    point = problem.stopping.note(move)
        return (yield from self._scheduled(guess, point, self._turns(guess, point)))

    def _to_last_replay(self, guess: Guess) -> Move | None:
        """A replay of the adjoint's tape may start from its last solution, if the guess cannot choose among roots."""
        problem, start, fields = self._problem, guess.point.x, self._problem.fields
        last = tape.last_replayed(problem.user.u)
        if last is None or problem.is_linear or problem.snes.getIterationNumber():
            return None
        if not (problem.user.is_its_form and self._may_jump() and (uniqueness := problem.form.uniqueness)):
            return None
        if not uniqueness.holds_around(start, np.where(fields.primal, last, start)):
            problem.log.note("guess", "the taped one, as F is not known to be monotone")
            return None
        if not 0 < (end := problem.residual.at(np.where(fields.free, last, start))).norm < np.inf:
            return None
        problem.log.note("guess", "the last replay's solution, as F is monotone between that and the taped guess")
        return Move(end)

    def _scheduled(self, guess: Guess, point: Point, turns: Sequence[Turn]) -> Steps:
        """The first method starts at ``point``, and the others at ``guess``."""
        problem, examination = self._problem, self._examination

        def jump_to(point: Point) -> Point:
            return problem.stopping.jump_to(problem.residual.at(point.x))

        def begin(turn: Turn) -> tuple[Steps, Point, Monitor]:
            start = replace(guess, point=jump_to(guess.point) if scheduler.turn else point)
            problem.operator.is_rough &= not scheduler.turn
            if turn.method not in _INEXACT:
                problem.linear.policy.solve_accurately(f"{turn.method.value} needs accurate linear solves")
            if turn.crosses_poles and not problem.domain.is_open:
                self._best_within_the_laws = examination.best
            problem.domain.is_open = turn.crosses_poles
            monitor = Monitor(guess.point, problem.residual.scaling.metric, problem.options.full_step,
                              examination.cycles, lambda: problem.stopping.has_run_away)
            is_steady = turn.method is Method.STEADY_STATE
            steps = self._steady_state(start).march(start) if is_steady else _METHODS[turn.method](problem, start)
            return steps, start.point, monitor

        scheduler = self._scheduler = Scheduler(begin, jump_to, problem.log.note_turn)
        self._guess, tested = guess, None
        tests_model = (problem.options.report and problem.step_tolerance.is_tested
                       and not (problem.is_linear or problem.options.strategies))
        for turn in turns:
            if tests_model and scheduler.turn is not tested and not turn.is_early:
                tested = scheduler.turn
                if examination.structure():
                    break
            if problem.domain.has_met_a_pole or not turn.crosses_poles:
                yield from scheduler.take(turn)
            if end := scheduler.ends.get(Method.HOMOTOPY):
                examination.note_end_of_branch(end.status)
        # The first method's own failure says the most.
        return next(iter(scheduler.ends.values()))

    def _turns(self, guess: Guess, point: Point) -> Sequence[Turn]:
        problem, listed = self._problem, [Method(name) for name in self._problem.options.strategies or ()]
        names_a_search = named_line_search(problem.snes) not in (None, *FULL_STEPS)
        script = (Method.NEWTON, Method.WATCHDOG) if names_a_search else (Method.WATCHDOG,)
        if problem.is_linear:
            return [Turn(listed[0] if listed else Method.BLEND)]
        if listed:
            return listed_schedule(listed)
        if self._has_users_directions():
            return [Turn(script[0], Patience(_NEWTONLS_STEPS))]
        if guess.is_inverted:
            return ramp_schedule(script)
        form = problem.form
        linearization = form.linearization if form.can_blend and not form.is_given else None
        is_newton = bool(linearization and not form.has_remainder)
        if problem.memory.needed_full_steps or (linearization and linearization.has_finite_strain and is_newton):
            # Only full steps follow a slender body as it turns, for they may raise its energy.
            return default_schedule(Traits(script[0], script))
        if linearization and self._is_system_without_energy(linearization, guess, point):
            return default_schedule(Traits(Method.FLOW, script, has_rival=True))
        is_convective = problem.fields.has_multipliers and not (problem.fields.are_coupled or form.suggests_energy)
        has_gradient_energy = bool(linearization and linearization.has_gradient_law and form.suggests_energy
                                   and not (linearization.holds_values or problem.fields.are_coupled))
        return default_schedule(Traits(Method.BLEND, script, names_a_search or is_newton, is_convective,
                                       has_gradient_energy))

    def _is_system_without_energy(self, linearization: Linearization, guess: Guess, point: Point) -> bool:
        """A rheology is left to the blend, unless it holds the pressure, which its line search would leave out."""
        if linearization.has_gradient_law:
            return linearization.freezes_a_multiplier and not guess.is_singular
        return self._problem.fields.are_coupled and not self._problem.directions.has_energy(point)

    def _has_users_directions(self) -> bool:
        """A Python KSP may scale or turn each direction on purpose, as deflation does."""
        return bool(self._problem.snes.getKSP().getType() == "python")

    def _may_jump(self) -> bool:
        """Unasked, only where the solve runs to its own end and the user has no say in each step."""
        problem = self._problem
        return (problem.step_tolerance.is_tested and problem.checks.allow_jumps and problem.options.full_step == 1
                and not self._has_users_directions())

    def _nests(self) -> bool:
        """Unasked, only for a law in the gradient alone, whose monotonicity the jump can test."""
        problem, options, linearization = self._problem, self._problem.options, self._problem.form.linearization
        if options.grid_sequence and problem.user.is_posed_as_linear:
            problem.log.note("guess", "kept, as a linear problem needs no coarser mesh")
            return False
        if problem.snes.getIterationNumber() or options.grid_sequence is not None:
            return not problem.snes.getIterationNumber() and bool(options.grid_sequence)
        is_unique = bool(linearization and not linearization.holds_values) and not problem.is_linear
        return (problem.is_default and is_unique and not options.steady_state and self._may_jump()
                and pays_unasked(problem.snes, problem.user, problem.linear.chooser.choice.is_geometric))
