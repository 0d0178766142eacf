"""Which strategies a solve runs, and the parts that each is handed."""

from dataclasses import replace
from functools import partial

import numpy as np

from firedrake_kacanov.adapter.meshes.nesting import pays_unasked
from firedrake_kacanov.adapter.snes.calls import guess_before_boundary_values
from firedrake_kacanov.bounds.active_set import ActiveSet
from firedrake_kacanov.diagnosis.failure import Failure
from firedrake_kacanov.iterates.moves import Guess, Steps, Strategy, advance
from firedrake_kacanov.iterates.residual import Point
from firedrake_kacanov.linear.mass import equation_signs, measured_mass
from firedrake_kacanov.linearization.blend import Weights
from firedrake_kacanov.meshes.nested import CoarseMesh, nested
from firedrake_kacanov.options import STRATEGY_NAMES, Options
from firedrake_kacanov.search.concentrations import Concentrations
from firedrake_kacanov.search.fixed import FixedSteps
from firedrake_kacanov.search.guard import Guard
from firedrake_kacanov.search.named import FULL_STEPS, NamedSearch, named_line_search
from firedrake_kacanov.search.rules import StepRule
from firedrake_kacanov.search.search import Search
from firedrake_kacanov.search.valley import Valley
from firedrake_kacanov.snes.parts import Parts
from firedrake_kacanov.strategies.blend import SafeStep, blend
from firedrake_kacanov.strategies.chain import Chain
from firedrake_kacanov.strategies.flow import Pace, flow
from firedrake_kacanov.strategies.homotopy import Path, homotopy
from firedrake_kacanov.strategies.newton import backtracking_step, full_step, newton, safe_full_step
from firedrake_kacanov.strategies.order import Order, default_order, scripts_method
from firedrake_kacanov.strategies.paper import paper
from firedrake_kacanov.strategies.prediction import predicted
from firedrake_kacanov.strategies.pseudo_transient import pseudo_transient
from firedrake_kacanov.strategies.rescue import Rescue
from firedrake_kacanov.strategies.steady import SteadyPace, steady_state
from firedrake_kacanov.strategies.tangent import Tangent
from firedrake_kacanov.strategies.verdict import Verdict


def plan(parts: Parts, guess: Guess) -> Steps:
    """The default or the paper's method, after a jump to the solution on a coarser mesh if that is due."""
    strategy: Strategy = partial(_default if parts.options.damping == "auto" else _paper, parts)
    if not _nests(parts):
        return strategy(guess)
    coarse = CoarseMesh(parts.snes, parts.problem, parts.residual, bool(parts.options.grid_sequence))
    return nested(guess, strategy, coarse, parts.log)


def _default(parts: Parts, guess: Guess) -> Steps:
    if parts.options.steady_state:
        verdict = Verdict(parts.inquiry, None, (), parts.lines, parts.log)
        return verdict.watching(_steady_state(parts, guess), guess.point)
    origin = None if parts.snes.getIterationNumber() else guess_before_boundary_values(parts.snes)
    if origin is not None and parts.lines.crosses_a_pole(origin, guess.point.x):
        parts.log.note("guess", "on the other side of a pole, or inverted, once its boundary values are set")
        guess = Guess(guess.point, is_inverted=True)
    if guess.is_last_solution and _may_jump(parts):
        parts.tolerances.note(guess.point)
        return predicted(guess.point, parts.predictor, parts.snes.getTolerances()[1], parts.stopping.note,
                         partial(_in_order, parts, guess))
    return _in_order(parts, guess, guess.point)


def _in_order(parts: Parts, guess: Guess, point: Point) -> Steps:
    """A list of strategies that the user has given is run to its end."""
    steps = _chains(parts, guess, point)
    if parts.options.strategies or parts.is_linear or not parts.settling.is_tested:
        return steps
    turn = partial(_chain(parts, STRATEGY_NAMES).brief_turn, guess)
    verdict = Verdict(parts.inquiry, turn, scripts_method(_names_a_search(parts)), parts.lines, parts.log)
    return verdict.watching(steps, point)


def _chains(parts: Parts, guess: Guess, point: Point) -> Steps:
    order = _order(parts, guess, point)
    fault = yield from _chain(parts, order.names, order.rivals).steps(guess, point)
    if order.across_poles and parts.lines.has_met_a_pole:
        parts.lines.allow_crossing()
        guess = Guess(parts.residual.at(guess.point.x))
        yield from _chain(parts, order.across_poles).steps(guess, guess.point)
    return fault


