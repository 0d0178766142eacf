"""How much of F' to blend into the operator."""

from dataclasses import dataclass


@dataclass(frozen=True)
class TrustLimits:
    """What moves the doubt, 1 - lambda."""

    #: A longer step quarters the doubt.
    good_delta: float = 0.7
    #: A shorter step triples it.
    poor_delta: float = 0.4
    #: A long step that leaves less of the residual than this ends it.
    good_contraction: float = 0.3
    #: So does any long step, once the doubt is below this.
    least_doubt: float = 0.02
    #: The doubt after a first short step.
    first_doubt: float = 0.1


TRUST = TrustLimits()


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
        elif delta > TRUST.good_delta:
            is_settled = contraction < TRUST.good_contraction or self._doubt < TRUST.least_doubt
            self._doubt = 0.0 if is_settled else self._doubt / 4
        elif self._doubt == 1 and contraction < 1:
            # F' had no part in this short step.
            self._doubt = 0.0
        elif delta < TRUST.poor_delta:
            self._doubt = min(1.0, max(3 * self._doubt, TRUST.first_doubt))

    def retreat(self) -> bool:
        """Fall back on A alone for a step; False if that is where things stand already."""
        retreated, self.uses_derivative = self.uses_derivative, False
        if retreated:
            self._doubt = max(self._doubt, 0.5)
        return retreated
