"""Copy between a Function or Cofunction and a NumPy array of this rank's entries."""

from typing import Any

import numpy as np


def array_of(function: Any) -> np.ndarray:
    with function.dat.vec_ro as vector:
        return vector.array_r.copy()


def norm_of(function: Any) -> float:
    with function.dat.vec_ro as vector:
        return vector.norm()


def set_array(function: Any, entries: np.ndarray) -> None:
    with function.dat.vec_wo as vector:
        vector.array_w[:] = entries
