"""A limit on the residual, for problems whose slope belongs to no energy."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass


@dataclass(frozen=True)
class SafeguardLimits:
    """The bound on the residual, and how hard a step tries to meet it."""

    #: The number of residuals of which the largest counts.
    memory: int = 5
    #: eta_1, from which eta_k falls as 1/k^3.
    first_allowance: float = 100.0
    #: How often a step may be halved.
    most_halvings: int = 40


SAFEGUARD = SafeguardLimits()


class ResidualSafeguard:
    """Keep |F| below (1 + eta_k) times the largest of its last few values.

    A Kačanov direction need not lower the residual, so a strict decrease cannot be demanded. The
    allowances eta_k have a finite sum, so the residuals stay bounded.
    """

    def __init__(self) -> None:
        self._recent: deque[float] = deque(maxlen=SAFEGUARD.memory)
        self._steps = 0

    def note(self, norm: float) -> None:
        """Record the residual norm at the start of a step."""
        self._recent.append(norm)
        self._steps += 1

    def limit(self, delta: float, norm_at: Callable[[float], float], delta_min: float) -> float | None:
        """Shorten ``delta`` until the residual is within bounds; None if it never is."""
        if delta > 1 >= delta_min and not norm_at(delta) < norm_at(1.0):
            delta = 1.0
        bound = (1 + SAFEGUARD.first_allowance / self._steps**3) * max(self._recent)
        for _ in range(SAFEGUARD.most_halvings):
            if norm_at(delta) <= bound:
                return delta
            if delta <= delta_min:
                break
            delta = max(delta / 2, delta_min)
        return None
