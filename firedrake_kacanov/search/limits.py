"""The limits that the settings of the SNES's line search put on any step."""

from dataclasses import replace

from petsc4py import PETSc

from firedrake_kacanov.adapter import capi
from firedrake_kacanov.adapter.snes.calls import is_given
from firedrake_kacanov.options import Options
from firedrake_kacanov.search.checks import has_check


def restricted(options: Options, search: PETSc.SNESLineSearch) -> Options:
    """``options`` within those limits, unless they have limits of their own."""
    def chosen(option: str, value: float, default: float) -> float | None:
        return value if value != default or is_given(search, f"snes_linesearch_{option}") else None

    (least, most, *_), (damping,) = search.getTolerances(), capi.get("SNESLineSearchGetDamping", search, capi.Real)
    # PETSc's searches start from the damping, and most only backtrack.
    ceilings = [chosen("maxlambda", most, 1.0), chosen("damping", damping, 1.0)]
    if has_check(search, "Pre"):
        # A precheck limits the step, so none may go beyond or beside the direction that it has passed.
        options = replace(options, acceleration="newton" if "newton" in options.accelerations else "none")
        ceilings.append(1.0)
    longest = options.delta_max or min(filter(None, ceilings), default=None)
    shortest = options.delta_min or chosen("minlambda", least, 1e-12)
    return replace(options, delta_min=shortest and min(shortest, longest or shortest), delta_max=longest)
