"""How much of F' - A gives a law's secant, and not its tangent."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class SecantLimits:
    """Where the secant is cut off."""

    #: The most by which it may exceed F'.
    stiffest: float = 5.0
    #: A law whose exponent is this close to one keeps its tangent.
    nearly_linear: float = 1e-3


SECANT = SecantLimits()


def secant_weight(ratio: np.ndarray, exponent: np.ndarray) -> np.ndarray:
    """The w for which A + w (F' - A) is the secant from a flux to ``ratio`` times that flux.

    The law is taken for a power of the gradient, with the local ``exponent`` F'/A. The secant is
    kept no softer than the softer of A and F'. Where the inputs say nothing, w is one.
    """
    with np.errstate(all="ignore"):
        ratio, exponent = np.clip(ratio, 1e-9, 1e9), np.maximum(exponent, 1e-6)
        secant = (ratio - 1) / np.expm1(np.log(ratio) / exponent)
        secant = np.clip(secant, np.minimum(exponent, 1), np.where(exponent > 1, SECANT.stiffest * exponent, 1))
        weight = (secant - 1) / (exponent - 1)
    return np.where(np.isfinite(weight) & (abs(exponent - 1) > SECANT.nearly_linear), weight, 1.0)
