"""The one rule by which an iteration gives way to new factors, whether old factors or a multigrid precondition it.

    (digits that are due) / (digits per iteration) + (iterations already spent on this matrix) > price,

where the price of a factorisation is in iterations. The rate is that of the latter half of the solve so far.
"""

import math
from dataclasses import dataclass, field

from petsc4py import PETSc

_Reason = PETSc.KSP.ConvergedReason
# The first iteration alone understates how fast GMRES will converge.
_ITERATIONS_FOR_A_RATE = 2


@dataclass
class Budget:
    """A KSP's convergence test for one solve, which follows its own."""

    price: float
    #: The iterations on this matrix before a rate is judged.
    grace: float = 0.0
    #: The least digits that are due, as factors would serve later steps too.
    least_digits: float = 0.0
    #: The iterations that earlier solves with this matrix took, beyond what factors would have cost them.
    spent: float = 0.0
    #: Whether the right-hand side is only rounding. It has no rate to judge, and a few iterations are all it is worth.
    is_rounding: bool = False
    _norms: list[float] = field(default_factory=list)

    def __call__(self, ksp: PETSc.KSP, iteration: int, norm: float) -> int:
        self._norms[iteration:] = [norm]
        if self.is_rounding:
            return _Reason.CONVERGED_ITS if iteration >= self.price else _Reason.ITERATING
        if iteration < max(_ITERATIONS_FOR_A_RATE, self.grace - self.spent) or not norm:
            return _Reason.ITERATING
        rate = math.log10(self._norms[iteration // 2] / norm) / math.ceil(iteration / 2)
        due = max(math.log10(norm / self._norms[0] / max(ksp.getTolerances()[0], 1e-16)), self.least_digits)
        is_slow = due > rate * (self.price - self.spent) if rate > 0 else self.price < math.inf
        return _Reason.DIVERGED_MAX_IT if is_slow else _Reason.ITERATING
