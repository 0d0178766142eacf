"""Whether this Firedrake has the private names that every solve needs, and those that only one feature does."""

import ctypes
import inspect
from collections.abc import Iterator
from enum import Enum
from functools import cache
from importlib import import_module, metadata
from typing import Any

TESTED_FIREDRAKE = ("2026.10.0", "2026.4.3")
_CONTEXT = """
    _assemble_jac _assembler_jac _assembler_pjac _bc_residual _jac _near_nullspace _nullspace _nullspace_T _pjac
    _post_function_callback _post_jacobian_callback _pre_function_callback _pre_jacobian_callback _problem
    _transfer_manager _x appctx bcs_J fcp mat_type matfree pmatfree reconstruct
    sub_mat_type transfer_manager _assemble_residual bcs_F _splits _coarse _fine _jacobian_assembled options_prefix
"""
_NEEDED = {
    "firedrake.solving_utils": ["set_defaults", *(f"_SNESContext.{name}" for name in _CONTEXT.split())],
    "firedrake.variational_solver": [
        "NonlinearVariationalSolver._ad_kwargs", "NonlinearVariationalSolver._ctx",
        "NonlinearVariationalSolver.DEFAULT_KSP_PARAMETERS",
        "NonlinearVariationalSolver.__init__.appctx", "NonlinearVariationalSolver.DEFAULT_SNES_PARAMETERS",
        "LinearVariationalProblem._constant_jacobian",
        "NonlinearVariationalProblem.u_restrict", "NonlinearVariationalProblem.dirichlet_bcs",
    ],
    "firedrake.dmhooks": ["add_hooks.__init__.appctx", "get_appctx", "push_appctx", "pop_appctx", "get_parent",
                          "get_function_space"],
    "firedrake.assemble": ["get_assembler"],
    "firedrake.external_operators": ["AbstractExternalOperator._assembly_registry"],
    "firedrake.formmanipulation": ["split_form"],
    "firedrake.mg.interface": ["__name__"],
    "firedrake.mg.ufl_utils": ["__name__"],
    "firedrake.mg.utils": ["get_level"],
    "ufl.classes": ["Integral.extra_domain_integral_type_map", "Form._cache", "Operator._ufl_expr_reconstruct_",
                    "BinaryCondition._name"],
    "firedrake.petsc": ["DEFAULT_DIRECT_SOLVER"],
    "petsctools": ["add_citation", "flatten_parameters"],
    "petsc4py.PETSc": ["SNES.converged", "SNES.getLineSearch", "SNES.setDivergenceTolerance", "UNLIMITED",
                       "__pyx_capi__"],
    "libpetsc": """
        KSPGetOperatorsSet PCFactorGetMatrix PCGetReusePreconditioner PCHYPRESetInterpolations
        PCMGGetGalerkin PCMGSetGalerkin
        PetscObjectChangeTypeName PetscOptionsLeftGet PetscOptionsLeftRestore
        SNESGetLagJacobian SNESGetLagPreconditioner SNESLineSearchApply SNESLineSearchGetDamping
        SNESLineSearchGetDefaultMonitor SNESLineSearchGetLambda SNESLineSearchGetPostCheck SNESLineSearchGetPreCheck
        SNESLineSearchGetReason SNESLineSearchGetSNES SNESLineSearchGetVecs SNESLineSearchPostCheck
        SNESLineSearchPreCheck SNESLineSearchRegister SNESLineSearchSetLambda SNESLineSearchSetNorms
        SNESLineSearchSetReason SNESLineSearchShellSetApply SNESMonitorSet SNESMonitorSetFromOptions SNESRegister
        SNESSetJacobian SNESVIGetVariableBounds VecLockGet VecLockReadPop
    """.split(),
}


class Feature(Enum):
    """What is turned off, and not a reason to refuse the import, if a name that it needs is missing."""

    DIRECT_KERNELS = "direct calls of kernels"
    MESH_COUNTS = "the estimate of a mesh's bulk"
    COLUMNS = "multigrid on the columns of an extruded mesh"
    PROLONGATIONS = "assembled prolongations"
    OTHER_MESHES = "moving a problem to another mesh"
    REFINEMENT = "mesh refinement"
    FORWARDED_OPTIONS = "passing options on to another solver"


