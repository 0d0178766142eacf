"""Assemble a form into one tensor again and again, with less work around its kernels.

On a small mesh, most of an assembly goes on checking the tensor's space, looking the kernels up and gathering their
arguments. None of these changes between calls, and one rank has no halos to exchange.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

from firedrake_kacanov.backend.compatibility import Feature, is_available
from firedrake_kacanov.forms.spaces import is_real


def repeated(assemble: Callable[..., Any]) -> Callable[..., Any]:
    """An equivalent of an assembler's ``assemble``. It is that very method in parallel, or with a Real field."""
    if not is_available(Feature.DIRECT_KERNELS):
        return assemble
    from firedrake.assemble import ParloopFormAssembler

    assembler = getattr(assemble, "__self__", None)
    if not isinstance(assembler, ParloopFormAssembler):
        return assemble
    spaces = [space for argument in assembler._form.arguments() for space in argument.function_space()]
    return assemble if spaces[0].comm.size > 1 or any(map(is_real, spaces)) else _Repeated(assembler)


class _Repeated:
    """The first assembly into a tensor is Firedrake's, and binds the kernels to their arguments."""

    def __init__(self, assembler: Any) -> None:
        self._assembler, self._tensor = assembler, None
        self._loops: list[tuple[Any, Callable[[], int]]] = []

    def __call__(self, tensor: Any, current_state: Any = None) -> Any:
        assembler = self._assembler
        if tensor is not self._tensor:
            assembler.assemble(tensor=tensor, current_state=current_state)
            self._tensor, self._loops = tensor, [(loop, _bound(loop)) for loop in assembler.parloops(tensor)]
            return tensor
        assembler._as_pyop2_type(tensor).zero()
        for loop, kernel in self._loops:
            # A matrix's maps leave out its Dirichlet rows and columns.
            maps = loop.replace_lgmaps()
            kernel()
            loop.restore_lgmaps(maps)
        for bc in assembler._bcs:
            assembler._apply_bc(tensor, bc, u=current_state)
        return assembler.result(tensor)


def _bound(loop: Any) -> Callable[[], int]:
    from pyop2.global_kernel import compile_global_kernel

    return partial(compile_global_kernel(loop.global_kernel, loop.comm), 0, loop.iterset.size, *loop.arglist)
