"""What is wrong with a model."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True, eq=False)
class Finding:
    """One fault that was tested for and found."""

    #: ``"not finite"``, ``"no equation"``, ``"unused unknown"``, ``"dead region"``, ``"free mode"``, ``"overload"``,
    #: ``"negative coefficient"`` or ``"jump"``.
    kind: str
    #: The fault, in the names and coordinates of the model.
    message: str
    #: What to change.
    remedy: str
    #: A Function to plot: one where the fault is and zero elsewhere, the free mode, or the last solution that was
    #: found. None for a Constant or a law.
    function: Any = None

    def __str__(self) -> str:
        return f"{self.message} {self.remedy}"


def sentence(text: str) -> str:
    return f"{text[0].upper()}{text[1:]}."


def listed(items: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(items[:-1]), items[-1]]))
