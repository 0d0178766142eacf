"""The coefficients of the operator: its integrand for unit values or unit gradients of the test and trial functions."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import ufl
from ufl import classes as c
from ufl.algorithms import extract_arguments, extract_coefficients
from ufl.algorithms.analysis import extract_type

from firedrake_kacanov.linearization.derive import Linearization, Part
from firedrake_kacanov.linearization.quadrature import subdomains_of

# A source leaves this fraction of its size as a sink, so that the operator is regular with no Dirichlet condition.
_SOURCE_FRACTION = 0.1
_INFINITE = 1e200


class Conductivity(NamedTuple):
    """The k of a term k grad(u) . grad(v), summed over one subdomain's integrals."""

    field: int
    measure: c.Integral
    value: c.Expr


class NitscheTerm(NamedTuple):
    """A field's terms on a boundary where Nitsche's method imposes u = g. For a uniform u, flux = slope (u - g)."""

    field: int
    measure: c.Integral
    flux: c.Expr
    slope: c.Expr


def with_arguments(integrand: c.Expr, order: int, unit: np.ndarray) -> c.Expr:
    """``integrand`` with ``unit`` for this derivative of each argument, and zero for their other derivatives."""
    mapping = {}
    for node in extract_type(integrand, (c.Argument, c.Grad)):
        terminal, depth = node, 0
        while isinstance(terminal, c.Grad):
            terminal, depth = terminal.ufl_operands[0], depth + 1
        if isinstance(terminal, c.Argument):
            mapping[node] = _as_ufl(unit) if depth == order else c.Zero(node.ufl_shape)
    return ufl.replace(integrand, mapping)


def coercive_correction(linearization: Linearization, signs: Sequence[c.Expr]) -> ufl.Form:
    """The form S that takes the sources out of A, for the scalar fields whose equations have the sign 1 or -1.

    A term f(u) v = c(u) u v has the coefficient c in A, and max(c, f', |c| / 10) in A + S. With f' in it, a step
    from above a root of f does not pass that root.
    """
    integrals: list[c.Integral] = []
    for part in linearization.parts():
        if part.field in linearization.scalars and not part.integral.integral_type().startswith("interior_facet"):
            if isinstance(frozen := _reaction(linearization, part, part.operator), c.Zero):
                continue
            sign, slope = signs[part.field], frozen + _reaction(linearization, part, part.remainder)
            # A slope that is NaN or infinite, as that of a root is at zero, is left out.
            slope = ufl.conditional(abs(slope) < _INFINITE, slope, 0)
            sink = ufl.max_value(ufl.max_value(sign * frozen, sign * slope), _SOURCE_FRACTION * abs(frozen))
            unit = _as_ufl(_unit(linearization, part.field))
            test, trial = (ufl.inner(argument, unit) for argument in extract_arguments(part.operator))
            integrals += part.pin(sign * (sink - sign * frozen) * trial * test)
    return ufl.Form(integrals)


def conductivities(linearization: Linearization) -> Iterator[Conductivity]:
    """Those that may change sign with the values of the fields, in equations with no other term of the second order."""
    regularised = {pair.equation for pair in linearization.couplings
                   if pair.order * pair.test_order > (pair.field == pair.equation)}
    for field in sorted(linearization.unsigned_laws - regularised):
        unit = _unit(linearization, field)
        for measure, parts in _by_subdomain(linearization, field, "cell"):
            # The last direction makes this a simple shear for a velocity.
            gradient = np.multiply.outer(unit, np.eye(measure.ufl_domain().geometric_dimension)[-1])
            value = sum(with_arguments(part.operator, 1, gradient) for part in parts)
            if linearization.u in extract_coefficients(ufl.as_ufl(value)):
                yield Conductivity(field, measure, value)


def penalties(linearization: Linearization) -> Iterator[NitscheTerm]:
    """Nitsche's terms are told from a Robin condition by their gradients."""
    for field in sorted(linearization.scalars):
        unit = _unit(linearization, field)
        for measure, parts in _by_subdomain(linearization, field, "exterior_facet"):
            if any(extract_arguments(node) for part in parts for node in extract_type(part.operator, c.Grad)):
                yield NitscheTerm(field, measure, sum(with_arguments(part.residual, 0, unit) for part in parts),
                              sum(with_arguments(part.operator, 0, unit) for part in parts))


def _by_subdomain(linearization: Linearization, field: int, kind: str) -> Iterator[tuple[c.Integral, list[Part]]]:
    """A measure for each subdomain that this equation names, and all its parts there."""
    groups: dict[tuple, list[Part]] = {}
    for part in linearization.parts():
        if part.field == field and part.integral.integral_type().startswith(kind):
            for subdomain in subdomains_of(part.integral):
                key = part.integral.ufl_domain(), part.integral.integral_type(), subdomain
                groups.setdefault(key, []).append(part)
    for (*region, subdomain), parts in groups.items():
        if subdomain != "everywhere":
            parts = parts + groups.get((*region, "everywhere"), [])
        elif sum(list(key[:2]) == region for key in groups) > 1:
            # UFL has no measure for the subdomains that are not named.
            continue
        yield next(parts[0].pin(ufl.as_ufl(1))).reconstruct(subdomain_id=subdomain), parts


def _reaction(linearization: Linearization, part: Part, integrand: c.Expr) -> c.Expr:
    return with_arguments(integrand, 0, _unit(linearization, part.field))


def _unit(linearization: Linearization, field: int) -> np.ndarray:
    """One in the field's first component."""
    unit = np.zeros(linearization.u.ufl_shape)
    unit.flat[sum(linearization.field_sizes[:field])] = 1
    return unit


def _as_ufl(values: np.ndarray) -> c.Expr:
    return ufl.as_tensor(values.tolist()) if values.ndim else ufl.as_ufl(float(values))
