"""Keep an exception from leaving a KSP unusable: PETSc does not unlock its work vectors on the way out."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

from petsc4py import PETSc


@contextmanager
def kept_usable(ksp: PETSc.KSP) -> Iterator[None]:
    """Hold back a first Ctrl-C until the block ends, and reset ``ksp`` after any other exception."""
    previous = signal.getsignal(signal.SIGINT)
    can_hold = callable(previous) and threading.current_thread() is threading.main_thread()
    held: list[FrameType | None] = []

    def hold(number: int, frame: FrameType | None) -> None:
        held.append(frame)
        signal.signal(signal.SIGINT, previous)

    if can_hold:
        signal.signal(signal.SIGINT, hold)
    try:
        yield
    except BaseException:
        # These two do not survive a reset under Firedrake's DMs.
        if ksp.getPC().getType() not in ("mg", "fieldsplit"):
            ksp.reset()
        raise
    finally:
        if can_hold:
            signal.signal(signal.SIGINT, previous)
    if held and callable(previous):
        previous(signal.SIGINT, held[0])
