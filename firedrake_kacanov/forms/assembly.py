"""Apply the UFL transformations to Firedrake's forms, as its form compiler will see them."""

import math
from collections import deque
from collections.abc import Callable, Hashable, Iterator, Mapping
from functools import partial
from typing import Any, TypeVar

import firedrake
import numpy as np
import ufl
from firedrake.assemble import get_assembler
from firedrake.formmanipulation import split_form
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_type

from firedrake_kacanov.arguments import require
from firedrake_kacanov.forms.templates import from_template
from firedrake_kacanov.linearization.derive import Coupling, Linearization
from firedrake_kacanov.linearization.error import LinearizationError
from firedrake_kacanov.linearization.quadrature import Quadrature

T = TypeVar("T")
Parameters = Mapping[str, Any] | None
_RECENT_FORMS = 2


def linearize(F: ufl.BaseForm, u: firedrake.Function, form_compiler_parameters: Parameters = None) -> ufl.Form:
    """Return the Kačanov operator A(u) of the residual ``F``, as a bilinear form.

    In each term, the factor that is linear in ``u`` and paired with the test function is
    differentiated, and the coefficient around it stays at ``u``. The form carries the quadrature
    rule of ``F``, so pass any ``form_compiler_parameters`` that change that rule.
    """
    require(form_compiler_parameters, Mapping | None, "linearize", "a dictionary for form_compiler_parameters")
    return linearization_of(F, u, form_compiler_parameters).operator


def linearization_of(F: ufl.BaseForm, u: firedrake.Function, parameters: Parameters) -> Linearization:
    if not isinstance(u, firedrake.Function):
        raise TypeError(f"The unknown must be a Function, not {type(u).__name__}; pass the whole of a mixed one.")
    if isinstance(F, firedrake.slate.TensorBase):
        raise LinearizationError("F is a Slate tensor")
    if not isinstance(F, ufl.BaseForm) or len(F.arguments()) != 1:
        raise ValueError("F must be a residual: a form with one test function and no trial function.")

    def derive() -> Linearization:
        form = integrals_of(F, u)
        if u not in form.coefficients():
            raise ValueError("F does not depend on u. On a mixed space, write F with split(u), not u.subfunctions.")
        return from_template(form, u, _degrees(parameters), analyse)

    def analyse(form: ufl.Form, unknown: ufl.Coefficient) -> Linearization:
        trial = firedrake.TrialFunction(u.function_space())
        return Linearization(form, unknown, trial, field_sizes(u), quadratures_of(form, parameters))

    return cached_on(F, u, "linearization", parameters, derive)


def multiplier_fields(problem: firedrake.NonlinearVariationalProblem) -> frozenset[int]:
    """The fields that enforce constraints, as far as the residual can be read."""
    if problem.is_linear or len(problem.u_restrict.subfunctions) == 1 or _hides_u(problem):
        return frozenset()
    try:
        return linearization_of(problem.F, problem.u_restrict, problem.form_compiler_parameters).multipliers
    except LinearizationError:
        return frozenset()


def couplings_of(problem: firedrake.NonlinearVariationalProblem) -> frozenset[Coupling]:
    """How the fields enter one another's equations; nothing if the residual cannot be read."""
    F, u = problem.F, problem.u_restrict
    if problem.is_linear:
        # An assembled matrix keeps its form.
        if not isinstance(J := getattr(problem.J, "a", problem.J), ufl.Form):
            return frozenset()
        F = ufl.action(J, u)
    elif _hides_u(problem):
        return frozenset()
    try:
        return linearization_of(F, u, problem.form_compiler_parameters).couplings
    except LinearizationError:
        return frozenset()


def _hides_u(problem: firedrake.NonlinearVariationalProblem) -> bool:
    """A callback may compute the whole flux, as a return mapping does."""
    return problem.u_restrict not in problem.F.coefficients()


def cached_on(F: ufl.BaseForm, u: firedrake.Function, key: Hashable, parameters: Parameters,
              build: Callable[[], T]) -> T:
    """Keep a result with the unknown, for this residual and any that is written the same way.

    ``solve(F == 0)`` makes a new solver at every call, and many scripts make a new F too.
    """
    if not isinstance(F, ufl.Form):
        return build()
    key = ("kacanov", key, u, _degrees(parameters))
    if key not in F._cache:
        recent = vars(u).setdefault("kacanov_recent_forms", deque(maxlen=_RECENT_FORMS))
        same = next((form for form in recent if key in form._cache and form.equals(F)), None)
        F._cache[key] = build() if same is None else same._cache[key]
        if same is None and not any(form is F for form in recent):
            recent.append(F)
    return F._cache[key]


