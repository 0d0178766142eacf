"""A Schur complement preconditioner that finds the viscosity by itself."""

import firedrake
import numpy as np
import ufl
from firedrake import dmhooks
from firedrake.petsc import PETSc

from firedrake_kacanov.forms.assembly import linearize
from firedrake_kacanov.linearization.fluxes import shear_viscosity


class ViscosityMassPC(firedrake.AuxiliaryOperatorPC):
    """The pressure mass matrix weighted by the inverse viscosity, for a flow whose first field is velocity::

        S ~ -(1/mu) p q dx

    The viscosity is read from the Kačanov operator, so no ``appctx`` is needed. It serves Newton's
    method too::

        solver_parameters = {
            "ksp_type": "fgmres",
            "pc_type": "fieldsplit",
            "pc_fieldsplit_type": "schur",
            "fieldsplit_1_ksp_type": "preonly",
            "fieldsplit_1_pc_type": "python",
            "fieldsplit_1_pc_python_type": "firedrake_kacanov.ViscosityMassPC",
            "fieldsplit_1_Mp_pc_type": "jacobi",
        }
    """

    _prefix = "Mp_"

    def form(self, pc: PETSc.PC, test: ufl.Argument, trial: ufl.Argument) -> tuple[ufl.Form, None]:
        context = dmhooks.get_appctx(dmhooks.get_parent(pc.getDM()))
        z = context._x
        dimension = ufl.grad(z).ufl_shape[-1]
        if len(z.subfunctions) < 2 or z.subfunctions[0].ufl_shape != (dimension,) or test.ufl_shape:
            raise ValueError("ViscosityMassPC preconditions the pressure block of a field split: "
                             "use it as fieldsplit_1's, on a mixed space with the velocity first.")
        operator = getattr(context, "kacanov_operator", None)
        frozen = operator.at_weighted_state() if operator else linearize(context._problem.F, z, context.fcp)
        degree = 2 * int(np.max(z.subfunctions[0].ufl_element().degree()))
        mesh = test.function_space().mesh()
        viscosity = sum(_only_in(subdomain, mu, mesh) for subdomain, mu in shear_viscosity(frozen).items())
        return -trial * test / abs(viscosity) * ufl.dx(degree=degree), None

    def set_nullspaces(self, pc: PETSc.PC) -> None:
        """The mass matrix has none, though the Schur complement may."""


def _only_in(subdomain: int | str, value: ufl.classes.Expr, mesh: firedrake.MeshGeometry) -> ufl.classes.Expr:
    if subdomain == "everywhere":
        return value
    cells = firedrake.FunctionSpace(mesh, "DG", 0)
    inside = firedrake.Function(cells).interpolate(firedrake.Constant(1), subset=mesh.cell_subset(subdomain))
    return ufl.conditional(inside > 0.5, value, 0)
