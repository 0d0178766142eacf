"""Keep firedrake.adjoint from differentiating a solve wrongly, and tell a replay of the tape where the last ended."""

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import firedrake
import numpy as np
from firedrake.adjoint_utils.blocks import GenericSolveBlock
from pyadjoint import annotate_tape, get_working_tape

from firedrake_kacanov.backend import capi
from firedrake_kacanov.forms.assembly import array_of, norm_of

_DERIVATIVES = ("evaluate_adj_component", "evaluate_tlm_component", "evaluate_hessian_component")
_last_solution: ContextVar[firedrake.Function | None] = ContextVar("firedrake_kacanov_replay", default=None)


def refuse_kept_bounds(solver: firedrake.NonlinearVariationalSolver, arguments: dict[str, Any]) -> None:
    """Firedrake refuses to tape ``solve(bounds=...)``, and does not see bounds that the SNES has from before."""
    if annotate_tape(dict(arguments)) and arguments.get("bounds") is None and capi.has_finite_bounds(solver.snes):
        raise ValueError("This solver still has bounds, and the adjoint cannot differentiate a solve with bounds. "
                         "Tape a new solver that has none, or solve under stop_annotating().")


@contextmanager
def watching_block(u: firedrake.Function) -> Iterator[None]:
    """If the enclosed solve for ``u`` is taped, wrap its block's derivatives, to refuse a NaN, and its replay."""
    tape = get_working_tape()
    count = len(tape.get_blocks()) if tape else 0
    yield
    block = tape.get_blocks()[-1] if tape and tape.get_blocks() else None
    # solve(F == 0) tapes its block before it makes a solver, and gives it an output afterwards.
    is_new = block and (len(tape.get_blocks()) > count or not block.get_outputs())
    if is_new and isinstance(block, GenericSolveBlock) and block.func is u:
        for name in _DERIVATIVES:
            setattr(block, name, _requiring_finite(getattr(block, name)))
        block.recompute_component = _offering_last_solution(block.recompute_component)


def last_replayed(u: firedrake.Function) -> np.ndarray | None:
    """During the replay of a block, the solution that it had before, if that is in the space of ``u``."""
    solution = _last_solution.get()
    return array_of(solution) if solution is not None and solution.function_space() == u.function_space() else None


def _offering_last_solution(recompute: Callable) -> Callable:
    @functools.wraps(recompute)
    def wrapper(inputs: Any, output: Any, *args: Any) -> Any:
        # A checkpoint may have been dropped, or be on disk.
        token = _last_solution.set(output.checkpoint if isinstance(output.checkpoint, firedrake.Function) else None)
        try:
            return recompute(inputs, output, *args)
        finally:
            _last_solution.reset(token)

    return wrapper


def _requiring_finite(method: Callable) -> Callable:
    @functools.wraps(method)
    def wrapper(*args: Any, **kwargs: Any) -> Any:
        result = method(*args, **kwargs)
        # The derivative with respect to a boundary condition is a list of one condition.
        value = result[0].function_arg if isinstance(result, list) else result
        if isinstance(value, firedrake.Function | firedrake.Cofunction) and not np.isfinite(norm_of(value)):
            raise FloatingPointError(
                "The derivative of a taped solve is not finite. The adjoint differentiates F in every cell, so a law "
                "that is singular where its argument vanishes must be regularised, as in (t + epsilon**2)**p.")
        return result

    return wrapper