def _chain(parts: Parts, names: tuple[str, ...], rivals: tuple[str, ...] = ()) -> Chain:
    return Chain({name: partial(STRATEGIES[name], parts) for name in names}, rivals, _lets_wander(parts),
                 parts.residual, parts.best, parts.options.full_step, parts.log)


def _order(parts: Parts, guess: Guess, point: Point) -> Order:
    form, given = parts.context.operator, parts.options.strategies
    if parts.is_linear:
        # There is nothing to recover from.
        return Order((given or ("blend",))[:1])
    if given:
        return Order(given, across_poles=given)
    return default_order(form.linearization if form.can_blend and not form.is_given else None, form.has_remainder,
                         _lets_wander(parts), _names_a_search(parts), guess.is_inverted, parts.needed_watchdog,
                         lambda: parts.problem.fields.are_coupled and not parts.directions.has_energy(point))


def _names_a_search(parts: Parts) -> bool:
    return named_line_search(parts.snes) not in (None, *FULL_STEPS)


def _lets_wander(parts: Parts) -> bool:
    """On one field full steps may wander far and long, and converge. On a system they find roots without meaning."""
    return not parts.residual.units.is_system


def finite_guess(parts: Parts) -> Guess:
    """The guess. If only its boundary values keep F from being finite, the homotopy brings them in first."""
    guess, origin = parts.guess, guess_before_boundary_values(parts.snes)
    if guess.point.is_finite or parts.options.damping != "auto" or origin is None:
        return guess
    if parts.residual.at(origin).is_finite:
        parts.log.note("guess", "sought by the homotopy, as F is not finite once the boundary values are set")
        steps = _homotopy(parts, Guess(guess.point, is_inverted=True))
        for _ in range(parts.snes.getTolerances()[3]):
            if isinstance(move := advance(steps, guess.point), Failure):
                break
            if not move.remaining:
                return Guess(move.point, is_warm=True)
    return guess


def _may_jump(parts: Parts) -> bool:
    """Unasked, only where the solve runs to its own end and the user has put no limit on a step."""
    return parts.settling.is_tested and parts.checks.allow_jumps and parts.options.full_step == 1


def _nests(parts: Parts) -> bool:
    """Unasked, only for a law in the gradient alone, whose solution is unique."""
    options, known = parts.options, parts.context.operator.linearization
    if options.grid_sequence and parts.problem.is_posed_as_linear:
        # The adjoint's solver is given the forward one's options.
        parts.log.note("guess", "kept, as a linear problem needs no coarser mesh")
        return False
    if parts.snes.getIterationNumber() or options.grid_sequence is not None:
        return not parts.snes.getIterationNumber() and bool(options.grid_sequence)
    is_safe = options.damping == "auto" and bool(known and not known.holds_values) and not parts.is_linear
    return (is_safe and not options.steady_state and _may_jump(parts)
            and pays_unasked(parts.snes, parts.problem, parts.chooser.choice.is_geometric))


def _search(parts: Parts, options: Options, guard: Guard | None) -> Search:
    problem, vectors = parts.problem, parts.residual.vectors
    return Search(parts.lines, parts.settling, FixedSteps(parts.snes, problem, vectors, options, parts.is_linear),
                  problem.fields, options, StepRule(options, vectors, problem, parts.context.operator.frozen), guard)


def _tangent(parts: Parts, guess: Guess) -> Tangent:
    return Tangent(guess.is_warm, parts.problem, parts.context, parts.probe, parts.options,
                   parts.startup.match_reference, parts.log)


def _paper(parts: Parts, guess: Guess) -> Steps:
    guard = Guard(parts.options, parts.log) if parts.options.damping == "exact" else None
    return paper(guess, parts.directions, _tangent(parts, guess), _search(parts, parts.options, guard), parts.log)


def _blend(parts: Parts, guess: Guess) -> Steps:
    form, directions, log = parts.context.operator, parts.directions, parts.log
    known, guard, tangent = form.linearization, Guard(parts.options, log), _tangent(parts, guess)
    search = _search(parts, parts.options, guard)
    valley = Valley(parts.lines, directions.is_convex, bool(known and known.holds_values) and not parts.is_linear,
                    bool(known and known.is_nonlinear_in_values) and not parts.problem.fields.has_multipliers)
    rescue = Rescue(parts.startup, directions, parts.lines, search, tangent, guess.point.norm, log)
    return blend(guess, SafeStep(directions, tangent, search, valley, parts.economies.stop, log), tangent, guard,
                 rescue if form.can_bound else None, partial(_pseudo_transient, parts), log)


