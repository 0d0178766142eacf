"""How large a uniform coefficient to add to the operator."""

_POOR_DELTA, _GOOD_DELTA = 0.05, 0.5
_FIRST, _HIGHEST, _NEGLIGIBLE = 1e-2, 10.0, 1e-14


class Floor:
    """The weight of a cut-off that rises when steps are cut short and is relaxed away when they are not.

    Where a coefficient nearly vanishes the direction is huge, and the line search would have to
    shorten it everywhere. This is Levenberg and Marquardt's remedy.
    """

    def __init__(self) -> None:
        self.weight = 0.0

    def update(self, delta: float) -> None:
        if delta < _POOR_DELTA:
            self.weight = min(max(10 * self.weight, _FIRST), _HIGHEST)
        elif delta > _GOOD_DELTA:
            self.weight = self.weight / 10 / max(delta, 1) if self.weight > _NEGLIGIBLE else 0.0
