"""How much of F' to blend into the operator."""

_GOOD_DELTA, _POOR_DELTA = 0.7, 0.4
_GOOD_CONTRACTION = 0.3
_LEAST_DOUBT, _FIRST_DOUBT = 0.02, 0.1


class Trust:
    """The weight lambda of (1 - lambda) A + lambda F', moved by how well steps match their model.

    Unless the guess is warm, the first step has lambda = 0. After that, a short step triples 1 - lambda and a long
    one divides it by four.
    """

    def __init__(self, warm: bool) -> None:
        self.uses_derivative = warm
        self._doubt = 0.0

    @property
    def blend(self) -> float:
        return 1.0 - self._doubt if self.uses_derivative else 0.0

    def update(self, delta: float, contraction: float) -> None:
        if not self.uses_derivative:
            self.uses_derivative = True
        elif delta > _GOOD_DELTA:
            self._doubt = 0.0 if contraction < _GOOD_CONTRACTION or self._doubt < _LEAST_DOUBT else self._doubt / 4
        elif self._doubt == 1 and contraction < 1:
            # F' had no part in this short step.
            self._doubt = 0.0
        elif delta < _POOR_DELTA:
            self._doubt = min(1.0, max(3 * self._doubt, _FIRST_DOUBT))

    def retreat(self) -> bool:
        """Fall back on A alone for a step; False if that is where things stand already."""
        retreated, self.uses_derivative = self.uses_derivative, False
        if retreated:
            self._doubt = max(self._doubt, 0.5)
        return retreated
