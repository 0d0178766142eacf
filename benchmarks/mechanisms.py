"""How to switch off each mechanism of the default, singly or in groups."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from math import inf
from typing import Any
from unittest.mock import patch

from firedrake_kacanov.adapter.meshes import nesting
from firedrake_kacanov.adapter.operator import secant
from firedrake_kacanov.adapter.problem.domain import Domain
from firedrake_kacanov.adapter.units import Units
from firedrake_kacanov.convergence import accuracy, progress, runaway, stopping
from firedrake_kacanov.linear import economies, reuse, solver
from firedrake_kacanov.search import concentrations, lines
from firedrake_kacanov.snes import plan
from firedrake_kacanov.steps import floor, safeguard, trust
from firedrake_kacanov.strategies import blend, chain, order, rescue, tangent

#: An object, the name of its attribute, and the value that switches a mechanism off.
Switch = tuple[Any, str, Any]


def _setting(module: Any, name: str, **fields: Any) -> Switch:
    """A mechanism's thresholds with some fields changed."""
    return module, name, replace(getattr(module, name), **fields)


GROUPS: dict[str, dict[str, Switch]] = {
    "operator": {
        "secant and primal-dual tangent": _setting(tangent, "SECANT_NEED", final_contraction=inf),
        "primal-dual tangent": _setting(secant, "LAW", softening=-inf),
        "doubt": _setting(trust, "TRUST", poor_delta=0.0),
        "floor": _setting(floor, "FLOOR", poor_delta=0.0),
    },
    "start": {
        "restart": _setting(rescue, "RESCUE", restarts=0, tiny_delta=0.0),
        "nested iteration": _setting(nesting, "NESTING", least_unknowns=inf),
    },
    "step length": {
        "no second long step": _setting(blend, "ZIGZAG", long_delta=inf),
        "residual safeguard": (safeguard.ResidualSafeguard, "limit", lambda self, delta, *_: delta),
    },
    "domain": {
        "poles": (Domain, "nears_a_pole", lambda *_: False),
        "positive concentrations": _setting(concentrations, "DEPLETION", negligible=inf),
        "tamed exponents": _setting(lines, "SAFETY", exponent_change=inf),
    },
    "schedule": {
        "weights of the equations": (Units, "measure", lambda *_: None),
        "flow first": (plan, "default_order", lambda *known: order.default_order(*known[:-1], lambda: False)),
        "watchdog": _setting(chain, "TURNS", watchdog_patience=0, wandering_patience=0),
        "moving fronts": _setting(progress, "PROGRESS", hovering=0.0),
    },
    "linear solves": {
        "loose linear solves": (economies.Economies, "sets_tolerance", False),
        "kept preconditioners": (reuse.Reuse, "iteration_limit", lambda *_: None),
        "check of the true residual": _setting(solver, "USEFUL", true_residual=inf),
    },
    "convergence": {
        "error in each field": (accuracy.Accuracy, "excess", lambda *_: accuracy.Excess(0.0, 0, "")),
        "lowered tolerance": _setting(stopping, "STOPPING", gross_excess=inf),
        "runaway test": _setting(runaway, "RUNAWAY", null=0.0),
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
