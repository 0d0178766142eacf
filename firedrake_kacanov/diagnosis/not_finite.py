"""Where a NaN or an Inf starts: in a datum, in a boundary value, or in an operation on finite values."""

from collections.abc import Iterator

import numpy as np

from firedrake_kacanov.diagnosis.finding import Finding, sentence
from firedrake_kacanov.diagnosis.model import Model
from firedrake_kacanov.forms.names import datum_name, extent
from firedrake_kacanov.linearization.suspects import guarded, hazards

_KIND = "not finite"


def in_data(model: Model, guess: np.ndarray) -> Iterator[Finding]:
    for datum in model.data:
        if not model.vectors.any(~np.isfinite(values := model.values_of(datum))):
            continue
        if (space := model.space_of(datum)) is None:
            yield Finding(_KIND, sentence(f"{datum_name(datum)} is {_what(model, values)}"), "Give it a finite value.")
        else:
            is_bad = ~np.isfinite(values)
            yield Finding(_KIND, sentence(f"{datum_name(datum)} is {_what(model, values)}{extent(space, is_bad)}"),
                          "Correct the expression or the file that it was filled from.",
                          model.function(is_bad, _KIND, space))
    for boundary, values in model.boundary_values():
        yield from _in_fields(model, values, f"The boundary value of {{}} on {boundary}",
                              "Correct the value of that DirichletBC.")
    yield from _in_fields(model, np.where(model.fields.free, guess, 0), "The initial guess for {}",
                          "Assign a finite guess. A solve that has failed may have left this one.")


def in_operations(model: Model, x: np.ndarray, state: str) -> Iterator[Finding]:
    """The first operation that is not finite at ``x``, which is described as ``state``."""
    if not (linearization := model.linearization):
        return
    # A law such as |grad u|^-1/2 is singular at rest, and is to blame only if F is finite right next to that.
    beside = x + np.abs(model.vectors.noise()) * model.fields.free * np.maximum(1e-13 * np.abs(x), 1e-60)
    if not model.vectors.any(~np.isfinite(model.residual(beside))):
        model.set_state(x)
    for suspect in hazards(linearization):
        samples = model.samples(suspect.measure)
        values = samples.integrator(guarded(suspect, linearization.expression(suspect.node), linearization))()
        if model.vectors.any(is_bad := ~np.isfinite(values)):
            low, high = samples.range_of(linearization.expression(suspect.operand))
            operand = model.text_of(suspect.operand)
            when, how = (f" {state}", "start where it is") if suspect.node.slots else ("", "correct the data")
            yield Finding(_KIND, f"F's {model.text_of(suspect.node)} is {_what(model, values)}{when} in cells"
                                 f"{extent(samples.space, is_bad)}, as {operand} {_spanning(low, high)}.",
                          f"Keep {operand} {suspect.requirement}: {how}, or clip it with max_value or min_value.",
                          model.function(is_bad, _KIND, samples.space))
            return


def _in_fields(model: Model, values: np.ndarray, subject: str, remedy: str) -> Iterator[Finding]:
    for number, part in enumerate(model.fields.slices):
        if model.vectors.any((is_bad := ~np.isfinite(values))[part]):
            yield Finding(_KIND, f"{subject.format(model.field_name(number))} is {_what(model, values[part])}"
                                 f"{model.extent(number, is_bad)}.", remedy, model.function(is_bad, _KIND))


def _what(model: Model, values: np.ndarray) -> str:
    return "NaN" if model.vectors.any(np.isnan(values)) else "infinite"


def _spanning(low: float, high: float) -> str:
    ends = dict.fromkeys(f"{end * (abs(end) > 1e-50) + 0.0:.4g}" for end in (low, high))
    return "ranges from {} to {}".format(*ends) if len(ends) > 1 else "is {}".format(*ends)
