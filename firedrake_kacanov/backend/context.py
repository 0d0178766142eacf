"""A second Firedrake solver context, in force only while the operator is assembled or solved with."""

import copy
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache, cached_property, partial
from types import SimpleNamespace
from typing import Any

import numpy as np
import ufl
from firedrake import action, dmhooks
from firedrake.assemble import get_assembler
from firedrake.petsc import PETSc
from firedrake.solving_utils import _SNESContext

from firedrake_kacanov.backend.kernels import repeated
from firedrake_kacanov.backend.settings import defaults_inserted, prefix_of
from firedrake_kacanov.backend.versions import reconstructed, without_relatives
from firedrake_kacanov.forms.assembly import array_of, with_nullspaces_of
from firedrake_kacanov.forms.checksums import Checksums
from firedrake_kacanov.forms.mass import MassForm, Penalty
from firedrake_kacanov.forms.operator import Operator
from firedrake_kacanov.forms.spaces import has_diagonal_kernel
from firedrake_kacanov.linearization.blend import Weights
from firedrake_kacanov.linearization.blocks import with_separable_blocks

# These read nothing but the matrix, so a new matrix is all that they need.
ALGEBRAIC = ("none", "lu", "cholesky", "ilu", "icc", "jacobi", "bjacobi", "sor", "asm", "gamg", "hypre")


