"""Keep concentrations positive in a step. Mass action has roots with negative ones, which Newton's method often finds.

    rho_i <- min(rho_i, fall x_i).

A field is taken for a concentration if the form multiplies it by another, and the guess has it positive.
"""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from firedrake_kacanov.adapter.problem.fields import Fields
from firedrake_kacanov.adapter.units import Units
from firedrake_kacanov.diagnosis.log import Log


@dataclass(frozen=True)
class Depletion:
    """How an entry approaches zero."""

    #: The share by which it may fall in a step.
    fall: float = 0.99
    #: Below this share of its field's size it is free, as a discrete solution may well be negative.
    negligible: float = 1e-8


DEPLETION = Depletion()


class Concentrations:
    """Those of the ``reactants``, by number, that are positive in ``guess``."""

    def __init__(self, reactants: Collection[int], guess: np.ndarray, fields: Fields, units: Units, log: Log) -> None:
        self._units, self._log = units, log
        masks = (mask for number, mask in zip(fields.primal_numbers, fields.primal_fields, strict=True)
                 if number in reactants)
        self._masks = [mask for mask in masks if not units.vectors.any(guess[mask] <= 0)]

    def __bool__(self) -> bool:
        return bool(self._masks)

    def limited(self, x: np.ndarray, rho: np.ndarray) -> np.ndarray:
        if not self:
            return rho
        is_kept = np.any(self._masks, axis=0) & (x > DEPLETION.negligible * self._units.sizes(x))
        if self._units.vectors.any(falls_far := is_kept & (rho > DEPLETION.fall * x)):
            self._log.note("rejected", "a part of the direction, as it would make a concentration negative")
        return np.where(falls_far, DEPLETION.fall * x, rho)
