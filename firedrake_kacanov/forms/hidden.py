"""Laws whose dependence on u the form does not show: a Function that a callback refreshes, or an external operator."""

from typing import Any

import firedrake
import ufl
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_base_form_operators, extract_coefficients


def external_operators(F: Any, u: firedrake.Function) -> list[ufl.ExternalOperator]:
    """Those in ``F`` that act on the unknown."""
    operators = extract_base_form_operators(F) if isinstance(F, ufl.Form) else []
    return [operator for operator in operators
            if isinstance(operator, ufl.ExternalOperator) and u in extract_coefficients(operator)]


def is_derived(J: Any, F: ufl.BaseForm, u: firedrake.Function) -> bool:
    """Whether ``J`` is the form that Firedrake makes if it is given none."""
    return isinstance(J, ufl.Form) and J.equals(firedrake.derivative(F, u))


def without_external_derivatives(F: ufl.BaseForm, u: firedrake.Function) -> ufl.BaseForm | None:
    """F' with the external operators' values frozen; None if that leaves nothing."""
    values = {operator: firedrake.Function(operator.function_space()) for operator in external_operators(F, u)}
    if u not in (frozen := ufl.replace(F, values)).coefficients():
        return None
    derivative = expand_derivatives(firedrake.derivative(frozen, u))
    return ufl.replace(derivative, {value: operator for operator, value in values.items()})


def knows_more(J: Any, F: ufl.BaseForm, u: firedrake.Function) -> bool:
    """Whether ``J`` holds a Function that the symbolic derivative of F lacks, as a tangent does and no Picard form."""
    if not isinstance(J, ufl.Form):
        return False
    if (is_symbolic := is_derived(J, F, u)) or u not in F.coefficients():
        return not is_symbolic
    known = expand_derivatives(firedrake.derivative(F, u)).coefficients()
    return not set(expand_derivatives(J).coefficients()) <= set(known)
