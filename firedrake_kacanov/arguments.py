"""Errors for a wrong argument or a misspelt name."""

import difflib
from collections.abc import Iterable
from typing import Any


def require(value: Any, kind: Any, function: str, needed: str) -> None:
    """Raise a TypeError unless ``value`` is an instance of ``kind``, which ``needed`` describes."""
    if not isinstance(value, kind):
        raise TypeError(f"{function} needs {needed}, not {type(value).__name__}.")


def did_you_mean(name: str, names: Iterable[str], prefix: str = "") -> str:
    """A question that offers the nearest of ``names``."""
    (nearest,) = difflib.get_close_matches(name, list(names), n=1, cutoff=0)
    return f"Did you mean {prefix}{nearest}?"
