"""The order in which the default tries its strategies, from what the form and the script show."""

from collections.abc import Callable
from dataclasses import dataclass

from firedrake_kacanov.linearization.derive import Linearization

_LAST_RESORTS = ("pseudo_transient", "homotopy", "flow")


@dataclass(frozen=True)
class Order:
    """Strategies by name."""

    names: tuple[str, ...]
    #: These have a brief turn as soon as the first is slow or has ended.
    rivals: tuple[str, ...] = ()
    #: If a pole has been in the way and all have failed, these may cross it.
    across_poles: tuple[str, ...] = ()


def default_order(known: Linearization | None, has_remainder: bool, lets_wander: bool, names_a_search: bool,
                  is_inverted: bool, needed_watchdog: bool, is_system: Callable[[], bool]) -> Order:
    """``known`` is None if F' is not to be had. ``is_system`` says whether there are coupled fields and no energy."""
    script = scripts_method(names_a_search)
    # A watchdog that has wandered has given Newton's method a long turn, so Picard's is next.
    recovery = (*(("picard", "newton") if lets_wander else ("newton", "picard")), *_LAST_RESORTS)
    has_finite_strain = bool(known and known.has_finite_strain)
    if is_inverted:
        # Any other strategy would start from inverted cells, and could end there.
        return Order(("homotopy",), across_poles=script if has_finite_strain else _once("blend", *script, *recovery))
    if needed_watchdog or (has_finite_strain and not has_remainder):
        # Only full steps follow a slender body as it turns, for they may raise its energy.
        return Order(_once(*script, "blend", *recovery), (), script)
    if known and not known.has_gradient_law and is_system():
        return Order(_once("flow", "blend", *script, *recovery), script, script)
    # With nothing frozen, the blend is only Newton's method under another line search.
    has_rivals = names_a_search or bool(known and not has_remainder)
    return Order(_once("blend", *script, *recovery), script if has_rivals else (), script)


def scripts_method(names_a_search: bool) -> tuple[str, ...]:
    """What the user's script would have run."""
    return ("newton", "watchdog") if names_a_search else ("watchdog",)


def _once(*names: str) -> tuple[str, ...]:
    return tuple(dict.fromkeys(names))
