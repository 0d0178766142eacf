"""Fields of PETSc's objects that have no setter or no getter, found by a marked value in a scratch object."""

import ctypes
import warnings
from collections.abc import Iterator
from functools import cached_property
from typing import Any

from petsc4py import PETSc

from firedrake_kacanov.backend.capi import Int

_MARK = 0x4B414341
_SEARCHED_BYTES = 8192
NO_REQUEST = -1


def _marked_offsets(scratch: PETSc.Object, kind: Any) -> Iterator[int]:
    offsets = range(0, _SEARCHED_BYTES, ctypes.sizeof(kind))
    return (offset for offset in offsets if kind.from_address(scratch.handle + offset).value == _MARK)


class Counter:
    """A counter in the SNES that has a getter but no setter, and lies beside a field that has one.

    The place is confirmed through the getter before any real SNES is written to. If that fails, the getter reads 0.
    """

    def __init__(self, getter: str, neighbour_setter: str, shift: int) -> None:
        self._getter, self._neighbour_setter, self._shift = getter, neighbour_setter, shift

    def add(self, snes: PETSc.SNES, count: int) -> None:
        if self._offset:
            Int.from_address(snes.handle + self._offset).value += count

    def clear(self, snes: PETSc.SNES) -> None:
        self.add(snes, -getattr(snes, self._getter)())

    @cached_property
    def _offset(self) -> int | None:
        scratch = PETSc.SNES().create(PETSc.COMM_SELF)
        try:
            getattr(scratch, self._neighbour_setter)(_MARK)
            if neighbour := next(_marked_offsets(scratch, Int), None):
                offset = neighbour + self._shift * ctypes.sizeof(Int)
                counter = Int.from_address(scratch.handle + offset)
                before, counter.value = counter.value, _MARK
                confirmed = getattr(scratch, self._getter)() == _MARK
                counter.value = before
                if confirmed:
                    return offset
        finally:
            scratch.destroy()
        warnings.warn(f"This PETSc keeps the counter of SNES.{self._getter} elsewhere, so under snes_type kacanov it "
                      "reads 0. Use PETSc 3.26 if you need it.", stacklevel=1)
        return None


class Requested:
    """What a KSP's setter was last given, or ``NO_REQUEST``. The getter shows only the outcome, perhaps a default.

    The setter writes the outcome and, further on, the request. If that is not found, the outcome counts as requested.
    """

    def __init__(self, setter: str, getter: str) -> None:
        self._setter, self._getter = setter, getter

    def __call__(self, ksp: PETSc.KSP) -> int:
        if not self._offset:
            return getattr(ksp, self._getter)()
        return ctypes.c_int.from_address(ksp.handle + self._offset).value

    @cached_property
    def _offset(self) -> int | None:
        scratch = PETSc.KSP().create(PETSc.COMM_SELF)
        try:
            getattr(scratch, self._setter)(_MARK)
            offsets = _marked_offsets(scratch, ctypes.c_int)
            offset = next(offsets, None) and next(offsets, None)
            getattr(scratch, self._setter)(NO_REQUEST)
            if offset and ctypes.c_int.from_address(scratch.handle + offset).value == NO_REQUEST:
                return offset
        finally:
            scratch.destroy()
        return None


linear_iterations = Counter("getLinearSolveIterations", "setIterationNumber", +1)
linear_failures = Counter("getKSPFailures", "setMaxKSPFailures", -1)
step_failures = Counter("getStepFailures", "setMaxStepFailures", -1)
requested_norm, requested_side = Requested("setNormType", "getNormType"), Requested("setPCSide", "getPCSide")
