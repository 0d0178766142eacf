"""Laws whose dependence on u the form does not show: a Function that a callback refreshes, or an external operator."""

from typing import Any

import firedrake
import ufl
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_base_form_operators


def external_operators(form: Any) -> list[ufl.ExternalOperator]:
    """Those in ``form``, with their derivatives."""
    if not isinstance(form, ufl.Form | ufl.FormSum) or not extract_base_form_operators(form):
        return []
    operators = extract_base_form_operators(expand_derivatives(form))
    return [operator for operator in operators if isinstance(operator, ufl.ExternalOperator)]


def without_external_derivatives(F: ufl.BaseForm, u: firedrake.Function) -> ufl.BaseForm | None:
    """F' with the external operators' values frozen; None if that leaves nothing."""
    values = {operator: firedrake.Function(operator.function_space()) for operator in external_operators(F)}
    if u not in (frozen := ufl.replace(F, values)).coefficients():
        return None
    derivative = expand_derivatives(firedrake.derivative(frozen, u))
    return ufl.replace(derivative, {value: operator for operator, value in values.items()})


def knows_more(J: Any, F: ufl.BaseForm, u: firedrake.Function) -> bool:
    """Whether ``J`` holds a Function that the symbolic derivative of F lacks, as a tangent does and no Picard form."""
    if not isinstance(J, ufl.Form):
        return False
    known = expand_derivatives(firedrake.derivative(F, u)).coefficients() if u in F.coefficients() else ()
    return not set(expand_derivatives(J).coefficients()) <= set(known) or u not in F.coefficients()