class OperatorContext:
    """Lets the SNES's own KSP see the operator as Firedrake's Jacobian.

    Multigrid, field splits and matrix-free operators all rediscretise a context's forms, so they
    work unchanged. Residuals, monitors and nonlinear preconditioners see only the user's context.
    """

    def __init__(self, user: _SNESContext, operator: Operator, share_matrices: bool, has_bounds: bool,
                 has_mass: bool) -> None:
        self.operator, self.has_bounds = operator, has_bounds
        self._user = self._context = user
        self.mass = MassForm(user._problem, user.appctx) if has_mass else None
        self._penalty = Penalty(user._x) if has_bounds and isinstance(operator.plain, ufl.Form) else None
        self._version: int | None = None
        #: Whether a preconditioner set up here holds forms that are not the user's.
        self.has_own_forms = bool(self.mass or self._penalty or operator.has_floor
                                  or operator.plain is not user._problem.J)
        if self.has_own_forms:
            # Only a linear solver that reads forms needs the one with all the weights, so that waits for ``attached``.
            form = self._penalised if user.matfree or user.Jp is not None else self._shifted(operator.plain)
            self._context = _with_jacobian(user, operator, form, self._shifted(user._problem.Jp))
            self._prepare_matrices(share_matrices)

    @property
    def matrices(self) -> tuple[PETSc.Mat, PETSc.Mat]:
        """The operator, and the matrix from which the preconditioner is built."""
        operator, preconditioner = self._context._jac.petscmat, self._context._pjac.petscmat
        if self._penalty and self._user.matfree:
            return with_nullspaces_of(operator, self._unpenalised.petscmat), preconditioner
        return operator, preconditioner

    @cached_property
    def has_diagonal(self) -> bool:
        return not self._user.matfree or has_diagonal_kernel(self._form)

    def assemble(self, snes: PETSc.SNES, x: PETSc.Vec, weights: Weights, may_keep: bool) -> None:
        """Fill the matrices through the SNES, which applies its lags.

        If it ``may_keep`` them, those of a linear problem stay as they are, with their factors, until its data change.
        """
        user, context, dm = self._user, self._context, snes.getDM()
        self.operator.weigh(weights)
        # With constant_jacobian, the user's invalidate_jacobian clears this flag in their context alone.
        context._jacobian_assembled &= user._jacobian_assembled
        for theirs, ours in (user._jac, context._jac), (user._pjac, context._pjac):
            if ours is not theirs:
                with_nullspaces_of(theirs.petscmat, ours.petscmat)
        is_same = self._data and not self._data.have_changed() and self._version == context._jac.petscmat.stateGet()
        if is_same and may_keep:
            return
        self._version = None
        dmhooks.push_appctx(dm, context)
        try:
            snes.computeJacobian(x, context._jac.petscmat, context._pjac.petscmat)
        finally:
            dmhooks.pop_appctx(dm, context)
        self._version = context._jac.petscmat.stateGet() if may_keep else None
        if user._problem._constant_jacobian and context._jac is user._jac and context._pjac is user._pjac:
            user._jacobian_assembled = True

    def penalise(self, pc: PETSc.PC, stiffness: np.ndarray) -> None:
        """Add about ``stiffness`` to the diagonal that a preconditioner finds in the form, if ``pc`` may look there."""
        if self._penalty and (self._user.pmatfree or pc.getType() not in ALGEBRAIC):
            self._penalty.set_active(stiffness)

    @cached_property
    def _data(self) -> Checksums | None:
        """What the matrix depends on, if that is known and is not u."""
        form, user = self.operator.plain, self._user
        if not self.operator.is_linear or self.operator.is_given or form.base_form_operators():
            return None
        return None if self.mass or self.has_bounds or user.Jp is not None else Checksums(form)

    @cached_property
    def _form(self) -> ufl.BaseForm:
        return self._shifted(self.operator.form)

    @cached_property
    def _penalised(self) -> ufl.BaseForm:
        return self._form + self._penalty.form if self._penalty else self._form

    @cached_property
    def _unpenalised(self) -> Any:
        context = self._context
        return get_assembler(self._form, bcs=context.bcs_J, form_compiler_parameters=context.fcp,
                             mat_type="matfree").assemble()

    @property
    def is_rediscretised(self) -> bool:
        """Whether the linear solver is known to read the operator's form, and not only its assembled matrix."""
        context = self._context
        return bool(context.matfree or context.pmatfree or context._splits or getattr(context, "_coarse", None))

    @contextmanager
    def attached(self, dm: PETSc.DM, weights: Weights) -> Iterator[None]:
        """Attach this context, and its coarse and split versions, to the DMs."""
        self.operator.weigh(weights)
        context = self._context
        with ExitStack() as stack:
            if self.has_own_forms:
                context.J = context._problem.J = self._penalised
                context._transfer_manager = self._user._transfer_manager or context._transfer_manager
                # Firedrake finds a coefficient's transfer manager through the context on its DM.
                for field_dm in (field.function_space().dm for field in self.operator.own_fields):
                    dmhooks.push_appctx(field_dm, context)
                    stack.callback(dmhooks.pop_appctx, field_dm, context)
                stack.enter_context(dmhooks.add_hooks(dm, self, appctx=context))
            yield

    def lifting_excess(self) -> np.ndarray | float:
        """(A - J)(u - g): with ``pre_apply_bcs=False`` the residual lifts unmet boundary values g through J."""
        if not self.has_own_forms:
            return 0.0
        return array_of(self._assemble_lifting())

    @cached_property
    def _assemble_lifting(self) -> Any:
        user = self._user
        form = action(self._form, user._bc_residual) - action(user.J, user._bc_residual)
        return get_assembler(form, bcs=list(user._problem.dirichlet_bcs()), form_compiler_parameters=user.fcp).assemble

    def _shifted(self, form: ufl.BaseForm | None) -> Any:
        return self.operator.shifted(form, self.mass.form) if self.mass and form is not None else form

    def _prepare_matrices(self, share: bool) -> None:
        """Assemble into the Jacobian's storage, which would otherwise lie unused."""
        user, context, operator = self._user, self._context, self.operator
        if share and not (user.pmatfree or self.mass):
            if user._problem.Jp is not None or (user.matfree and _fits(context._assembler_pjac, user._assembler_pjac)):
                context._pjac = user._pjac
        if user.matfree:
            return
        assemblers: dict[int, Any] = {}
        options = {"bcs": context.bcs_J, "form_compiler_parameters": context.fcp, "mat_type": context.mat_type,
                   "sub_mat_type": context.sub_mat_type}

        def assembler(form: ufl.BaseForm) -> Any:
            if id(form) not in assemblers:
                # Our forms hold no derivative to expand.
                is_ready = isinstance(form, ufl.Form) and not (form.base_form_operators() or self.mass)
                is_mixed = len(user._x.subfunctions) > 1
                ready = with_separable_blocks(form) if is_ready and is_mixed else self._shifted(form)
                assemblers[id(form)] = get_assembler(ready, is_base_form_preprocessed=is_ready, **options)
            return assemblers[id(form)]

        if share and _fits(assembler(operator.plain), user._assembler_jac):
            context._jac = user._jac
        assemble = cache(lambda assembler: repeated(assembler.assemble))
        context._assemble_jac = lambda matrix: assemble(assembler(operator.cheapest_form()))(matrix)


