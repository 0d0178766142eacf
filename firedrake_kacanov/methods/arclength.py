"""Newton's method for a point of a curve G(u, t) = 0, on the hyperplane <n, (u, t) - (u0, t0)> = 0.

    G_u rho = G,    G_u v = -G_t,    dt = <n_u, rho> / (<n_u, v> + n_t),    u <- u - rho + dt v,    t <- t + dt.

With n along the curve this is Keller's pseudo-arclength corrector, which is regular at a fold (Allgower and Georg,
Numerical Continuation Methods, 1990). Both solves are with G_u alone, so any linear solver serves.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from firedrake_kacanov.core.failure import Failure
from firedrake_kacanov.core.iterates import Point, Stage
from firedrake_kacanov.methods.problem import Problem

Norm = Callable[[Stage], float]


class Iterate(NamedTuple):
    """Where a Newton step has led, the step's norm, and that over the norm of the step before."""

    stage: Stage
    length: float
    contraction: float


class Curve(ABC):
    """The solutions of one solve's equations as a number t in them varies."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        #: Why the last corrections ended for want of a linear solution, if they did.
        self.fault: Failure | None = None

    @abstractmethod
    def at(self, x: np.ndarray, t: float) -> Point:
        """The residual at ``x``, with the data that ``t`` gives."""

    @abstractmethod
    def newton(self, point: Point, t: float) -> np.ndarray | Failure:
        """Assemble G_u, and solve for rho."""

    @abstractmethod
    def slope(self, point: Point, t: float) -> np.ndarray | Failure:
        """v = du/dt, with the operator that was last assembled."""

    def corrections(self, solved: Stage, start: Stage, normal: Stage | None, slowest: float,
                    metric: Callable[[np.ndarray, np.ndarray], Norm]) -> Iterator[Iterate]:
        """The iterates from ``start``, while each step is under ``slowest`` times the last. No ``normal`` holds t.

        They stay on the side of the law's poles where the ``solved`` point is. ``metric`` gives the norm of a step
        between two states.
        """
        crosses_a_pole, dot = self.problem.domain.crosses_a_pole, self.problem.vectors.dot
        self.fault, t, last, norm = None, start.tau, np.inf, None
        point = self.at(start.x, t)
        if crosses_a_pole(solved.x, point.x):
            return
        while point.is_finite:
            rho = self.newton(point, t)
            slope = self.slope(point, t) if normal and not isinstance(rho, Failure) else rho
            if isinstance(rho, Failure) or isinstance(slope, Failure):
                self.fault = rho if isinstance(rho, Failure) else None
                return
            change = dot(normal.x, rho) / (dot(normal.x, slope) + normal.tau or np.nan) if normal else 0.0
            if not np.isfinite(change):
                return
            step = Stage(change * slope - rho, change)
            before, point, t = point, self.at(point.x + step.x, t + change), t + change
            norm = norm or metric(before.x, point.x)
            if not ((length := norm(step)) <= slowest * last and point.is_finite) or crosses_a_pole(before.x, point.x):
                return
            yield Iterate(Stage(point.x, t), length, length / (last or np.inf))
            last = length