_NEEDED_FOR = {
    Feature.DIRECT_KERNELS: {
        "firedrake.assemble": [f"ParloopFormAssembler.{name}" for name in (
            "_apply_bc", "_as_pyop2_type", "_bcs", "_form", "local_kernels", "parloops", "result")],
        "pyop2.global_kernel": ["compile_global_kernel"],
        "pyop2.parloop": ["Parloop.arglist", "Parloop.replace_lgmaps", "Parloop.restore_lgmaps"],
    },
    Feature.MESH_COUNTS: {"firedrake.mesh": ["MeshTopology.cell_set", "MeshTopology.exterior_facets"]},
    Feature.COLUMNS: {"firedrake.mesh": ["ExtrudedMeshTopology._base_mesh"]},
    Feature.PROLONGATIONS: {"firedrake.mesh": ["MeshTopology._shared_data_cache", "MeshTopology.cell_set"]},
    Feature.OTHER_MESHES: {
        "firedrake.mg.ufl_utils": ["coarsen"],
        "firedrake.functionspaceimpl": ["WithGeometryBase"],
        "firedrake.bcs": ["DirichletBC._function_arg", "DirichletBC._function_arg_update", "DirichletBC.node_set"],
        "firedrake.nullspace": ["VectorSpaceBasis._vecs", "VectorSpaceBasis._constant"],
        "pyop2.types": ["DatView._parent"],
    },
    Feature.REFINEMENT: {
        "firedrake.mg.utils": ["set_level"],
        "firedrake.mg.mesh": ["HierarchyBase._shared_data_cache"],
    },
    Feature.FORWARDED_OPTIONS: {"petsctools": ["OptionsManager._used_options", "OptionsManager.to_delete"]},
}


def check(needed: dict[str, list[str]] = _NEEDED) -> None:
    try:
        import_module("firedrake")
    except ModuleNotFoundError as error:
        raise ImportError(
            "firedrake_kacanov needs Firedrake. Activate its environment, install it "
            "(https://www.firedrakeproject.org/install.html), or run through ci/with-env in a checkout."
        ) from error
    if missing := _missing(needed):
        raise ImportError(_complaint(missing, "firedrake_kacanov"))


@cache
def is_available(feature: Feature) -> bool:
    return not _missing(_NEEDED_FOR[feature])


def require(feature: Feature) -> None:
    """For a feature that the user has asked for."""
    if not is_available(feature):
        raise NotImplementedError(_complaint(_missing(_NEEDED_FOR[feature]), feature.value))


def _missing(needed: dict[str, list[str]]) -> list[str]:
    return [f"{module}.{name}" for module, names in needed.items() for name in names if not _has(module, name)]


def _complaint(missing: list[str], user: str) -> str:
    return (f"Firedrake {metadata.version('firedrake')} lacks {', '.join(missing)}, which {user} needs. "
            f"Install Firedrake {' or '.join(TESTED_FIREDRAKE)}, the versions that firedrake_kacanov is tested with.")


def _has(module: str, name: str) -> bool:
    *path, last = name.split(".")
    try:
        is_c = module == "libpetsc"
        owner = ctypes.PyDLL(import_module("petsc4py.PETSc").__file__) if is_c else import_module(module)
        for part in path:
            owner = getattr(owner, part)
    except (ImportError, AttributeError):
        return False
    return hasattr(owner, last) or (bool(path) and last in _names_used_by(owner))


def _names_used_by(owner: Any) -> Iterator[str]:
    """A function's parameters, or a class's attributes. An instance's exist at import only as names in its code."""
    if not isinstance(owner, type):
        yield from inspect.signature(owner).parameters if callable(owner) else ()
        return
    for function in [item for base in owner.__mro__ for item in vars(base).values()]:
        function = function.fset or function.fget if isinstance(function, property) else function
        while function is not None:
            yield from getattr(getattr(function, "__code__", None), "co_names", ())
            function = getattr(function, "__wrapped__", None)