def _newton(parts: Parts, guess: Guess) -> Steps:
    """With the line search that the user has named. PETSc's would not know the bounds."""
    parts.economies.stop("Newton's method is to take PETSc's steps")
    directions, lines, name = parts.directions, parts.lines, named_line_search(parts.snes)
    start = partial(newton, guess, weights=directions.derivative, lines=lines, settling=parts.settling)
    if name in FULL_STEPS:
        return start(directions=directions, step=partial(full_step, lines))
    if not name or parts.bounds:
        return start(directions=directions, step=partial(backtracking_step, lines))
    if name.startswith("kacanov_"):
        ours = _search(parts, replace(parts.options, damping=name.removeprefix("kacanov_")), None)
        return start(directions=directions, step=lambda direction, _: ours.step(direction))
    petscs = NamedSearch(parts.snes, parts.residual, parts.operator, lines.crosses_a_pole)
    return start(directions=replace(directions, precheck=_as_it_is), step=lambda direction, _: petscs.step(direction))


def _as_it_is(x: np.ndarray, rho: np.ndarray) -> np.ndarray:
    return rho


def _watchdog(parts: Parts, guess: Guess) -> Steps:
    """Newton's method with full steps, which the chain abandons if they lead nowhere."""
    parts.economies.stop("Newton's method is to take PETSc's steps")
    directions, lines = parts.directions, parts.lines
    if parts.bounds:
        clipping = ActiveSet(parts.bounds, parts.operator, parts.linear.solve, parts.economies.tolerance,
                             parts.residual.units, clips=True)
        directions = replace(directions, active_set=clipping)
    return newton(guess, directions, directions.derivative, lines, parts.settling, partial(safe_full_step, lines))


def _flow(parts: Parts, guess: Guess, pace: Pace | None = None) -> Steps:
    return flow(guess, pace or _pace(parts, guess), parts.directions, parts.lines, parts.settling,
                _concentrations(parts, guess), parts.log)


def _pace(parts: Parts, guess: Guess) -> Pace:
    """A freezes a reaction differently in each equation, so it loses what the reaction conserves."""
    return Pace(parts.directions.derivative, parts.context.operator.has_remainder and not _concentrations(parts, guess))


def _concentrations(parts: Parts, guess: Guess) -> Concentrations:
    known = parts.context.operator.linearization
    return Concentrations(known.reactants if known else (), guess.point.x, parts.problem.fields, parts.residual.units,
                          parts.log)


def _steady_state(parts: Parts, guess: Guess) -> Steps:
    problem, residual, inertia, point = parts.problem, parts.residual, parts.context.inertia, guess.point
    assert inertia
    parts.economies.stop("a loose solve's error would pass for a mode")
    parts.log.begin_turn("steady_state from the guess")
    stiffness = parts.startup.stiffness(guess, parts.directions.derivative)
    diffuse = partial(problem.measures.diffusion_along, operator=parts.context.operator)
    mass = measured_mass(inertia, stiffness, partial(equation_signs, point, diffuse, problem.fields, residual),
                         problem.fields, residual)
    pace = SteadyPace(parts.directions, mass, parts.options.steady_state_dt or mass.cell_time, _pace(parts, guess))
    parts.log.record.choices.append(f"mass: {'given' if inertia.is_given else 'derived'}, first dt={pace.dt:.3g}")
    return steady_state(guess, pace, partial(_flow, parts, pace=pace), parts.stopping.target, parts.log)


def _picard(parts: Parts, guess: Guess) -> Steps:
    parts.economies.stop("Picard's method is to take PETSc's steps")
    return newton(guess, parts.directions, Weights(), parts.lines, parts.settling, partial(full_step, parts.lines))


def _pseudo_transient(parts: Parts, guess: Guess) -> Steps:
    parts.economies.stop("a loose solve's error would pass for the linear model's")
    return pseudo_transient(guess, parts.directions, parts.lines, parts.settling, parts.problem.fields.has_multipliers,
                            parts.log)


def _homotopy(parts: Parts, guess: Guess) -> Steps:
    parts.economies.stop("the homotopy judges a stage by its corrections")
    path = Path(guess.point, guess_before_boundary_values(parts.snes), parts.problem.fields.free, parts.directions,
                parts.lines.crosses_a_pole)
    return homotopy(guess, path, partial(_newton, parts), parts.inquiry.follow(path.origin.x), parts.log)


#: What ``snes_kacanov_strategies`` chooses from.
STRATEGIES = {"blend": _blend, "flow": _flow, "watchdog": _watchdog, "newton": _newton, "picard": _picard,
              "pseudo_transient": _pseudo_transient, "homotopy": _homotopy}
