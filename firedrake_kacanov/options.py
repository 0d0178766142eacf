"""The ``snes_kacanov_`` options: their values, defaults and checks."""

import dataclasses
import difflib
import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from petsc4py import PETSc

from firedrake_kacanov.arguments import did_you_mean

PREFIX = "snes_kacanov_"
STRATEGY_NAMES = ("blend", "newton", "picard", "pseudo_transient", "homotopy", "flow", "watchdog")
_FLAGS = {"": True, "1": True, "true": True, "yes": True, "on": True,
          "0": False, "false": False, "no": False, "off": False}


def _option(default: Any, parse: Callable[[str], Any], accepts: str, meaning: str, names: Sequence[str] = ()) -> Any:
    """``parse`` returns None for text that it does not accept. ``names`` are the words that the value is made of."""
    metadata = {"parse": parse, "accepts": accepts, "meaning": meaning, "names": names}
    return dataclasses.field(default=default, metadata=metadata)


def _choice(default: str | None, choices: str, meaning: str) -> Any:
    names = choices.split()
    return _option(default, lambda text: text if text in names else None, "one of " + ", ".join(names), meaning, names)


def _words(text: str) -> list[str]:
    return text.replace(",", " ").split()


def _names(text: str) -> tuple[str, ...] | None:
    names = tuple(dict.fromkeys(_words(text)))
    return names if names and set(names) <= set(STRATEGY_NAMES) else None


def _number(default: float | None, meaning: str, accepts: str = "a positive number",
            valid: Callable[[float], bool] = lambda value: 0 < value < math.inf) -> Any:
    def parse(text: str) -> float | None:
        try:
            return float(text) if valid(float(text)) else None
        except ValueError:
            return None

    return _option(default, parse, accepts, meaning)


def as_text(value: Any) -> str:
    """An option's value as it is written."""
    return "unset" if value is None else ",".join(value) if isinstance(value, tuple) else str(value).lower()


