"""Assemble the residual's load once, and again only when its data change."""

import zlib
from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from firedrake.assemble import get_assembler
from firedrake.solving_utils import _SNESContext
from ufl.algorithms.analysis import extract_type
from ufl.classes import Terminal

from firedrake_kacanov.adapter.problem.forms import cached_on, quadratures_of
from firedrake_kacanov.linearization.load import split_load

# With fewer unknowns, compiling a second kernel costs more than the first solve saves.
WORTH_SPLITTING = 20_000


def assembler_with_kept_load(context: _SNESContext) -> Callable[..., None] | None:
    """A replacement for the context's residual assembler; None if there is no load that is worth keeping."""
    F, u = context._problem.F, context._x
    space = u.function_space()
    if space.dim() < WORTH_SPLITTING or len(space) > 1 or not isinstance(F, ufl.Form) or F.base_form_operators():
        return None
    load, rest = cached_on(F, u, "load", context.fcp, lambda: split_load(F, u, quadratures_of(F, context.fcp)[0]))
    return None if load.empty() or rest.empty() else _KeptLoad(context, load, rest)


class _KeptLoad:
    """Assembles F as the rest plus a load that is kept while its data's checksums stay the same."""

    def __init__(self, context: _SNESContext, load: ufl.Form, rest: ufl.Form) -> None:
        options = {"bcs": context.bcs_F, "form_compiler_parameters": context.fcp}
        self._assemble_load, self._assemble_rest = (get_assembler(form, **options).assemble for form in (load, rest))
        data = [item for item in extract_type(load, Terminal) if hasattr(item, "dat")]
        data += [mesh.coordinates for mesh in ufl.domain.extract_domains(load)]
        self._data = [part for item in data for part in item.subfunctions]
        self._checksums: list[int] = []
        self._load: Any = None

    def __call__(self, tensor: Any, **arguments: Any) -> None:
        # A monitor or a callback may change a coefficient at any time, and on one rank alone.
        checksums = [zlib.crc32(np.ascontiguousarray(part.dat.data_ro).data) for part in self._data]
        if tensor.comm.allreduce(checksums != self._checksums):
            self._load, self._checksums = self._assemble_load(tensor=self._load), checksums
        self._assemble_rest(tensor=tensor, **arguments)
        tensor.dat.data[...] += self._load.dat.data_ro
