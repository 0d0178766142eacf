"""Give the pieces of a residual the quadrature rule that the whole of it gets."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import ufl
from ufl.algorithms import extract_coefficients
from ufl.algorithms.analysis import has_type
from ufl.algorithms.apply_integral_scaling import apply_integral_scaling
from ufl.algorithms.compute_form_data import attach_estimated_degrees, preprocess_form
from ufl.classes import Expr, Integral
from ufl.utils.sorting import canonicalize_metadata

_EVERYWHERE = "everywhere"
Rule = dict[str, Any]


class Quadrature:
    """The rules that the form compiler picks for ``form``.

    It sums the integrals that share a domain and metadata, adds those over the whole mesh to those
    over each subdomain, and estimates one degree for each sum. A derived form gets another estimate
    unless its rule is pinned, and then A(u)u - b is not F(u).
    """

    def __init__(self, form: ufl.Form, parameters: Mapping[str, Any]) -> None:
        self._parameters = parameters
        self._members: dict[tuple, dict[Any, list[Integral]]] = {}
        self._rules: dict[tuple, Rule] = {}
        if form.empty() or self.is_set(parameters):
            return
        for integral in apply_integral_scaling(attach_estimated_degrees(preprocess_form(form, False))).integrals():
            for subdomain in subdomains_of(integral):
                self._members.setdefault(_group(integral), {}).setdefault(subdomain, []).append(integral)

    def pin(self, integral: Integral, integrand: Expr) -> Iterator[Integral]:
        """Integrals that integrate ``integrand`` just as the form integrates ``integral``."""
        members = self._members.get(group := _group(integral))
        if not members or self.is_set(integral.metadata()):
            yield integral.reconstruct(integrand=integrand)
            return

        def rule(subdomain: Any) -> Rule:
            if (group, subdomain) not in self._rules:
                summed = members.get(subdomain, []) + members.get(_EVERYWHERE, [])
                self._rules[group, subdomain] = self._rule(summed, integral.metadata())
            return self._rules[group, subdomain]

        def over(subdomain: Any, rule: Rule, integrand: Expr) -> Integral:
            return integral.reconstruct(integrand=integrand, subdomain_id=subdomain, metadata=rule)

        for subdomain in subdomains_of(integral):
            yield over(subdomain, rule(subdomain), integrand)
        if integral.subdomain_id() == _EVERYWHERE:
            # UFL has no measure for "the other subdomains", so exchange one rule for the other.
            for subdomain in members:
                if rule(subdomain) != rule(_EVERYWHERE):
                    yield over(subdomain, rule(subdomain), integrand)
                    yield over(subdomain, rule(_EVERYWHERE), -integrand)

    def _rule(self, summed: list[Integral], metadata: Rule) -> Rule:
        for integral in summed:
            for coefficient in extract_coefficients(integral.integrand()):
                element = coefficient.ufl_element()
                if element.family() in ("Quadrature", "Boundary Quadrature"):
                    scheme = element.quadrature_scheme() or "default"
                    return metadata | {"quadrature_degree": element.degree(), "quadrature_rule": scheme}
        if not summed:
            return metadata
        # On an extruded mesh a degree is a pair.
        estimates = [integral.metadata()["estimated_polynomial_degree"] for integral in summed]
        degree = np.max(np.broadcast_arrays(*estimates), axis=0)
        degree = np.minimum(degree, {**self._parameters, **metadata}.get("max_quadrature_degree", degree))
        return metadata | {"quadrature_degree": tuple(degree.tolist()) if degree.ndim else int(degree)}

    @staticmethod
    def is_set(parameters: Mapping[str, Any]) -> bool:
        return parameters.get("quadrature_degree") not in (None, "auto", "default", -1, "-1")


def _group(integral: Integral) -> tuple:
    metadata = {key: value for key, value in integral.metadata().items() if key != "estimated_polynomial_degree"}
    others = tuple(integral.extra_domain_integral_type_map().items())
    return integral.ufl_domain(), integral.integral_type(), others, canonicalize_metadata(metadata)


def subdomains_of(integral: Integral) -> tuple:
    subdomain = integral.subdomain_id()
    return subdomain if isinstance(subdomain, tuple) else (subdomain,)


def with_lower_degree(operator: ufl.Form, residual: ufl.Form, degree: int) -> ufl.Form | None:
    """``operator`` with its cells' rules cut down to ``degree``; None if that gains nothing, or is not ours to do.

    A rule that the user has named is kept. So is one for a term in the coordinates, which can vary within a cell.
    """
    def is_too_high(integral: Integral) -> bool:
        return integral.integral_type() == "cell" and np.max(integral.metadata().get("quadrature_degree", 0)) > degree

    costly = list(filter(is_too_high, operator.integrals()))
    if not costly or any("quadrature_degree" in integral.metadata() for integral in residual.integrals_by_type("cell")):
        return None
    if any("quadrature_rule" in part.metadata() or has_type(part, ufl.SpatialCoordinate) for part in costly):
        return None
    return ufl.Form([integral.reconstruct(metadata=integral.metadata() | {"quadrature_degree": degree})
                     if is_too_high(integral) else integral for integral in operator.integrals()])