@dataclass(frozen=True)
class Options:
    """One field for each option, with its parser and its help."""

    damping: str = _choice("auto", "auto taylor prediction_correction exact constant none", "Step rule")
    strategies: tuple[str, ...] | None = _option(None, _names, "a list of " + ", ".join(STRATEGY_NAMES),
                                                 "What the default damping tries, in order", STRATEGY_NAMES)
    delta: float = _number(1.0, "The constant step, and prediction-correction's first")
    sigma: float = _number(0.9, "Factor by which a step is corrected", "a number in (0.5, 1)", lambda x: 0.5 < x < 1)
    theta: float = _number(0.1, "Strictness of the decay test", "a number in (0, 0.5]", lambda x: 0 < x <= 0.5)
    alpha: float | None = _number(None, "Coercivity constant of A")
    lipschitz: float | None = _number(None, "Lipschitz constant of F")
    delta_min: float | None = _number(None, "Shortest step")
    delta_max: float | None = _number(None, "Longest step")
    norm: str = _choice("h10", "h10 h1 energy", "Norm of the decay test with alpha and lipschitz")
    operator: str = _choice("derived", "derived jacobian", "Derive A from F, or take the problem's J")
    acceleration: str | None = _choice(None, "auto none cg newton", "What to add to the Kacanov direction")
    choose_linear_solver: bool = _option(True, _FLAGS.get, "true or false", "Choose one if the user has not")
    grid_sequence: bool | None = _option(None, _FLAGS.get, "true or false", "Start from solutions on coarser meshes")
    steady_state: bool = _option(False, _FLAGS.get, "true or false", "Find the state that marching in time settles on")
    steady_state_dt: float | None = _number(None, "The first time step towards that state")
    report: bool = _option(True, _FLAGS.get, "true or false", "Test the model, and say why a solve has failed")
    monitor: bool = _option(False, _FLAGS.get, "true or false", "Print each step, and each decision with its reason")

    def read(self, prefix: str | None) -> "Options":
        """These options, overridden by those in PETSc's database."""
        _warn_of_misspellings(prefix or "")
        prefix = (prefix or "") + PREFIX
        database = PETSc.Options(prefix)
        changes = {}
        for option in dataclasses.fields(self):
            if database.hasName(option.name):
                text = database.getString(option.name, "")
                changes[option.name] = option.metadata["parse"](text.lower())
                if changes[option.name] is None:
                    accepts, names = option.metadata["accepts"], option.metadata["names"]
                    hints = [did_you_mean(word, names) for word in _words(text.lower()) if names and word not in names]
                    raise ValueError(" ".join([f"Option {prefix}{option.name} must be {accepts}, not {text!r}.",
                                               *hints[:1]]))
        options = dataclasses.replace(self, **changes)
        options._check_together(prefix)
        return options

    def _check_together(self, prefix: str) -> None:
        if (self.alpha is None) != (self.lipschitz is None):
            raise ValueError(f"Options {prefix}alpha and {prefix}lipschitz go together: set both, or neither.")
        shortest, longest = self.delta_range
        if shortest > longest:
            source = f"{prefix}delta_min" if self.delta_min else "alpha / (4 lipschitz)"
            raise ValueError(f"Option {prefix}delta_max ({longest:g}) must be at least {source} ({shortest:g}).")
        if self.strategies and self.damping != "auto":
            raise ValueError(f"Option {prefix}strategies belongs to the default damping: leave {prefix}damping out.")
        if self.steady_state and (self.strategies or self.damping != "auto"):
            raise ValueError(f"Option {prefix}steady_state takes its own steps, as any others may end at an unstable "
                             f"state: leave {prefix}damping and {prefix}strategies out.")
        if self.steady_state_dt and not self.steady_state:
            raise ValueError(f"Option {prefix}steady_state_dt needs {prefix}steady_state: set both, or neither.")
        if self.acceleration == "cg" and self.has_fixed_step:
            raise ValueError(
                f"Option {prefix}acceleration cg needs a line search: "
                f"set {prefix}damping to auto, exact, taylor or prediction_correction."
            )

    @property
    def has_fixed_step(self) -> bool:
        return self.damping in ("constant", "none")

    @property
    def accelerations(self) -> frozenset[str]:
        """Which of ``cg`` and ``newton`` are on."""
        chosen = self.acceleration or ("newton" if self.damping == "auto" else "none")
        if chosen == "auto":
            return frozenset({"newton"} if self.has_fixed_step else {"cg", "newton"})
        return frozenset({chosen} - {"none"})

    @property
    def delta_range(self) -> tuple[float, float]:
        # The paper's rules move by sigma at a time; the others cross any scale in a few trials.
        shortest, longest = (1e-12, 1e6) if self.damping in ("taylor", "prediction_correction") else (1e-250, 1e250)
        if self.alpha and self.lipschitz:
            shortest = self.alpha / (4 * self.lipschitz)
        elif self.delta_max:
            shortest = min(shortest, self.delta_max)
        shortest = self.delta_min or shortest
        return shortest, self.delta_max or max(longest, shortest)

    @property
    def full_step(self) -> float:
        """The allowed step that is nearest to one."""
        shortest, longest = self.delta_range
        return min(max(1.0, shortest), longest)

    def print_help(self, prefix: str | None, comm: PETSc.Comm) -> None:
        """List the options if the program was run with ``-help``."""
        if not PETSc.Options().hasName("help"):
            return
        lines = ["----------------------------------------", "Modified Kacanov (SNES) options:"]
        for option in dataclasses.fields(self):
            lines.append(f"  -{prefix or ''}{PREFIX}{option.name} <{as_text(getattr(self, option.name))}>: "
                         f"{option.metadata['meaning']} ({option.metadata['accepts']})")
        PETSc.Sys.Print("\n".join(lines), comm=comm)


def _warn_of_misspellings(prefix: str) -> None:
    """Of any option that starts as ours do, or nearly is one of them."""
    known = [PREFIX + option.name for option in dataclasses.fields(Options)]
    for name in (name.removeprefix(prefix).lower() for name in PETSc.Options().getAll() if name.startswith(prefix)):
        is_near = name.startswith(("snes_k", "kacanov_")) and difflib.get_close_matches(name, known, cutoff=0.8)
        if name not in known and (name.startswith(PREFIX) or is_near):
            hint = did_you_mean(name, known, prefix)
            warnings.warn(f"There is no option {prefix}{name}, so it has no effect. {hint}", stacklevel=1)
