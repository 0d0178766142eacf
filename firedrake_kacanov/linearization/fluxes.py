"""Compare, from place to place, the law's flux with the last linear solve's, q = mu g + T (the change in g)."""

from typing import Any

import numpy as np
import ufl
from ufl import classes as c
from ufl.algorithms import expand_derivatives
from ufl.classes import Expr, Grad
from ufl.corealg.traversal import unique_post_traversal

from firedrake_kacanov.linearization.coefficients import with_arguments
from firedrake_kacanov.linearization.derive import Linearization
from firedrake_kacanov.linearization.quadrature import subdomains_of


def couples_gradients(form: ufl.Form) -> bool:
    """Whether a bilinear form has a cell integral with the gradients of both arguments."""
    gradients = {c.Grad(argument) for argument in form.arguments()}
    return any(gradients <= set(unique_post_traversal(integral.integrand()))
               for integral in form.integrals_by_type("cell"))


def gradient_terms(form: ufl.Form, function: c.Coefficient) -> ufl.Form:
    """The cell terms of a bilinear form in the gradients of both arguments, with ``function`` as the trial function."""
    test, trial = form.arguments()
    mapping = {argument: c.Zero(argument.ufl_shape) for argument in (test, trial)}
    mapping |= {c.Grad(test): c.Grad(test), c.Grad(trial): c.Grad(function)}
    return ufl.replace(ufl.Form(form.integrals_by_type("cell")), mapping)


def local_fluxes(linearization: Linearization, blended: ufl.Form, u: c.Coefficient, earlier: c.Coefficient,
                 delta: c.Expr, hats: c.Argument) -> ufl.Form:
    """Three fluxes along grad(u), each weighed over the cells by one component of ``hats``.

    They are A(u)u, (F' - A)(u)u, and the law's flux less q. The step
    from ``earlier`` to u was ``delta`` times that of the operator A + ``blended``.
    """
    def along_u(form: ufl.Form, hat: c.Expr, state: c.Expr, trial: c.Expr) -> list[c.Integral]:
        mapping = {u: state}
        for argument, gradient in zip(form.arguments(), (ufl.grad(u), trial), strict=False):
            # Mass, load and pressure terms are no part of the law.
            mapping |= {argument: c.Zero(u.ufl_shape), c.Grad(argument): gradient}
        return [integral.reconstruct(integrand=ufl.replace(integral.integrand(), mapping) * hat)
                for integral in form.integrals_by_type("cell")]

    gradient, back = ufl.grad(u), ufl.grad(earlier) - ufl.grad(u)
    return ufl.Form(
        along_u(linearization.operator, hats[0], u, gradient)
        + along_u(linearization.remainder(), hats[1], u, gradient)
        + along_u(linearization.change_since(earlier), hats[2], u, gradient)
        + along_u(linearization.operator, hats[2], earlier, (1 / delta - 1) * back)
        + along_u(blended, hats[2], earlier, back / delta)
    )


def shear_viscosity(operator: ufl.Form) -> dict[Any, Expr]:
    """The operator's integrand for a unit simple shear, which is mu for a stress 2 mu D, by subdomain.

    Where subdomains overlap, as all do with "everywhere", their viscosities add.
    """
    shear = np.zeros(Grad(operator.arguments()[0]).ufl_shape)
    shear[0, -1] = 1
    viscosities: dict[Any, Expr] = {}
    for integral in expand_derivatives(operator).integrals_by_type("cell"):
        for subdomain in subdomains_of(integral):
            viscosities[subdomain] = viscosities.get(subdomain, 0) + with_arguments(integral.integrand(), 1, shear)
    return viscosities
