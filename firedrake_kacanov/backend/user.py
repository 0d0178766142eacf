"""The user's problem, as Firedrake's solver context holds it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property, partial
from typing import Any
from weakref import WeakKeyDictionary

import firedrake
import numpy as np
import ufl
from firedrake import dmhooks
from firedrake.assemble import get_assembler
from firedrake.petsc import PETSc
from firedrake.solving_utils import _SNESContext

from firedrake_kacanov.backend.kernels import repeated
from firedrake_kacanov.backend.versions import lifts_boundary_values
from firedrake_kacanov.forms.assembly import (
    array_of,
    cached_on,
    is_sum_of_integrals,
    multiplier_fields,
    norm_of,
    quadratures_of,
    set_array,
)
from firedrake_kacanov.forms.checksums import Checksums
from firedrake_kacanov.forms.fields import Fields
from firedrake_kacanov.forms.hidden import external_operators, is_derived, knows_more, without_external_derivatives
from firedrake_kacanov.forms.measures import Measures
from firedrake_kacanov.forms.names import field_name, near_largest
from firedrake_kacanov.forms.spaces import is_real
from firedrake_kacanov.linearization.load import split_load

# Boundary values count as met within this fraction of the solution's norm.
_ROUNDING = 1e-14
_TRANSFER_OPTIONS = ("mg_transfer_manager", "mg_transfer_mat_type", "fas_transfer_manager", "fas_transfer_mat_type")
# With fewer unknowns, compiling a second kernel costs more than the first solve saves.
WORTH_SPLITTING = 20_000


def user_problem(solver: PETSc.SNES | PETSc.PC) -> "UserProblem | None":
    """The problem that ``solver`` is solving, or None if it is not Firedrake's."""
    context: Any = dmhooks.get_appctx(dm) if (dm := solver.getDM()) else None
    if not isinstance(context, _SNESContext):
        return None
    # A copy of a context would bring the original's along.
    if getattr(getattr(context, "kacanov_problem", None), "context", None) is not context:
        context.kacanov_problem = UserProblem(context)
    return context.kacanov_problem


