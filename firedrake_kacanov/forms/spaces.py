"""Where a field has values: in cells, on facets, or at quadrature points."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import combinations
from typing import Any, NamedTuple

import firedrake
import numpy as np
import ufl
from firedrake.formmanipulation import split_form

from firedrake_kacanov.forms.assembly import array_of, set_array


def is_real(space: Any) -> bool:
    return bool(space.ufl_element().family() == "Real")


def scalar_element(space: Any) -> Any:
    """The element of one component."""
    element = space.ufl_element()
    return element.sub_elements[0] if element.reference_value_shape and element.sub_elements else element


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


class Motion(NamedTuple):
    """A change of one field, with entries of about one."""

    field: int
    #: Such as "a constant" or "a rotation".
    name: str
    entries: np.ndarray
    #: The extent of the mesh piece that moves, as text for a message; None if the whole mesh moves.
    place: str | None = None


def motions(space: Any) -> list[Motion]:
    """Rotations come before translations. A field whose element cannot interpolate them has none."""
    found = []
    for number, field in enumerate(firedrake.Function(space).subfunctions):
        with suppress(NotImplementedError, ValueError):
            found += [Motion(number, name, array_of(field)) for name in _set_to_each(field)]
    return found


def _set_to_each(field: firedrake.Function) -> Iterator[str]:
    space, shape = field.function_space(), field.ufl_shape
    x = ufl.SpatialCoordinate(space.mesh())
    is_spatial = shape == x.ufl_shape and not is_real(space)
    if is_spatial:
        points = space.mesh().coordinates.dat.data_ro.reshape(-1, len(x))
        low = np.min(space.comm.allgather(points.min(axis=0, initial=np.inf)), axis=0)
        high = np.max(space.comm.allgather(points.max(axis=0, initial=-np.inf)), axis=0)
        for i, j in combinations(range(len(x)), 2):
            spin = np.zeros(2 * shape)
            spin[i, j], spin[j, i] = -2 / (high - low).max(), 2 / (high - low).max()
            field.interpolate(ufl.dot(firedrake.Constant(spin), x - firedrake.Constant((low + high) / 2)))
            yield "a rotation" if len(x) == 2 else f"a rotation about {'xyz'[3 - i - j]}"
    for index in np.ndindex(shape):
        unit = np.zeros(shape)
        unit[index] = 1
        (field.assign if is_real(space) else field.interpolate)(firedrake.Constant(unit))
        yield f"a translation along {'xyz'[index[0]]}" if is_spatial else (
            f"a constant in component {', '.join(map(str, index))}" if index else "a constant")
