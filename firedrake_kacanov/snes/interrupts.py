"""Hold back Ctrl-C until a step has ended. Neither PETSc nor Firedrake's DM hooks can be left at any moment."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any


class _Holder:
    """A handler that keeps the first interrupt, and lets a second through at once."""

    def __init__(self, handler: Callable[[int, FrameType | None], Any]) -> None:
        self._handler, self._is_holding = handler, False

    def __call__(self, number: int, frame: FrameType | None) -> None:
        self._is_holding = not self._is_holding
        if not self._is_holding:
            self._handler(number, frame)

    def deliver(self) -> None:
        if self._is_holding:
            self(signal.SIGINT, None)


@contextmanager
def interrupts_held() -> Iterator[Callable[[], None]]:
    """Gives a function that delivers a held interrupt, as the end of the block does. An outer solve's hold stands."""
    handler = signal.getsignal(signal.SIGINT)
    is_main_thread = threading.current_thread() is threading.main_thread()
    if not (callable(handler) and is_main_thread) or isinstance(handler, _Holder):
        yield lambda: None
        return
    signal.signal(signal.SIGINT, holder := _Holder(handler))
    try:
        yield holder.deliver
    finally:
        # A callback may have installed a handler of its own.
        if signal.getsignal(signal.SIGINT) is holder:
            signal.signal(signal.SIGINT, handler)
        holder.deliver()
