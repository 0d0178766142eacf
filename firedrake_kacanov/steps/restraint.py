"""When not to lengthen a step that falls short of the line's minimum."""

from firedrake_kacanov.steps.exact import exact_step
from firedrake_kacanov.steps.line import Line

# From far above a power law's solution, every Newton step leaves about 1/e of the slope.
_STEADY_LOW, _STEADY_HIGH = 0.15, 0.45
_MOST_LEFT = 0.97


class Restraint:
    """Let Newton's method approach from below.

    For a softening law its steps fall short, and converge without fail. A longer step lowers the
    energy more, but overshoots wherever the gradient is small, and there Newton's method oscillates.
    """

    def __init__(self) -> None:
        self._last_left = 1.0

    def step(self, line: Line, delta_max: float) -> float | None:
        """A step that stops short on purpose, or None where the line's minimum is the better one."""
        left = line.slope(1.0) / line.initial_slope
        last, self._last_left = self._last_left, left
        steady = _STEADY_LOW < left < _STEADY_HIGH and left / 2 < last < min(left / 0.7, _STEADY_HIGH)
        if not 0 < left < 1 + 1e-6 or steady:
            return None
        if left <= _MOST_LEFT:
            return 1.0
        goal = _MOST_LEFT * line.initial_slope
        return exact_step(Line(lambda t: line.slope(t) - goal, line.initial_slope - goal), 1.0, delta_max, 0.5)
