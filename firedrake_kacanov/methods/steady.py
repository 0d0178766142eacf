"""The stable state on which M du/dt = -F(u) settles: pseudo-transient continuation, with a test of each root.

A root is accepted only if it is shown to have no growing mode. If it has one, the steps that were too long for that
mode are taken again.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from firedrake_kacanov.core import failure
from firedrake_kacanov.core.failure import Failure
from firedrake_kacanov.core.iterates import Guess, Move, Point, Steps, advance
from firedrake_kacanov.linear.stability import slowest_modes
from firedrake_kacanov.methods.flow import flow
from firedrake_kacanov.methods.problem import Problem
from firedrake_kacanov.methods.pseudo_transient import MassController


@dataclass(frozen=True)
class SteadyLimits:
    """When a root is tested, and what follows."""

    #: A state's modes are found once the residual is down to this fraction of its highest value.
    near: float = 1e-5
    #: Two states are the same root if they are closer than this times the root's distance from the guess.
    same_root: float = 1e-2
    #: If some mode is too slow for dt to show whether it grows, the search is repeated with dt this much longer.
    refinement: float = 1e3
    #: A mode that a dt of this many cell times cannot show is neutral, as a conserved total is.
    neutral: float = 1e10
    #: At a stable root dt becomes this many times the slowest mode's time, so that the last steps are Newton's.
    finish: float = 1e5
    #: At an unstable root dt is limited to this fraction of the longest that lets each mode grow.
    resolved: float = 0.25
    #: The number of steps for which that limit holds.
    limited_steps: int = 40


STEADY = SteadyLimits()


def steady_state(problem: Problem, guess: Guess) -> Steps:
    def distance(a: np.ndarray, b: np.ndarray) -> float:
        return math.sqrt(problem.vectors.dot(controller.inner_product(controller.envelope), (a - b) ** 2))

    def is_at(root: np.ndarray) -> bool:
        return distance(end.x, root) <= STEADY.same_root * distance(root, guess.point.x)

    controller, log = MassController(problem, guess), problem.log
    point, steps = guess.point, flow(problem, guess, controller)
    # The start of each step that was longer than all before it.
    longest: list[tuple[float, Point]] = []
    unstable_roots: list[np.ndarray] = []
    root, highest, limited_steps = None, point.norm, 0
    while isinstance(move := advance(steps, point), Move):
        end, highest = move.point, max(highest, move.point.norm)
        if not longest or controller.taken > longest[-1][0]:
            longest.append((controller.taken, point))
        if (limited_steps := limited_steps - (controller.taken == controller.longest)) == 0:
            controller.longest = math.inf
        is_final = root is not None and (is_at(root) or move.is_settled or distance(end.x, root) <= STEADY.near)
        is_leaving = bool(limited_steps) and is_at(unstable_roots[-1])
        near = max(problem.directions.tolerances.target(end), STEADY.near * highest)
        is_near = move.is_settled or (guess.is_solved and point is guess.point) or end.norm <= min(point.norm, near)
        is_newtons = problem.operator.weights == replace(problem.directions.derivative, mass=1 / controller.taken)
        controller.watches_gain = not is_final
        point = yield replace(move, is_provisional=not is_final)
        if is_final or is_leaving or not (is_near and is_newtons):
            continue
        if (found := _rates(problem, controller, end.x)) is None:
            return failure.UNDECIDED
        if not len(growing := found[found.real > 0]):
            log.note("strategy", "ends as Newton's method, as this state has no growing mode")
            root, limited_steps, controller.longest = end.x, 0, math.inf
            controller.dt = max(controller.dt, STEADY.finish / np.abs(found).min(initial=np.inf))
            continue
        if any(map(is_at, unstable_roots)):
            return failure.unstable(growing[growing.real.argmax()])
        unstable_roots.append(end.x)
        # |g| > 1 while dt < 2 Re sigma / |sigma|^2.
        limit = (STEADY.resolved * 2 * growing.real / np.abs(growing) ** 2).min()
        log.note("rejected", f"steps over {limit:.3g}, as a mode grows at the rate {growing.real.max():.3g}")
        while longest and longest[-1][0] > limit:
            point = longest.pop()[1]
        controller.dt = longest[-1][0] if longest and longest[-1][0] < controller.taken else limit
        controller.longest, limited_steps, steps = limit, STEADY.limited_steps, flow(problem, Guess(point), controller)
    return move


def _rates(problem: Problem, controller: MassController, x: np.ndarray) -> np.ndarray | None:
    """The rates of the slowest modes that are not neutral; None if the search cannot say whether one grows."""
    def step(vector: np.ndarray) -> np.ndarray | None:
        image = problem.linear.solve(controller.mass_term(x, vector), 0.0)
        return None if isinstance(image, Failure) else image.x

    start = problem.vectors.noise() * problem.residual.scaling.sizes(controller.envelope) * problem.fields.free
    dt, weights, active = controller.taken, controller.inner_product(controller.envelope), problem.operator.active
    rates = np.zeros(0)
    while (modes := slowest_modes(step, dt, start, weights, problem.vectors)) is not None:
        rates = np.append(rates, modes.rates)
        if modes.are_resolved or (rates.real > 0).any():
            return rates
        if dt >= (longest := STEADY.neutral * controller.cell_time):
            return rates if modes.are_converged else None
        dt = min(STEADY.refinement * dt, longest)
        problem.operator.assemble(x, replace(problem.directions.derivative, mass=1 / dt))
        if active is not None:
            problem.operator.set_active(active)
    return None
