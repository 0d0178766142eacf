"""Algorithm 2 of Heid and Wihler."""

from firedrake_kacanov.steps.acceptance import Acceptance
from firedrake_kacanov.steps.line import Line


class PredictionCorrection:
    """Compare the last step size with one sigma times longer or shorter, and keep the better.

    One instance serves one solve: it carries delta and the exponent p from step to step.
    """

    def __init__(self, delta: float) -> None:
        self.delta = delta
        self.exponent = -1

    def step(self, line: Line, acceptance: Acceptance) -> float | None:
        delta = acceptance.clip(self.delta)
        if self.exponent == 1 and delta < acceptance.delta_min / acceptance.sigma:
            self.exponent = -1
        predicted = acceptance.clip(acceptance.sigma**self.exponent * delta)

        if not acceptance.accepts(line, predicted):
            self.exponent = 1
            corrected = acceptance.backtrack(line, predicted)
            if corrected is None:
                return None
            delta = corrected
        elif predicted != delta and (
            line.decays_by(0.0, end=predicted, start=delta) or not acceptance.accepts(line, delta)
        ):
            delta = predicted
        else:
            self.exponent = -self.exponent
        self.delta = delta
        return delta
