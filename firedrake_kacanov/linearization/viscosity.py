"""Read the viscosity off a flow's operator."""

from typing import Any

import numpy as np
import ufl
from ufl.algorithms import expand_derivatives
from ufl.classes import Expr, Grad, Zero

from firedrake_kacanov.linearization.quadrature import subdomains_of


def shear_viscosity(operator: ufl.Form) -> dict[Any, Expr]:
    """The operator's integrand for a unit simple shear, which is mu for a stress 2 mu D, by subdomain.

    Where subdomains overlap, as all do with "everywhere", their viscosities add.
    """
    unit_shear = {}
    for argument in operator.arguments():
        shear = np.zeros(Grad(argument).ufl_shape)
        shear[0, -1] = 1
        unit_shear[Grad(argument)] = ufl.as_tensor(shear.tolist())
        unit_shear[argument] = Zero(argument.ufl_shape)

    viscosities: dict[Any, Expr] = {}
    for integral in expand_derivatives(operator).integrals_by_type("cell"):
        for subdomain in subdomains_of(integral):
            viscosities[subdomain] = viscosities.get(subdomain, 0) + ufl.replace(integral.integrand(), unit_shear)
    return viscosities
