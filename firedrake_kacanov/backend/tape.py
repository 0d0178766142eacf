"""Watch a taped solve's block, to tell its solver what the tape is doing and to refuse a derivative that is NaN.

Only pyadjoint's public interface of a block is used, so any of Firedrake's classes of block will do.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any

import firedrake
import numpy as np
from pyadjoint import annotate_tape, get_working_tape

from firedrake_kacanov.backend import capi
from firedrake_kacanov.forms.assembly import array_of

NOT_FINITE = ("The derivative of a taped solve is not finite. The adjoint differentiates F in every cell, so a law "
              "that is singular where its argument vanishes must be regularised, as in (t + epsilon**2)**p.")
_last_solution: ContextVar[firedrake.Function | None] = ContextVar("firedrake_kacanov_replay", default=None)
_is_differentiating = ContextVar("firedrake_kacanov_adjoint", default=False)


def refuse_kept_bounds(solver: firedrake.NonlinearVariationalSolver, arguments: dict[str, Any]) -> None:
    """Firedrake refuses to tape ``solve(bounds=...)``, and does not see bounds that the SNES has from before."""
    if annotate_tape(dict(arguments)) and arguments.get("bounds") is None and capi.has_finite_bounds(solver.snes):
        raise ValueError("This solver still has bounds, and the adjoint cannot differentiate a solve with bounds. "
                         "Tape a new solver that has none, or solve under stop_annotating().")


@contextmanager
def watching_block(u: firedrake.Function) -> Iterator[None]:
    """If the enclosed solve for ``u`` is taped, give its block the subclass from ``_watched``."""
    tape = get_working_tape()
    count = len(tape.get_blocks()) if tape else 0
    yield
    if not (tape and tape.get_blocks()):
        return
    block = tape.get_blocks()[-1]
    # solve(F == 0) tapes its block before it makes a solver, and gives it an output afterwards.
    awaits_u = not block.get_outputs() and getattr(block, "func", None) is u
    if awaits_u or len(tape.get_blocks()) > count:
        # Wrapped methods would make the block refer to itself, and so keep its checkpoints after clear_tape.
        block.__class__ = _watched(block.__class__)
        # A functional may be differentiated while another tape is the working one.
        block.kacanov_tape = tape


def is_differentiating() -> bool:
    """Whether a watched block is solving its first- or second-order adjoint equation, or its tangent equation."""
    return _is_differentiating.get()


def last_replayed(u: firedrake.Function) -> np.ndarray | None:
    """During the replay of a block, the solution that it had before, if that is in the space of ``u``."""
    solution = _last_solution.get()
    return array_of(solution) if solution is not None and solution.function_space() == u.function_space() else None


@cache
def _watched(base: Any) -> type:
    class Watched(base):
        """A solve's block that sets this module's context variables, and checks its derivatives."""

        def prepare_evaluate_adj(self, *args: Any) -> Any:
            with _setting(_is_differentiating, True):
                return super().prepare_evaluate_adj(*args)

        def prepare_evaluate_hessian(self, *args: Any) -> Any:
            with _setting(_is_differentiating, True):
                return super().prepare_evaluate_hessian(*args)

        def evaluate_adj_component(self, inputs: Any, adj_inputs: Any, variable: Any, *args: Any) -> Any:
            result = super().evaluate_adj_component(inputs, adj_inputs, variable, *args)
            return _checked(result, variable, self.kacanov_tape)

        def evaluate_hessian_component(self, inputs: Any, hessian_inputs: Any, adj_inputs: Any, variable: Any,
                                       *args: Any) -> Any:
            result = super().evaluate_hessian_component(inputs, hessian_inputs, adj_inputs, variable, *args)
            return _checked(result, variable, self.kacanov_tape)

        def evaluate_tlm_component(self, *args: Any) -> Any:
            with _setting(_is_differentiating, True):
                if not _is_finite(result := super().evaluate_tlm_component(*args)):
                    raise FloatingPointError(NOT_FINITE)
            return result

        def recompute_component(self, inputs: Any, output: Any, *args: Any) -> Any:
            # A checkpoint may have been dropped, or be on disk.
            last = output.checkpoint if isinstance(output.checkpoint, firedrake.Function) else None
            with _setting(_last_solution, last):
                return super().recompute_component(inputs, output, *args)

    Watched.__name__ = base.__name__
    return Watched


@contextmanager
def _setting(variable: ContextVar, value: Any) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def _checked(derivative: Any, variable: Any, tape: Any) -> Any:
    """``derivative`` is with respect to the tape's ``variable``."""
    if not _is_finite(derivative) and _passes_to_a_control(variable, tape):
        raise FloatingPointError(NOT_FINITE)
    return derivative


def _is_finite(derivative: Any) -> bool:
    """Collective. The derivative for a boundary condition is a list of one condition, of which only its nodes count."""
    if isinstance(derivative, list):
        value = derivative[0].function_arg
        parts = [value.dat.data_ro_with_halos[derivative[0].nodes]]
    elif isinstance(value := derivative, firedrake.Function | firedrake.Cofunction):
        parts = [field.dat.data_ro for field in value.subfunctions]
    else:
        return True
    return bool(value.comm.allreduce(all(np.isfinite(part).all() for part in parts), op=min))


def _passes_to_a_control(variable: Any, tape: Any) -> bool:
    """Whether the derivative for ``variable`` reaches a control by a path on the tape that has no solve.

    An earlier solve drops the entries at its Dirichlet nodes, and fails if any other is not finite.
    """
    reached = {variable}
    for block in reversed(tape.get_blocks()):
        sources = [item for item in block.get_dependencies() if item.is_control_dependent]
        if sources and not reached.isdisjoint(block.get_outputs()):
            reached.difference_update(block.get_outputs())
            if not any("Solve" in kind.__name__ for kind in type(block).__mro__):
                reached.update(sources)
    # What depends on a control, and is made from nothing that does, is that control.
    return any(item.is_control_dependent for item in reached)