def _with_jacobian(user: _SNESContext, operator: Operator, J: ufl.BaseForm, Jp: ufl.BaseForm | None) -> _SNESContext:
    """A context like the user's, with these forms."""
    # A copy skips the constructor's symbolic work for the adjoint.
    problem = without_relatives(user._problem)
    problem.J, problem.Jp = J, Jp
    # Reconstructing fixes the transfer manager, which the user may still set.
    context = reconstructed(copy.copy(user), problem)
    context.kacanov_operator = operator
    for name in ("_nullspace", "_nullspace_T", "_near_nullspace"):
        setattr(context, name, getattr(user, name))
    return context


def _fits(assembler: Any, owner: Any) -> bool:
    """Whether all that one assembler writes has a place in the matrix of another."""
    def blocks(assembler: Any) -> set[tuple] | None:
        if not isinstance(getattr(assembler, "_form", None), ufl.Form) or not hasattr(assembler, "local_kernels"):
            return None
        return {(kernel.indices, kernel.kinfo.integral_type) for kernel, _ in assembler.local_kernels}

    have, need = blocks(owner), blocks(assembler)
    return have is not None and need is not None and need <= have


class Contexts:
    """The operator's context, and a second with a mass term that is made if a fallback needs one.

    Multigrid, field splits and Python preconditioners hold on to the forms that they first saw, so the second context
    has its own, made from the same ``options``.
    """

    def __init__(self, user: _SNESContext, operator: Operator, share_matrices: bool, has_bounds: bool, has_mass: bool,
                 options: dict[str, str]) -> None:
        self._make = partial(OperatorContext, user, operator, share_matrices, has_bounds)
        self._user, self.options = user, options
        self.usual = self.current = self._make(has_mass)
        self._preconditioners: dict[OperatorContext, PETSc.PC | None] = {}

    @cached_property
    def with_mass(self) -> OperatorContext:
        return self.usual if self.usual.mass else self._make(True)

    def select(self, snes: PETSc.SNES, has_mass: bool) -> None:
        """Going back to the usual context does not communicate."""
        if (context := self.with_mass if has_mass else self.usual) is self.current:
            return
        ksp = snes.getKSP()
        if context is not self.usual:
            pc = ksp.getPC()
            # One that was set in code cannot be made again. It then preconditions without the mass term.
            can_copy = self.options.get("pc_type") == pc.getType() and pc.getType() not in ALGEBRAIC
            self._preconditioners[self.usual] = pc if can_copy else None
            if can_copy and context not in self._preconditioners:
                self._preconditioners[context] = _new_preconditioner(snes, self._user, self.options)
        self.current = context
        if self._preconditioners[self.usual]:
            ksp.setPC(self._preconditioners[context])


def renew_preconditioner(snes: PETSc.SNES, context: _SNESContext, options: dict[str, str]) -> None:
    """Replace a preconditioner that holds other forms. None of those survives ``PCReset`` under Firedrake's DMs."""
    ksp = snes.getKSP()
    if ksp.getConvergedReason() and ksp.getPC().getType() not in ALGEBRAIC:
        ksp.setPC(_new_preconditioner(snes, context, options))


def _new_preconditioner(snes: PETSc.SNES, context: _SNESContext, options: dict[str, str]) -> PETSc.PC:
    old, dm = snes.getKSP().getPC(), snes.getDM()
    pc = PETSc.PC().create(snes.comm)
    pc.setOptionsPrefix(old.getOptionsPrefix())
    pc.incrementTabLevel(0, parent=old)
    pc.setDM(dm)
    pc.setType(old.getType())
    pc.setOperators(context._jac.petscmat, context._pjac.petscmat)
    with (defaults_inserted(prefix_of(snes), options),
          dmhooks.add_hooks(dm, SimpleNamespace(), appctx=context, save=False)):
        pc.setFromOptions()
    return pc
