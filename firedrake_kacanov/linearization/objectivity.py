"""Recognise a law of finite strain, however it is written, by its frame indifference:

    P(R F) = R P(F)    for a rotation R,

where F = I + grad(w) and P is the flux that multiplies the gradient of w's test function.
"""

from collections import defaultdict
from collections.abc import Iterable
from functools import cache

import numpy as np
import ufl
from scipy.linalg import expm
from ufl import classes as c

from firedrake_kacanov.linearization.graph import Kind, Node, Slot

# A strain this small is within the domain of any law.
_STRAIN = 0.05
_ROUNDING = 1e-9


def displacements(fluxes: Iterable[tuple[Slot, Node]]) -> frozenset[int]:
    """The fields whose nonlinear flux in one integral passes the test, at one random state and with random data."""
    stresses: dict[int, dict[tuple[int, ...], Node]] = defaultdict(dict)
    for test, flux in fluxes:
        if len(test.component) == len(test.directions) == 1:
            stresses[test.field][test.component + test.directions] = flux
    return frozenset(field for field, stress in stresses.items()
                     if not all(flux.affine or flux.finite_strain for flux in stress.values())
                     and _is_objective(field, stress))


def _is_objective(field: int, stress: dict[tuple[int, ...], Node]) -> bool:
    first, size = min(stress)[0], len({row for row, _ in stress})
    if size < 2 or set(stress) != {(first + i, j) for i, j in np.ndindex(size, size)}:
        return False
    generator = np.random.default_rng(0)
    others: dict[object, float] = defaultdict(lambda: generator.uniform(0.2, 0.4))

    def flux_at(deformation: np.ndarray) -> np.ndarray:
        @cache
        def value(node: Node) -> c.Expr:
            if node.operands:
                operands = [value(operand) for operand in node.operands]
                joined = operands[0] if node.kind is Kind.AVERAGE else node.join(operands)
                return joined if isinstance(joined, c.Condition) else ufl.as_ufl(float(ufl.as_ufl(joined)(())))
            if (slot := node.slot) and slot.field == field and len(slot.directions) == 1:
                return ufl.as_ufl(float((deformation - np.eye(size))[slot.component[0] - first, slot.directions[0]]))
            is_literal = isinstance(node.expression, c.ScalarValue | c.Zero)
            return node.expression if is_literal else ufl.as_ufl(others[node.slot or node.expression])

        return np.array([[float(value(stress[first + i, j])) for j in range(size)] for i in range(size)])

    strain, spin = generator.uniform(-1, 1, (2, size, size))
    deformation, rotation = np.eye(size) + _STRAIN * strain, expm(spin - spin.T)
    try:
        flux, turned = flux_at(deformation), flux_at(rotation @ deformation)
    except (ArithmeticError, TypeError, ValueError):
        return False
    return bool(np.abs(turned - rotation @ flux).max() < _ROUNDING * np.abs(flux).max())