def _degrees(parameters: Parameters) -> tuple:
    """The form compiler's parameters that a derived form depends on."""
    merged = merged_parameters(parameters)
    return merged.get("quadrature_degree"), merged.get("max_quadrature_degree")


def assembler_of(form: ufl.Form, parameters: Parameters = None) -> Callable[[], firedrake.Cofunction]:
    """A function that assembles a linear form into one Cofunction: under MPI a dropped one is not freed at once."""
    assembler = get_assembler(form, form_compiler_parameters=parameters,
                              is_base_form_preprocessed=not form.base_form_operators())
    return partial(assembler.assemble, tensor=firedrake.Cofunction(form.arguments()[0].function_space().dual()))


def field_sizes(u: firedrake.Function) -> list[int]:
    return [math.prod(field.ufl_shape) for field in u.subfunctions]


def quadratures_of(form: ufl.Form, parameters: Parameters) -> list[Quadrature]:
    """The rules for each field's equation: Firedrake compiles the blocks of a mixed form apart."""
    fields = len(form.arguments()[0].function_space())
    blocks = {index: block for (index,), block in split_form(form)} if fields > 1 else {0: form}
    parts = [block if isinstance(block := blocks.get(field), ufl.Form) else ufl.Form([]) for field in range(fields)]
    return [Quadrature(part, merged_parameters(parameters)) for part in parts]


def integrals_of(F: ufl.BaseForm, u: firedrake.Function) -> ufl.Form:
    """The part of ``F`` that is a sum of integrals; the rest must be a load."""
    return F if isinstance(F, ufl.Form) else sum(_forms_in(expand_derivatives(F), u), ufl.Form([]))


def is_sum_of_integrals(F: ufl.BaseForm, u: firedrake.Function) -> bool:
    try:
        return not isinstance(F, firedrake.slate.TensorBase) and not integrals_of(F, u).base_form_operators()
    except LinearizationError:
        return False


def _forms_in(F: ufl.BaseForm, u: firedrake.Function) -> Iterator[ufl.Form]:
    if isinstance(F, ufl.Form):
        yield F
    elif isinstance(F, ufl.FormSum):
        for component, weight in zip(F.components(), F.weights(), strict=True):
            yield from (weight * form for form in _forms_in(component, u))
    elif _only_restricts(F):
        for form in _forms_in(F.argument_slots()[0], u):
            yield ufl.replace(form, {form.arguments()[0]: F.arguments()[0]})
    elif u in F.coefficients():
        raise LinearizationError(f"F applies {type(F).__name__} to the unknown")


def _only_restricts(F: ufl.BaseForm) -> bool:
    """Whether this is how ``restrict=True`` wraps a residual that holds a Cofunction."""
    if not isinstance(F, ufl.Interpolate):
        return False
    residual, operand = F.argument_slots()
    return isinstance(operand, ufl.Argument) and operand.ufl_element() == residual.arguments()[0].ufl_element()


def merged_parameters(parameters: Parameters) -> dict[str, Any]:
    return {**firedrake.parameters["form_compiler"], **(parameters or {})}


def array_of(function: Any) -> np.ndarray:
    with function.dat.vec_ro as vector:
        return vector.array_r.copy()


def norm_of(function: Any) -> float:
    with function.dat.vec_ro as vector:
        return vector.norm()


def set_array(function: Any, entries: np.ndarray) -> None:
    with function.dat.vec_wo as vector:
        vector.array_w[:] = entries


def data_of(F: ufl.BaseForm) -> list[Any]:
    """The Functions, Cofunctions and Constants in F."""
    constants = F.constants() if isinstance(F, firedrake.slate.TensorBase) else extract_type(F, firedrake.Constant)
    return [*F.coefficients(), *sorted(constants, key=lambda constant: constant.count())]


def has_entries(matrix: firedrake.PETSc.Mat) -> bool:
    """Whether the matrix, or each diagonal block of a nested one, is assembled."""
    if matrix.getType() != "nest":
        return bool(matrix.getType() != "python")
    blocks = (matrix.getNestSubMatrix(i, i) for i in range(matrix.getNestSize()[0]))
    return all(has_entries(block) for block in blocks if block)


def with_nullspaces_of(owner: firedrake.PETSc.Mat, matrix: firedrake.PETSc.Mat) -> firedrake.PETSc.Mat:
    """``matrix``, given the null spaces that ``owner`` has now."""
    matrix.setNullSpace(owner.getNullSpace())
    matrix.setTransposeNullSpace(owner.getTransposeNullSpace())
    matrix.setNearNullSpace(owner.getNearNullSpace())
    return matrix
