"""What an adaptive solve returns."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import firedrake
import numpy as np


@dataclass(frozen=True, eq=False)
class AdaptiveResult:
    """The solution on the final mesh, and one entry for each level in every array."""

    #: The solution, as a Function on the final mesh.
    solution: firedrake.Function
    #: The problem on the final mesh, with its forms, coefficients and boundary conditions.
    problem: firedrake.NonlinearVariationalProblem
    #: The error indicator on the final mesh, as a DG0 Function.
    indicator: firedrake.Function
    #: The number of unknowns.
    unknowns: np.ndarray
    #: The root of the sum of the squared indicators.
    estimate: np.ndarray
    #: The number of nonlinear steps.
    steps: np.ndarray
    #: Whether the last estimate is within ``tolerance``. False if none was given.
    reached_tolerance: bool
    _carry: Callable[[Any], Any] = field(repr=False)

    def transfer(self, item: Any) -> Any:
        """A Function, an expression or a form on the problem's own mesh, or a list or dictionary of them, on the last.

        The unknown becomes the solution, and the problem's data are those that it was solved with. Any other Function
        is prolonged. So ``assemble(result.transfer(flux * ds))`` is the flux of the adapted solution.
        """
        return self._carry(item)

    @property
    def mesh(self) -> firedrake.MeshGeometry:
        """The final mesh."""
        return self.solution.function_space().mesh().unique()
