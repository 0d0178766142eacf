"""Where a field has values: in cells, on facets, or at quadrature points."""

from typing import Any

import firedrake
import numpy as np
import ufl
from firedrake.formmanipulation import split_form

from firedrake_kacanov.adapter.arrays import array_of, set_array


def is_real(space: Any) -> bool:
    return bool(space.ufl_element().family() == "Real")


def has_gradient(space: Any) -> bool:
    return not (_is_trace(space) or _is_pointwise(space))


def has_diagonal_kernel(form: ufl.BaseForm) -> bool:
    """Whether Firedrake can assemble the diagonal of a bilinear form without its matrix."""
    if not isinstance(form, ufl.Form) or any(map(is_real, form.arguments()[0].function_space())):
        return False
    return not any(integral.integral_type().startswith("interior_facet") for integral in form.integrals())


def diagonal_of(form: ufl.Form, parameters: Any = None) -> np.ndarray:
    if has_diagonal_kernel(form):
        return array_of(firedrake.assemble(form, diagonal=True, form_compiler_parameters=parameters))
    blocks = dict(split_form(form))
    result = firedrake.Function(form.arguments()[0].function_space())
    for number, part in enumerate(result.subfunctions):
        if isinstance(block := blocks.get((number, number)), ufl.Form) and not block.empty():
            if is_real(part.function_space()):
                block = ufl.replace(block, dict.fromkeys(block.arguments(), part.assign(1)))
                part.assign(firedrake.assemble(block, form_compiler_parameters=parameters))
            else:
                matrix = firedrake.assemble(block, mat_type="aij", form_compiler_parameters=parameters)
                set_array(part, matrix.petscmat.getDiagonal().array_r)
    return array_of(result)


def integral_over(space: Any, integrand: ufl.classes.Expr) -> ufl.Form:
    """The integral of an expression in one field, wherever that field can be evaluated."""
    mesh, element = space.mesh(), space.ufl_element()
    degree = int(np.max(element.degree()))
    rule = {"degree": degree, "scheme": element.quadrature_scheme()} if _is_pointwise(space) else {"degree": 2 * degree}
    if not _is_trace(space):
        return integrand * ufl.dx(domain=mesh, **rule)
    outer, inner = ((ufl.ds_v, ufl.ds_t, ufl.ds_b), (ufl.dS_v, ufl.dS_h)) if space.extruded else ((ufl.ds,), (ufl.dS,))
    return (sum(integrand * ds(domain=mesh, **rule) for ds in outer)
            + sum(integrand("+") * dS(domain=mesh, **rule) for dS in inner))


def _is_trace(space: Any) -> bool:
    # The family may be inside a vector, a tensor product or an enriched element.
    return any(family in repr(space.ufl_element()) for family in ("HDiv Trace", "Boundary Quadrature"))


def _is_pointwise(space: Any) -> bool:
    return "Quadrature" in space.ufl_element().family()