class UserProblem:
    """What the solver and the line searches need to know of the problem. It lives as long as ``context``."""

    def __init__(self, context: _SNESContext) -> None:
        self.context = context
        #: Firedrake's NonlinearVariationalProblem, and its unknown in the space that the solver works in.
        self.posed = problem = context._problem
        self.u = context._x
        #: What each solver keeps between solves. The collector cannot see what PETSc holds, so a solver
        #: that held this itself would keep the user's callbacks, and their owners, alive for ever.
        self.kept: WeakKeyDictionary[Any, Any] = WeakKeyDictionary()
        self.has_function_callbacks = bool(context._pre_function_callback or context._post_function_callback)
        self.has_jacobian_callbacks = bool(context._pre_jacobian_callback or context._post_jacobian_callback)
        self.has_callbacks = self.has_function_callbacks or self.has_jacobian_callbacks
        self.lifts_boundary_values = lifts_boundary_values(context)
        self.is_matrix_free = bool(context.matfree)
        self.is_posed_as_linear = bool(problem.is_linear)
        self.has_preconditioning_form = problem.Jp is not None
        self.has_equation_bcs = any(isinstance(bc, firedrake.EquationBC) for bc in problem.bcs)

    @property
    def nullspaces(self) -> dict[str, Any]:
        """By the names of the solver's arguments."""
        context = self.context
        return {"nullspace": context._nullspace, "transpose_nullspace": context._nullspace_T,
                "near_nullspace": context._near_nullspace}

    @cached_property
    def fields(self) -> Fields:
        return Fields(self.posed, multiplier_fields(self.posed))

    @cached_property
    def rows_with_mass(self) -> np.ndarray:
        """The rows that keep a term of the operator's form. A boundary condition of any kind replaces the others."""
        kept = firedrake.Function(self.u.function_space()).assign(1)
        for bc in self.context.bcs_F:
            bc.zero(kept)
        return array_of(kept) != 0

    @cached_property
    def measures(self) -> Measures:
        return Measures(self.posed)

    @cached_property
    def has_symbolic_derivative(self) -> bool:
        """Whether differentiating the form gives the residual's whole derivative."""
        if self.has_function_callbacks or self.has_equation_bcs:
            return False
        return is_sum_of_integrals(self.posed.F, self.posed.u_restrict)

    @cached_property
    def has_external_operators(self) -> bool:
        return bool(external_operators(self.posed.F, self.u))

    @cached_property
    def tangent(self) -> ufl.BaseForm | None:
        """The form to take for F', if the symbolic derivative of F is known to be incomplete or cannot be assembled."""
        posed = self.posed
        if self.is_posed_as_linear or not isinstance(posed.F, ufl.Form | ufl.FormSum):
            return None
        if any(map(_lacks_a_derivative, external_operators(posed.F, self.u))) and is_derived(posed.J, posed.F, self.u):
            return without_external_derivatives(posed.F, self.u)
        return posed.J if self.has_function_callbacks and knows_more(posed.J, posed.F, self.u) else None

    @property
    def is_its_form(self) -> bool:
        """Whether assembling F alone gives the residual. A callback may refresh its data from the unknown."""
        return not (self.has_callbacks or self.has_equation_bcs)

    @contextmanager
    def assembling_residuals(self) -> Iterator[None]:
        """Put our way of assembling F in the context, for the length of a solve."""
        context, own = self.context, self.context._assemble_residual
        if self.lifts_boundary_values:
            if getattr(context, "_bc_residual", None) is not None and not self.is_posed_as_linear:
                context._assemble_residual = partial(self._assemble_lifting_if_unmet, own)
        else:
            context._assemble_residual = self._assemble_cheaply
        try:
            yield
        finally:
            context._assemble_residual = own

    @cached_property
    def _assemble_cheaply(self) -> Callable[..., None]:
        may_keep_load = not (self.has_equation_bcs or self.is_posed_as_linear)
        return (may_keep_load and assembler_with_kept_load(self.context)) or repeated(self.context._assemble_residual)

    def _assemble_lifting_if_unmet(self, lifted: Callable[..., None], **arguments: Any) -> None:
        """With ``pre_apply_bcs=False`` Firedrake subtracts J (u - g) from F.

        That term changes F's estimated quadrature rule even where u = g, so there it is left out.
        """
        are_met = norm_of(self.context._bc_residual) <= _ROUNDING * norm_of(self.u)
        (self._assemble_unlifted if are_met else lifted)(**arguments)

    @cached_property
    def _assemble_unlifted(self) -> Any:
        context = self.context
        return get_assembler(self.posed.F, bcs=context.bcs_F, form_compiler_parameters=context.fcp,
                             zero_bc_nodes=False).assemble

    @property
    def transfer_manager(self) -> Any:
        """The one that the user chose, in code or by option; otherwise None."""
        context = self.context
        options = PETSc.Options(context.options_prefix or "")
        return context.transfer_manager if any(map(options.hasName, _TRANSFER_OPTIONS)) else context._transfer_manager

    def prepare_jacobian(self, x: PETSc.Vec) -> None:
        """Run the callback that comes before a Jacobian's assembly at ``x``."""
        self.set_state(x.array_r)
        if self.context._pre_jacobian_callback:
            self.context._pre_jacobian_callback(x)

    def boundary_values(self) -> np.ndarray:
        """A vector with the Dirichlet values in its fixed entries, and zero in the others."""
        values = firedrake.Function(self.u.function_space())
        self.impose_boundary_values(values)
        return array_of(values)

    def boundary_sizes(self) -> np.ndarray:
        """A vector with each field's largest Dirichlet value in its free entries. Collective."""
        values = firedrake.Function(self.u.function_space())
        self.impose_boundary_values(values)
        # A restricted space keeps those values in its halo.
        sizes = [np.abs(field.dat.data_ro_with_halos).max(initial=0.0) for field in values.subfunctions]
        return self.fields.spread(np.max(self.u.comm.allgather(sizes), axis=0))

    def impose_boundary_values(self, function: firedrake.Function) -> None:
        for bc in self.posed.dirichlet_bcs():
            bc.apply(function)

    def describe_largest(self, entries: np.ndarray) -> str:
        """The field and the place of a vector's largest entry. Collective."""
        sizes = [np.nan_to_num(np.abs(entries[part]), nan=np.inf).max(initial=-1.0) for part in self.fields.slices]
        number = int(np.max(self.u.comm.allgather(sizes), axis=0).argmax())
        return f"in {self.field_name(number)}{self.near_largest(number, entries)}"

    def near_largest(self, number: int, entries: np.ndarray) -> str:
        """The place of a vector's largest entry in one field. Collective."""
        space = self.u.subfunctions[number].function_space()
        return near_largest(space, entries[self.fields.slices[number]])

    def field_name(self, number: int) -> str:
        return field_name(self.posed.u, number)

    @property
    def can_set_state_alone(self) -> bool:
        """Whether ``set_state`` needs no other rank. A Real field's value is broadcast."""
        u = self.u
        return u.comm.size == 1 or not any(map(is_real, u.function_space()))

    def set_state(self, x: np.ndarray) -> None:
        """Make the user's Function hold ``x``."""
        set_array(self.u, x)


def _lacks_a_derivative(operator: Any) -> bool:
    """Whether an external operator has no method that assembles one."""
    return not any(np.sum(orders) for orders, _ in operator._assembly_registry)


def assembler_with_kept_load(context: _SNESContext) -> Callable[..., None] | None:
    """A replacement for the context's residual assembler; None if there is no load that is worth keeping."""
    F, u = context._problem.F, context._x
    space = u.function_space()
    if space.dim() < WORTH_SPLITTING or len(space) > 1 or not isinstance(F, ufl.Form) or F.base_form_operators():
        return None
    load, rest = cached_on(F, u, "load", context.fcp, lambda: split_load(F, u, quadratures_of(F, context.fcp)[0]))
    return None if load.empty() or rest.empty() else _KeptLoad(context, load, rest)


class _KeptLoad:
    """Assembles F as the rest plus a load that is kept while its data's checksums stay the same."""

    def __init__(self, context: _SNESContext, load: ufl.Form, rest: ufl.Form) -> None:
        # Firedrake keeps an assembler, with its boundary conditions, on its form, and these forms outlive the solver.
        self._assemble_load, self._assemble_rest = (
            get_assembler(form, form_compiler_parameters=context.fcp).assemble for form in (load, rest))
        self._bcs = context.bcs_F
        self._data = Checksums(load)
        self._load: Any = None

    def __call__(self, tensor: Any, current_state: Any = None) -> None:
        if self._data.have_changed():
            self._load = self._assemble_load(tensor=self._load)
        self._assemble_rest(tensor=tensor)
        tensor.dat.data[...] += self._load.dat.data_ro
        for bc in self._bcs:
            bc.zero(tensor)
