"""Say at import if this Firedrake lacks something that the adapter relies on."""

from importlib import import_module, metadata

TESTED_FIREDRAKE = "2026.10.0"
_NEEDED = {
    "firedrake.solving_utils": ["_SNESContext.reconstruct", "_SNESContext.set_objective", "set_defaults"],
    "firedrake.dmhooks": ["add_hooks", "push_appctx", "pop_appctx", "get_parent"],
    "firedrake.assemble": ["get_assembler"],
    "firedrake.formmanipulation": ["split_form"],
    "tsfc.ufl_utils": ["extract_firedrake_constants"],
    "ufl.classes": ["Integral.extra_domain_integral_type_map"],
    "petsctools": ["add_citation", "flatten_parameters"],
    "petsc4py.PETSc": ["SNES.converged", "SNES.getLineSearch", "SNES.setDivergenceTolerance", "UNLIMITED"],
}


def check(needed: dict[str, list[str]] = _NEEDED) -> None:
    try:
        import_module("firedrake")
    except ModuleNotFoundError as error:
        raise ImportError(
            "firedrake_kacanov needs Firedrake. Activate its environment, install it "
            "(https://www.firedrakeproject.org/install.html), or run through ci/with-env in a checkout."
        ) from error
    missing = [f"{module}.{name}" for module, names in needed.items() for name in names if not _has(module, name)]
    if missing:
        raise ImportError(
            f"Firedrake {metadata.version('firedrake')} lacks {', '.join(missing)}, which firedrake_kacanov needs. "
            f"Install Firedrake {TESTED_FIREDRAKE}, the version it is tested with."
        )


def _has(module: str, name: str) -> bool:
    try:
        found = import_module(module)
        for part in name.split("."):
            found = getattr(found, part)
    except (ImportError, AttributeError):
        return False
    return True
