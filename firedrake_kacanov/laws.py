r"""Material laws, as UFL functions of a squared rate.

For diffusion that is :math:`t = |\nabla u|^2`, and the flux is :math:`\mu(t) \nabla u`. For flow it is
:math:`s = D : D / 2`, with :math:`D = \operatorname{sym} \nabla u`, and the stress is :math:`2 \mu(s) D`.
Parameters may be numbers, Constants or fields.
"""

from typing import Any

from ufl import conditional, exp, le, ln, min_value, sqrt

from firedrake_kacanov.tables import bh_curve, tabulated

__all__ = ["bh_curve", "bingham", "brauer", "carreau", "glen", "mu1", "mu2", "mu3", "power_law", "tabulated"]


def power_law(t: Any, p: Any, epsilon: Any = 0.0) -> Any:
    r"""The p-Laplacian's coefficient, :math:`(\epsilon^2 + t)^{(p - 2)/2}`."""
    return (epsilon**2 + t) ** ((p - 2) / 2)


def carreau(s: Any, mu_0: Any, mu_infinity: Any, relaxation_time: Any, n: Any) -> Any:
    """Carreau's viscosity at the shear rate 2 sqrt(s). It thins for n < 1."""
    return mu_infinity + (mu_0 - mu_infinity) * (1 + 4 * relaxation_time**2 * s) ** ((n - 1) / 2)


def bingham(s: Any, mu: Any, yield_stress: Any, epsilon: Any) -> Any:
    """A Bingham fluid's viscosity, regularised below the strain rate epsilon."""
    return mu + yield_stress / (2 * sqrt(s + epsilon**2))


def glen(s: Any, A: Any, n: Any = 3, epsilon: Any = 0.0) -> Any:
    """The viscosity of ice with rate factor A, regularised below the strain rate epsilon."""
    return A ** (-1 / n) * (s + epsilon**2) ** ((1 - n) / (2 * n)) / 2


def brauer(t: Any, k1: Any = 3.8, k2: Any = 2.17, k3: Any = 396.2, vacuum: Any = 795775.0) -> Any:
    r"""Iron's reluctivity :math:`k_1 e^{k_2 t} + k_3` at :math:`t = |B|^2`, up to ``vacuum``. The defaults are SI."""
    # Capping the exponent, and not the result, keeps the derivative from overflowing.
    return k1 * exp(min_value(k2 * t, ln((vacuum - k3) / k1))) + k3


def mu1(t: Any) -> Any:
    """Heid and Wihler's decreasing coefficient."""
    return 1 / (t + 1) + 1 / 2


def mu2(t: Any, epsilon: Any = 1e-4) -> Any:
    """Heid and Wihler's coefficient that neither rises nor falls throughout."""
    return t * exp(-(t**2)) * ln(t + epsilon) + 1


def mu3(t: Any) -> Any:
    """Heid and Wihler's viscosity that thins, thickens and thins again, as their figure plots it."""
    t_c, t_max, mu_0, mu_c, mu_max, mu_infinity = 0.5, 2.0, 5.0, 4.0, 10.0, 6.0
    # Each fraction is cleared of its inner division, which is by zero where the branches meet.
    thinning = mu_c + (mu_0 - mu_c) * (t - t_c) ** 2 / ((t - t_c) ** 2 + t**2)
    thickening = mu_max + (mu_c - mu_max) * (t - t_max) ** 2 / ((t - t_max) ** 2 + (t - t_c) ** 2)
    tail = mu_infinity + (mu_max - mu_infinity) / (1 + (t - t_max) ** 2)
    return conditional(le(t, t_c), thinning, conditional(le(t, t_max), thickening, tail))
