"""Which step sizes are allowed, and which lower the energy enough."""

from collections.abc import Callable
from dataclasses import dataclass

from firedrake_kacanov.steps.line import Line


def clip(delta: float, shortest: float, longest: float) -> float:
    return min(max(delta, shortest), longest)


@dataclass(frozen=True)
class Acceptance:
    """The decay test H(u) - H(u - delta rho) >= required_decay(delta), and the range of delta."""

    required_decay: Callable[[float], float]
    delta_min: float
    delta_max: float
    sigma: float

    def clip(self, delta: float) -> float:
        return clip(delta, self.delta_min, self.delta_max)

    def accepts(self, line: Line, delta: float) -> bool:
        return line.decays_by(self.required_decay(delta), delta)

    def backtrack(self, line: Line, delta: float) -> float | None:
        """Shrink delta by sigma until it is accepted; None if even delta_min is not."""
        while not self.accepts(line, delta):
            if delta <= self.delta_min:
                return None
            delta = self.clip(self.sigma * delta)
        return delta


def paper_decay(theta: float, alpha: float, lipschitz: float, norm_squared: float) -> Callable[[float], float]:
    """Heid and Wihler's theta min(alpha, L_H) |delta rho|^2."""
    return lambda delta: theta * min(alpha, lipschitz) * delta * delta * norm_squared


def unit_free_decay(theta: float, initial_slope: float) -> Callable[[float], float]:
    """theta delta <F, rho>, which implies their key inequality while delta is bounded."""
    return lambda delta: theta * delta * initial_slope
