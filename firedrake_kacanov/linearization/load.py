"""Split a residual into its costly load and the rest."""

from collections.abc import Iterator

import ufl
from ufl import classes as c
from ufl.algorithms import extract_coefficients
from ufl.checks import is_cellwise_constant
from ufl.corealg.traversal import unique_post_traversal

from firedrake_kacanov.linearization.quadrature import Quadrature, subdomains_of


def split_load(form: ufl.Form, u: c.Coefficient, quadrature: Quadrature) -> tuple[ufl.Form, ufl.Form]:
    """The terms without ``u`` that call a function such as sin at each quadrature point, and all the others."""
    parts: dict[bool, list[c.Integral]] = {True: [], False: []}
    for integral in form.integrals():
        if _may_count_twice(form, integral):
            parts[False].append(integral)
            continue
        for term in _terms(integral.integrand()):
            is_load = u not in extract_coefficients(term) and any(map(_is_costly, unique_post_traversal(term)))
            parts[is_load] += quadrature.pin(integral, term)
    return ufl.Form(parts[True]), ufl.Form(parts[False])


def _may_count_twice(form: ufl.Form, integral: c.Integral) -> bool:
    """Whether ``form`` has integrals of this type over the whole mesh and over several marked regions.

    UFL adds the former to each of the latter, so they count twice where two regions overlap. Parts of such a form
    would not sum to the whole.
    """
    regions = {region for other in form.integrals_by_type(integral.integral_type()) for region in subdomains_of(other)}
    return "everywhere" in regions and len(regions) > 2


def _terms(integrand: c.Expr) -> Iterator[c.Expr]:
    pending = [integrand]
    while pending:
        if isinstance(node := pending.pop(), c.Sum):
            pending += node.ufl_operands
        else:
            yield node


def _is_costly(node: c.Expr) -> bool:
    return isinstance(node, c.MathFunction | c.Power | c.Atan2 | c.BesselFunction) and not is_cellwise_constant(node)
