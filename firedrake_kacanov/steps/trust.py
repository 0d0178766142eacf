"""How much of F' to blend into the operator."""


class Trust:
    """The weight lambda of (1 - lambda) A + lambda F', moved by how well steps match their model."""

    def __init__(self, warm: bool) -> None:
        self._doubt = 0.0 if warm else 1.0
        self._first = True

    @property
    def blend(self) -> float:
        return 1.0 - self._doubt

    def update(self, delta: float, contraction: float) -> None:
        first, self._first = self._first, False
        if first and delta > 0.5 or first and self._doubt == 1:
            self._doubt = 0.0
        elif delta > 0.7:
            self._doubt = 0.0 if contraction < 0.3 or self._doubt < 0.02 else self._doubt / 4
        elif delta < 0.4:
            self._doubt = min(1.0, max(3 * self._doubt, 0.1))

    def retreat(self) -> bool:
        """Fall back on A alone; False if that is where things stand already."""
        retreated, self._doubt = self._doubt < 1, 1.0
        return retreated
