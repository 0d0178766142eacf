"""A script's multigrid options, for a solve on a lower level of the hierarchy."""

from typing import Any

_LEVEL_COUNTS = ("pc_mg_levels", "snes_fas_levels")


def options_on_level(options: dict[str, Any], level: int) -> dict[str, Any]:
    """No more levels than there are. PETSc gives a single level the smoother, so that gets the coarse solver."""
    options = dict(options)
    for prefix in [name.removesuffix("pc_type") for name, value in options.items()
                   if name.endswith("pc_type") and value == "mg"]:
        if level == 0:
            options = _with_one_level(options, prefix)
    # Under p-multigrid the same option counts degrees.
    return {name: min(int(value), level + 1) if name.endswith(_LEVEL_COUNTS) and "pmg_pc" not in name else value
            for name, value in options.items()}


def _with_one_level(options: dict[str, Any], prefix: str) -> dict[str, Any]:
    smoother, solver = f"{prefix}mg_levels_", f"{prefix}mg_coarse_"
    given = {name.removeprefix(solver): value for name, value in options.items() if name.startswith(solver)}
    options = {name: value for name, value in options.items() if not name.startswith((smoother, solver))}
    if (mat_type := given.pop("mat_type", None)) and not prefix:
        options["mat_type"] = mat_type
    usual = {} if "pc_type" in given else {"pc_type": "lu"}
    return options | {smoother + name: value for name, value in ({"ksp_type": "preonly"} | usual | given).items()}
