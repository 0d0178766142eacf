"""Separate the terms of a residual that do not depend on the unknown."""

from collections.abc import Iterator

import ufl
from ufl import classes as c
from ufl.algorithms import expand_derivatives, extract_coefficients

from firedrake_kacanov.linearization.quadrature import Quadrature


def split_load(form: ufl.Form, u: c.Coefficient, quadrature: Quadrature) -> tuple[ufl.Form, ufl.Form]:
    """Return the terms with ``u`` and the terms without, each with the quadrature rule it had."""
    varying: list[c.Integral] = []
    load: list[c.Integral] = []
    for integral in form.integrals():
        integrand = integral.integrand()
        if isinstance(integrand, c.CoefficientDerivative):
            integrand = expand_derivatives(integrand)
        for term in _summands(integrand, set()):
            if not isinstance(term, c.Zero):
                (varying if u in extract_coefficients(term) else load).extend(quadrature.pin(integral, term))
    return ufl.Form(varying), ufl.Form(load)


def _summands(expression: c.Expr, opened: set[c.Expr]) -> Iterator[c.Expr]:
    # Opening a shared sum twice would unfold the DAG into a tree.
    if isinstance(expression, c.Sum) and expression not in opened:
        opened.add(expression)
        for operand in expression.ufl_operands:
            yield from _summands(operand, opened)
    else:
        yield expression
