"""Change a setting of a PETSc object for the length of a block."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any


@contextmanager
def changed(setter: Callable[[Any], None], usual: Any, value: Any) -> Iterator[None]:
    """``setter`` must not communicate: it is also called after an exception, which one rank may have alone."""
    setter(value)
    try:
        yield
    finally:
        setter(usual)
