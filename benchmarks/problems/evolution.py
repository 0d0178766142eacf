"""Problems in time: plain marching to a steady state, and time loops that are advanced one step at a time."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
from firedrake import Constant


@dataclass
class Evolution:
    """``mass`` du/dt + F(u) = 0."""

    F: Any
    u: fd.Function
    bcs: list
    mass: Any
    #: A number that tells the steady states apart.
    functional: Any
    arguments: dict = field(default_factory=dict)

    def solver(self, options: dict, F: Any = None, **arguments: Any) -> fd.NonlinearVariationalSolver:
        problem = fd.NonlinearVariationalProblem(self.F if F is None else F, self.u, self.bcs)
        return fd.NonlinearVariationalSolver(problem, solver_parameters=options, **self.arguments, **arguments)

    def march(self, dt: float, rtol: float = 1e-8, most_steps: int = 20_000, options: dict | None = None,
              most_change: float = np.inf) -> int:
        """Backward Euler with one Newton step each, until u changes by ``rtol`` of its largest change. The steps."""
        old, motion, largest = self.u.copy(deepcopy=True), fd.Function(self.u.function_space()), 0.0
        square = fd.action(fd.action(self.mass, motion), motion)
        F = Constant(1 / dt) * (fd.action(self.mass, self.u) - fd.action(self.mass, old)) + self.F
        solver = self.solver({"snes_type": "ksponly"} | (options or {}), F)
        for step in range(1, most_steps + 1):
            solver.solve()
            motion.assign(self.u - old)
            change = fd.assemble(square) ** 0.5
            if change <= rtol * (largest := max(largest, change)):
                return step
            if change > most_change:
                break
            old.assign(self.u)
        raise fd.ConvergenceError(f"No steady state after {step} time steps.")


#: Takes one time step, and returns the SNES that took it.
Advance = Callable[[], Any]


class Loop(NamedTuple):
    """A time step's residual. ``prepare`` sets the data of the next step."""

    F: Any
    u: fd.Function
    bcs: list
    prepare: Callable[[], Any]

    def solver(self, options: dict) -> fd.NonlinearVariationalSolver:
        problem = fd.NonlinearVariationalProblem(self.F, self.u, self.bcs)
        return fd.NonlinearVariationalSolver(problem, solver_parameters=options)

    def stepper(self, options: dict, is_remade: bool = False) -> Advance:
        """With ``is_remade``, each step has a new solver, as under ``solve(F == 0)``."""
        kept = None if is_remade else self.solver(options)

        def advance() -> Any:
            self.prepare()
            (solver := kept or self.solver(options)).solve()
            return solver.snes

        return advance
