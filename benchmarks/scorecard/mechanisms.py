"""How to switch off each mechanism of the default, singly or in groups."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from math import inf
from typing import Any
from unittest.mock import patch

from firedrake_kacanov.convergence import stopping
from firedrake_kacanov.core import monitor, scaling
from firedrake_kacanov.forms import poles, secant
from firedrake_kacanov.linear import policy, reuse, solver
from firedrake_kacanov.meshes import nested
from firedrake_kacanov.methods import doubt, kacanov, start, tangent
from firedrake_kacanov.search import domain, lines, safeguards

#: An object, the name of its attribute, and the value that switches a mechanism off.
Switch = tuple[Any, str, Any]


def _setting(module: Any, name: str, **fields: Any) -> Switch:
    """A mechanism's thresholds with some fields changed."""
    return module, name, replace(getattr(module, name), **fields)


GROUPS: dict[str, dict[str, Switch]] = {
    "operator": {
        "secant and primal-dual tangent": _setting(tangent, "SECANT_NEED", final_contraction=inf),
        "primal-dual tangent": _setting(secant, "LAW", softening=-inf),
        "lower lambda after a short step": _setting(tangent, "WEIGHT", poor_delta=0.0),
        "floor": _setting(tangent, "FLOOR", poor_delta=0.0),
    },
    "start": {
        "restart": (kacanov._Blend, "_restart", lambda *_: None),
        "rescue of a short step": _setting(kacanov, "BLEND", tiny_delta=0.0),
        "balanced level": _setting(start, "START", balance_gain=inf),
        "relaxed boundary layer": _setting(start, "START", steepness=inf),
        "nested iteration": _setting(nested, "NESTING", least_unknowns=inf),
    },
    "step length": {
        "no second long step": _setting(kacanov, "BLEND", long_delta=inf),
        "full step where the slope is noise": _setting(lines, "SLOPE", margin=0.0),
        "residual safeguard": (safeguards.ResidualSafeguard, "limit", lambda self, delta, *_: delta),
    },
    "domain": {
        "poles": (poles.Poles, "nears_a_pole", lambda *_: False),
        "positive concentrations": _setting(domain, "DOMAIN", negligible=inf),
        "lost signs": _setting(doubt, "DOUBT", undershoot=inf, vanished=0.0),
        "distant roots": (doubt.Doubt, "_has_several_roots", lambda self: False),
        "limited exponents": _setting(domain, "DOMAIN", exponent_change=inf),
    },
    "schedule": {
        "scaling of the equations": (scaling.Scaling, "measure", lambda *_: None),
        "moving fronts": _setting(monitor, "MONITOR", front_growth=0.0),
        "end of a drift": _setting(monitor, "MONITOR", drift=inf, stalled_drift=inf),
    },
    "linear solves": {
        "loose linear solves": (policy.SolvePolicy, "sets_tolerance", False),
        "kept preconditioners": (reuse.Reuse, "price", lambda *_: None),
        "check of the true residual": _setting(solver, "USEFUL", true_residual=inf),
    },
    "convergence": {
        "backward error": (stopping, "backward_excess", lambda *_: stopping.Excess(0.0, 0)),
        "next correction": (stopping.Stopping, "_too_large", lambda *_: None),
        "zero fields": (stopping, "with_zero_fields", lambda residual, point, suspects: point),
        "lowered tolerance": _setting(stopping, "STOPPING", gross_excess=inf),
        "runaway test": (stopping, "has_run_away", lambda *_: False),
    },
}
#: Each group, and each mechanism alone.
SWITCHES: dict[str, list[Switch]] = {
    name: switches for group, members in GROUPS.items()
    for name, switches in {group: list(members.values()), **{name: [one] for name, one in members.items()}}.items()}


@contextmanager
def switched_off(name: str | None) -> Iterator[None]:
    with ExitStack() as stack:
        for switch in SWITCHES[name] if name else ():
            stack.enter_context(patch.object(*switch))
        yield
