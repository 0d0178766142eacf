"""Give a KSP a new preconditioner when the forms behind its matrices change."""

from types import SimpleNamespace

import petsctools
from firedrake import dmhooks
from firedrake.petsc import PETSc
from firedrake.solving_utils import _SNESContext

from firedrake_kacanov.adapter.database import prefix_of

# These read nothing but the matrix, so a new matrix is all that they need.
ALGEBRAIC = ("none", "lu", "cholesky", "ilu", "icc", "jacobi", "bjacobi", "sor", "asm", "gamg", "hypre")


def renew_preconditioner(snes: PETSc.SNES, context: _SNESContext, options: dict[str, str]) -> None:
    """Replace a preconditioner that has been set up by one made afresh from ``options``.

    Multigrid, field splits and Python preconditioners hold on to the forms that they first saw,
    and none of them survives ``PCReset`` under Firedrake's DMs.
    """
    ksp, dm = snes.getKSP(), snes.getDM()
    old = ksp.getPC()
    if not ksp.getConvergedReason() or old.getType() in ALGEBRAIC:
        return
    pc = PETSc.PC().create(snes.comm)
    pc.setOptionsPrefix(old.getOptionsPrefix())
    pc.incrementTabLevel(0, parent=old)
    pc.setDM(dm)
    pc.setType(old.getType())
    pc.setOperators(context._jac.petscmat, context._pjac.petscmat)
    manager = petsctools.OptionsManager(options, prefix_of(snes))
    with manager.inserted_options(), dmhooks.add_hooks(dm, SimpleNamespace(), appctx=context, save=False):
        pc.setFromOptions()
    ksp.setPC(pc)
