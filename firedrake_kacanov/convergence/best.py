"""The iterate to recover from, and to leave after a failure."""

from firedrake_kacanov.iterates.residual import Point


class Best:
    """The iterate with the least residual so far, or None before the first."""

    def __init__(self) -> None:
        self.point: Point | None = None

    def note(self, point: Point) -> None:
        if not self.point or point.norm <= self.point.norm:
            self.point = point
