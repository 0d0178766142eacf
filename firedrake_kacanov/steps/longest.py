"""The longest step that passes a test."""

import math
from collections.abc import Callable

_RESOLUTION = 1.1
_SHORTEST = 1e-100


def longest_allowed(is_allowed: Callable[[float], bool], refused: float) -> float:
    """A step within a tenth of the longest allowed one below ``refused``; zero if there is none."""
    # The stride is squared each time, to cross any range of units.
    stride = 2.0
    while not is_allowed(allowed := refused / stride):
        if allowed < _SHORTEST:
            return 0.0
        refused, stride = allowed, stride**2
    while refused > _RESOLUTION * allowed:
        middle = math.sqrt(allowed * refused)
        allowed, refused = (middle, refused) if is_allowed(middle) else (allowed, middle)
    return allowed
