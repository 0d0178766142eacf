"""The lines of ``snes_view``."""

from collections.abc import Iterator

from firedrake_kacanov.adapter.operator.form import Operator
from firedrake_kacanov.history import Record
from firedrake_kacanov.options import Options


def describe(options: Options, record: Record | None, operator: Operator | None) -> Iterator[str]:
    """The options in force and, after a solve, what ran, what was chosen for the user, and what was frozen."""
    yield f"damping: {options.damping}"
    yield f"acceleration: {', '.join(sorted(options.accelerations)) or 'none'}"
    if options.damping == "auto":
        chosen = "steady_state" if options.steady_state else "chosen from the form"
        yield f"strategies: {', '.join(options.strategies or [chosen])}"
        yield from (f"  ran {turn}" for turn in (record.tried if record else []))
    if options.damping in ("constant", "prediction_correction"):
        yield f"delta={options.delta:g}"
    if not options.has_fixed_step:
        yield "delta_min={:g}, delta_max={:g}".format(*options.delta_range)
    if options.alpha or options.damping in ("taylor", "prediction_correction"):
        test = f"alpha={options.alpha}, lipschitz={options.lipschitz}, norm {options.norm}"
        yield f"sigma={options.sigma:g}, theta={options.theta:g}"
        yield f"decay test: {test if options.alpha else 'free of units'}"
    yield from record.choices if record else []
    yield f"operator: {options.operator}"
    yield from (f"  {line}" for line in (operator.describe() if operator else []))
