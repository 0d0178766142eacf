"""Getting going where the law is zero, infinite or 0/0, as it often is at a zero guess."""

import numpy as np

from firedrake_kacanov.linearization.blend import Weights
from firedrake_kacanov.snes.failure import Failure
from firedrake_kacanov.snes.moves import Guess, Move
from firedrake_kacanov.snes.residual import Point
from firedrake_kacanov.snes.rules import Rule
from firedrake_kacanov.snes.system import System

#: The operator with the law's coefficient at a uniform state.
UNIFORM = Weights(state=0.0)
# Far below any solution in any units, yet its square and that square's inverse powers are finite.
_TINY = 1e-60
_NEXT_TO_NOTHING = 1e-50
# |F| over |F'(u) u| for a warm guess. From far above a power law's solution the ratio is 1/(p - 1).
_WARM_RESIDUAL = 0.03
_DIFFERENCE_STEP = 1e-6
_EXTENSION_RTOL = 1e-6
_LEVELS = 10.0 ** np.arange(-12, 13)
_REFERENCE_SHARES = (1.0, 0.1, 1e-2, 1e-4)
# The least share of the way to the extension for which the energy must go on falling.
_WORTHWHILE_RESTART = 0.3


def first_guess(system: System, x: np.ndarray, solution_norm: float) -> Guess:
    """The user's guess. The default moves it off a singularity, and notices if it is nearly a solution."""
    point = system.residual.at(x)
    if system.options.damping != "auto":
        return Guess(point)
    if not point.is_finite:
        return _inside_domain(system, point)
    free = x * system.fields.free
    if not system.operator.can_blend or not (size := system.vectors.norm(free)):
        return Guess(point)
    if size == solution_norm:
        return Guess(point, is_warm=True, is_last_solution=True)
    terms = system.vectors.norm(system.residual.change(point, free, _DIFFERENCE_STEP)) / _DIFFERENCE_STEP
    return Guess(point, is_warm=point.norm < _WARM_RESIDUAL * terms)


def restart(system: System, point: Point, rule: Rule, first_norm: float) -> Move | None:
    """Head for the smooth extension of the boundary data, if that is much better than ``point``."""
    extension = _extend_boundary_data(system, point)
    if extension is None:
        return None
    rho = system.checks.before(point.x, point.x - extension)
    if (length := system.vectors.norm(rho)) < _NEXT_TO_NOTHING:
        return None
    structure, line = system.probe.structure, system.line(point, rho)
    if structure.has_energy and not system.fields.has_multipliers and not system.problem.lifts_boundary_values:
        delta = rule(line) if line.initial_slope > 0 else None
        if not delta or delta <= _WORTHWHILE_RESTART:
            return None
        return Move(system.checks.after(line, delta), delta, line.decay(delta), length=max(delta, 1) * length,
                    descends=True)
    end = _finite_near(system, system.checks.after(line, 1.0))
    # With no energy to compare, keep an iterate that has made real progress.
    is_worthwhile = end.norm < point.norm or point.norm > first_norm / 10
    return Move(end, length=length, descends=structure.has_energy) if end.is_finite and is_worthwhile else None


def match_reference(system: System, x: np.ndarray) -> None:
    """Give the operator's uniform state the size of ``x``."""
    system.problem.set_state(x * (np.abs(x) > _NEXT_TO_NOTHING))
    system.problem.measures.match_reference(system.operator)


def _upward(system: System, point: Point) -> np.ndarray:
    """One for each free entry that is no multiplier, or minus one if it is on its upper bound."""
    bounds = system.residual.bounds
    return system.fields.primal * (bounds.inward(point.x) if bounds else 1.0)


def _finite_near(system: System, point: Point) -> Point:
    """``point`` or, if its residual is not finite, one next to it where no value or gradient is zero.

    A flux such as |grad u|^(-1/2) grad u is NaN at rest but has a limit there, which this finds.
    """
    if point.is_finite:
        return point
    shift = np.abs(system.vectors.noise()) * _upward(system, point) * np.maximum(1e-13 * np.abs(point.x), _TINY)
    return system.residual.at(point.x + shift)


def _inside_domain(system: System, point: Point) -> Guess:
    """A guess with a finite residual, as like ``point`` as can be found; otherwise ``point`` itself."""
    def raised(level: float) -> Point:
        return system.residual.at(point.x + level * _upward(system, point))

    def best_level() -> Point:
        return min(map(raised, _LEVELS), key=lambda trial: trial.norm if trial.is_finite else np.inf)

    # A law that is singular in u itself, as 1/u is, has no limit at the guess, while one in the gradient does.
    if (nearest := raised(_TINY)).is_finite:
        return Guess(level if (level := best_level()).is_finite else nearest, is_singular=True)
    if (nearest := _finite_near(system, point)).is_finite:
        return Guess(nearest, is_singular=True)
    extension = _extend_boundary_data(system, point) if system.operator.can_bound else None
    if extension is not None and (inside := _finite_near(system, system.residual.at(extension))).is_finite:
        return Guess(inside)
    return Guess(level if (level := best_level()).is_finite else point)


def _extend_boundary_data(system: System, point: Point) -> np.ndarray | None:
    """Solve with a uniform coefficient, the boundary data and no load."""
    # Boundary values that are not yet applied show in the residual.
    boundary = point.x - point.f if system.problem.lifts_boundary_values else point.x
    extension = np.where(system.fields.free, 0, boundary)
    # The jump at the boundary overstates the gradient, which may put the uniform state outside the law's domain.
    for share in _REFERENCE_SHARES:
        match_reference(system, share * extension)
        system.problem.set_state(extension)
        action = system.problem.measures.uniform_action(system.operator)
        if (size := system.vectors.norm(action)) == 0:
            return extension
        if np.isfinite(size):
            system.linear.assemble(extension, UNIFORM)
            correction = system.inspect(action, UNIFORM) or system.linear.solve(action, _EXTENSION_RTOL)
            return None if isinstance(correction, Failure) else extension - correction
    return None
