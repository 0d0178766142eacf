"""How large a uniform coefficient to add to the operator."""

from dataclasses import dataclass


@dataclass(frozen=True)
class FloorLimits:
    """When the floor rises and falls, and between which weights."""

    #: A shorter step raises the weight tenfold.
    poor_delta: float = 0.05
    #: A longer step lowers it tenfold or more.
    good_delta: float = 0.5
    #: The weight to which it rises from nothing.
    first: float = 1e-2
    #: The weight at which it stops rising.
    highest: float = 10.0
    #: The weight from which it falls to nothing.
    negligible: float = 1e-14


FLOOR = FloorLimits()


class Floor:
    """The weight of a cut-off that rises when steps are cut short and is relaxed away when they are not.

    Where a coefficient nearly vanishes the direction is huge, and the line search would have to
    shorten it everywhere. This is Levenberg and Marquardt's remedy.
    """

    def __init__(self) -> None:
        self.weight = 0.0

    def update(self, delta: float) -> None:
        if delta < FLOOR.poor_delta:
            self.weight = min(max(10 * self.weight, FLOOR.first), FLOOR.highest)
        elif delta > FLOOR.good_delta:
            self.weight = self.weight / 10 / max(delta, 1) if self.weight > FLOOR.negligible else 0.0
