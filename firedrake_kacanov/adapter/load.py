"""Assemble the load once in a solve, not once in every residual."""

from collections.abc import Callable

import firedrake
import ufl
from firedrake.assemble import get_assembler
from firedrake.solving_utils import _SNESContext
from tsfc.ufl_utils import extract_firedrake_constants

from firedrake_kacanov.adapter.forms import cached_on, quadratures_of
from firedrake_kacanov.linearization.load import split_load


def keep_load(context: _SNESContext) -> Callable[[], None]:
    """Make ``context`` reuse its assembled load where that is safe; return a way to forget it."""
    problem = context._problem
    F, u = problem.F, problem.u_restrict
    plain = (
        isinstance(F, ufl.Form) and not F.base_form_operators() and len(u.function_space()) == 1
        and context.pre_apply_bcs and not problem.is_linear and context._pre_function_callback is None
        and all(isinstance(bc, firedrake.DirichletBC) for bc in problem.bcs)
    )
    if plain:
        varying, load = cached_on(F, ("load", u), context.fcp,
                                  lambda: split_load(F, u, quadratures_of(F, context.fcp)[0]))
        if not varying.empty() and not load.empty():
            context._assemble_residual = residual = _ResidualWithKeptLoad(context, varying, load)
            return residual.forget
    return lambda: None


class _ResidualWithKeptLoad:
    def __init__(self, context: _SNESContext, varying: ufl.Form, load: ufl.Form) -> None:
        self._assemble_varying, self._assemble_load = (
            get_assembler(form, bcs=context.bcs_F, form_compiler_parameters=context.fcp).assemble
            for form in (varying, load)
        )
        self._load = firedrake.Cofunction(context._F.function_space())
        coordinates = [mesh.coordinates for mesh in load.ufl_domains()]
        self._functions = [*load.coefficients(), *coordinates]
        self._constants = extract_firedrake_constants(load)
        self._versions: list | None = None

    def forget(self) -> None:
        self._versions = None

    def __call__(self, tensor: firedrake.Cofunction, current_state: firedrake.Function) -> None:
        # A monitor may change the data, and a coefficient may be a view of the unknown.
        versions = [function.dat.dat_version for function in self._functions]
        versions += [constant.values().tobytes() for constant in self._constants]
        if versions != self._versions:
            self._assemble_load(tensor=self._load)
            self._versions = versions
        self._assemble_varying(tensor=tensor, current_state=current_state)
        with tensor.dat.vec as total, self._load.dat.vec_ro as load:
            total.axpy(1.0, load)
