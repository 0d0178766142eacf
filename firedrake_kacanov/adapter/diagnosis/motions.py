"""The constants and rigid motions of each field."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import combinations
from typing import Any, NamedTuple

import firedrake
import numpy as np
import ufl

from firedrake_kacanov.adapter.arrays import array_of
from firedrake_kacanov.adapter.problem.supports import is_real


class Motion(NamedTuple):
    """A change of one field, with entries of about one."""

    field: int
    #: Such as "a constant" or "a rotation".
    name: str
    entries: np.ndarray


def motions(space: Any) -> list[Motion]:
    """Rotations come before translations. A field whose element cannot interpolate them has none."""
    found = []
    for number, field in enumerate(firedrake.Function(space).subfunctions):
        with suppress(NotImplementedError, ValueError):
            found += [Motion(number, name, array_of(field)) for name in _set_to_each(field)]
    return found


def _set_to_each(field: firedrake.Function) -> Iterator[str]:
    space, shape = field.function_space(), field.ufl_shape
    x = ufl.SpatialCoordinate(space.mesh())
    is_spatial = shape == x.ufl_shape and not is_real(space)
    if is_spatial:
        points = space.mesh().coordinates.dat.data_ro.reshape(-1, len(x))
        low = np.min(space.comm.allgather(points.min(axis=0, initial=np.inf)), axis=0)
        high = np.max(space.comm.allgather(points.max(axis=0, initial=-np.inf)), axis=0)
        for i, j in combinations(range(len(x)), 2):
            spin = np.zeros(2 * shape)
            spin[i, j], spin[j, i] = -2 / (high - low).max(), 2 / (high - low).max()
            field.interpolate(ufl.dot(firedrake.Constant(spin), x - firedrake.Constant((low + high) / 2)))
            yield "a rotation" if len(x) == 2 else f"a rotation about {'xyz'[3 - i - j]}"
    for index in np.ndindex(shape):
        unit = np.zeros(shape)
        unit[index] = 1
        (field.assign if is_real(space) else field.interpolate)(firedrake.Constant(unit))
        yield f"a translation along {'xyz'[index[0]]}" if is_spatial else (
            f"a constant in component {', '.join(map(str, index))}" if index else "a constant")
