"""Whether the data of a form have changed since it was last assembled."""

import zlib

import numpy as np
import ufl
from ufl.algorithms.analysis import extract_type
from ufl.classes import Terminal


class Checksums:
    """Of the Functions, Constants and coordinates in a form. A script may write to their arrays at any time."""

    def __init__(self, form: ufl.Form) -> None:
        meshes = ufl.domain.extract_domains(form)
        data = [item for item in extract_type(form, Terminal) if hasattr(item, "dat")]
        self._parts = [part for item in (*data, *(mesh.coordinates for mesh in meshes)) for part in item.subfunctions]
        self._comm, self._last = meshes[0].comm, list[int]()

    def have_changed(self) -> bool:
        """Since the last call, on any rank."""
        last, self._last = self._last, [zlib.crc32(np.ascontiguousarray(part.dat.data_ro).data) for part in self._parts]
        return last != self._last if self._comm.size == 1 else bool(self._comm.allreduce(last != self._last))
