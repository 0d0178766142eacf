"""Linear solvers for large runs, to merge into ``solver_parameters``::

    solver_parameters = {"snes_type": "kacanov", **option_sets.MULTIGRID}

None sets ``ksp_rtol``, which leaves the default damping free to choose it. All but ``GRID_SEQUENCING``
also work with Newton's method. Those with ``cg`` need a symmetric operator: add ``"ksp_type": "gmres"``
for a problem with no energy, such as k(u) diffusion or convection.
"""

from typing import Any

Options = dict[str, Any]


def under(prefix: str, options: Options) -> Options:
    return {prefix + name: value for name, value in options.items()}


_DIRECT: Options = {"ksp_type": "preonly", "pc_type": "lu"}
# Beside entries over 1e12, as for ice, the unit Dirichlet rows would end Chebyshev's eigenvalue estimate at once.
_FULL_ESTIMATE: Options = {"esteig_ksp_rtol": 0.0}
_SMOOTHER: Options = {"ksp_type": "chebyshev", "ksp_max_it": 2, "pc_type": "jacobi", **_FULL_ESTIMATE}
_AGGREGATION: Options = {"pc_type": "gamg", **under("mg_levels_", _FULL_ESTIMATE)}
_SWEEP: Options = {"ksp_type": "richardson", "ksp_max_it": 1, "pc_type": "sor"}
_V_CYCLE: Options = {"pc_type": "mg", **under("mg_levels_", _SWEEP), **under("mg_coarse_", _DIRECT)}

#: MUMPS's LDLᵀ factors, which take about half of LU's time and memory.
CHOLESKY: Options = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}

#: Algebraic multigrid, for any mesh. Give a vector problem its rigid-body modes as ``near_nullspace``.
GAMG: Options = {"ksp_type": "cg", **_AGGREGATION}

#: Geometric multigrid on a MeshHierarchy, with one symmetric Gauss-Seidel sweep.
MULTIGRID: Options = {"ksp_type": "cg", **_V_CYCLE}

#: Geometric multigrid with Chebyshev smoothing. Only the coarsest matrix is assembled.
MATRIX_FREE_MULTIGRID: Options = {**MULTIGRID, **under("mg_levels_", _SMOOTHER), "mat_type": "matfree",
                                  "mg_coarse_mat_type": "aij"}

#: For high degree: matrix-free smoothing down to degree one, and algebraic multigrid there.
P_MULTIGRID: Options = {
    "mat_type": "matfree",
    "ksp_type": "cg",
    "pc_type": "python",
    "pc_python_type": "firedrake.PMGPC",
    **under("pmg_mg_levels_", _SMOOTHER),
    **under("pmg_mg_coarse_", {"mat_type": "aij", "ksp_type": "preonly", **_AGGREGATION}),
}

_SCHUR: Options = {
    "mat_type": "nest",
    "sub_mat_type": "aij",
    # Preconditioned from the left, so that the tolerance weighs the constraint in any units.
    "ksp_type": "gmres",
    "ksp_gmres_restart": 100,
    "pc_type": "fieldsplit",
    "pc_fieldsplit_type": "schur",
    "pc_fieldsplit_schur_fact_type": "lower",
    "fieldsplit_0_ksp_type": "preonly",
    "fieldsplit_1_ksp_type": "preonly",
    "fieldsplit_1_pc_type": "python",
    "fieldsplit_1_pc_python_type": "firedrake_kacanov.ViscosityMassPC",
    "fieldsplit_1_Mp_pc_type": "bjacobi",
    # PETSc's threshold is absolute, and the entries go as the inverse of the viscosity.
    "fieldsplit_1_Mp_sub_pc_factor_zeropivot": 0.0,
}
# Chebyshev's eigenvalue estimates fail where the viscosity varies sharply.
_VELOCITY_SMOOTHER = under("fieldsplit_0_mg_levels_", {"ksp_type": "richardson", "ksp_max_it": 2, "pc_type": "sor"})

#: A Schur split: algebraic multigrid for the velocity, and a viscosity-weighted mass matrix for the pressure.
STOKES_GAMG: Options = {**_SCHUR, "fieldsplit_0_pc_type": "gamg", **_VELOCITY_SMOOTHER}

#: ``STOKES_GAMG`` with geometric multigrid for the velocity, on a MeshHierarchy.
STOKES_MULTIGRID: Options = {**_SCHUR, **under("fieldsplit_0_", _V_CYCLE), **_VELOCITY_SMOOTHER}

#: What the solver chooses for a large problem: a sweep over the fields, with multigrid for each diffusion.
BLOCK_MULTIGRID: Options = {"ksp_type": "fgmres", "ksp_gmres_restart": 100, "pc_type": "python",
                            "pc_python_type": "firedrake_kacanov.BlockMultigridPC"}

#: Solve on each mesh of a MeshHierarchy in turn, starting from the solution on the one before.
GRID_SEQUENCING: Options = {"snes_kacanov_grid_sequence": True, **MULTIGRID}
