"""Which strategies a solve runs, and the parts that each is handed."""

from dataclasses import replace
from functools import partial

import numpy as np

from firedrake_kacanov.adapter.meshes.nesting import pays_unasked
from firedrake_kacanov.adapter.snes.calls import guess_before_boundary_values
from firedrake_kacanov.iterates.moves import Guess, Steps, Strategy
from firedrake_kacanov.linearization.blend import Weights
from firedrake_kacanov.meshes.nested import CoarseMesh, nested
from firedrake_kacanov.options import Options
from firedrake_kacanov.search.fixed import FixedSteps
from firedrake_kacanov.search.guard import Guard
from firedrake_kacanov.search.named import FULL_STEPS, NamedSearch, named_line_search
from firedrake_kacanov.search.rules import StepRule
from firedrake_kacanov.search.search import Search
from firedrake_kacanov.search.valley import Valley
from firedrake_kacanov.snes.parts import Parts
from firedrake_kacanov.strategies.blend import SafeStep, blend
from firedrake_kacanov.strategies.chain import chain
from firedrake_kacanov.strategies.homotopy import Path, homotopy
from firedrake_kacanov.strategies.newton import backtracking_step, full_step, newton
from firedrake_kacanov.strategies.paper import paper
from firedrake_kacanov.strategies.prediction import PREDICTION, predicted
from firedrake_kacanov.strategies.pseudo_transient import pseudo_transient
from firedrake_kacanov.strategies.rescue import Rescue
from firedrake_kacanov.strategies.tangent import Tangent


def plan(parts: Parts, guess: Guess) -> Steps:
    """The default or the paper's method, after a jump to the solution on a coarser mesh if that is due."""
    strategy: Strategy = partial(_default if parts.options.damping == "auto" else _paper, parts)
    if not _nests(parts):
        return strategy(guess)
    coarse = CoarseMesh(parts.snes, parts.problem, parts.residual, bool(parts.options.grid_sequence))
    return nested(guess, strategy, coarse, parts.log)


def _default(parts: Parts, guess: Guess) -> Steps:
    # A linear problem has nothing to recover from.
    names = parts.options.strategies[:1] if parts.is_linear else parts.options.strategies
    strategies: dict[str, Strategy] = {name: partial(STRATEGIES[name], parts) for name in names}
    recover = partial(chain, guess, strategies=strategies, residual=parts.residual, best=parts.best,
                      full_step=parts.options.full_step, log=parts.log)
    if guess.is_last_solution and _may_jump(parts) and parts.snes.getTolerances()[3] >= PREDICTION.least_max_it:
        parts.tolerances.note(guess.point.norm)
        return predicted(guess.point, parts.predictor, recover)
    return recover(guess.point)


def _may_jump(parts: Parts) -> bool:
    """Unasked, only where the solve runs to its own end and the user has put no limit on a step."""
    return parts.settling.is_tested and parts.checks.allow_jumps and parts.options.full_step == 1


def _nests(parts: Parts) -> bool:
    """Unasked, only for a law in the gradient alone, whose solution is unique."""
    options, known = parts.options, parts.context.operator.linearization
    if parts.snes.getIterationNumber() or options.grid_sequence is not None:
        return not parts.snes.getIterationNumber() and bool(options.grid_sequence)
    is_safe = options.damping == "auto" and bool(known and not known.holds_values) and not parts.is_linear
    return is_safe and _may_jump(parts) and pays_unasked(parts.snes, parts.problem)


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
    petscs, unchecked = NamedSearch(parts.snes, parts.residual, parts.operator), replace(directions, precheck=_as_it_is)
    return start(directions=unchecked, step=lambda direction, _: petscs.step(direction))


def _as_it_is(x: np.ndarray, rho: np.ndarray) -> np.ndarray:
    return rho


def _picard(parts: Parts, guess: Guess) -> Steps:
    parts.economies.stop("Picard's method is to take PETSc's steps")
    return newton(guess, parts.directions, Weights(), parts.lines, parts.settling, partial(full_step, parts.lines))


def _pseudo_transient(parts: Parts, guess: Guess) -> Steps:
    parts.economies.stop("a loose solve's error would pass for the linear model's")
    return pseudo_transient(guess, parts.directions, parts.lines, parts.settling, parts.problem.fields.has_multipliers,
                            parts.log)


def _homotopy(parts: Parts, guess: Guess) -> Steps:
    parts.economies.stop("the homotopy judges a stage by its corrections")
    path = Path(guess.point, guess_before_boundary_values(parts.snes), parts.problem.fields.free, parts.residual,
                parts.directions, parts.linear)
    return homotopy(guess, path, partial(_newton, parts), parts.log)


#: What ``snes_kacanov_strategies`` chooses from.
STRATEGIES = {"blend": _blend, "newton": _newton, "picard": _picard, "pseudo_transient": _pseudo_transient,
              "homotopy": _homotopy}
