"""Equations that hold no unknown, and unknowns that are in no equation."""

from collections.abc import Iterator

import numpy as np

from firedrake_kacanov.diagnosis.finding import Finding, listed
from firedrake_kacanov.diagnosis.survey import Survey
from firedrake_kacanov.forms.names import datum_name

# The data that are tried as the cause, each at the cost of two residuals.
_MOST_DATA = 8


def empty_rows(survey: Survey, is_singular: bool) -> Iterator[Finding]:
    """A row that a bound may hold needs no unknown. Some rows are a fault only if the solve ``is_singular``."""
    for number in range(len(survey.model.fields.slices)):
        is_empty = _unresponsive(survey, number, None)
        is_loaded = survey.model.vectors.any(is_empty & (survey.f != 0))
        if is_loaded or (is_singular and survey.model.vectors.any(is_empty)):
            yield _dead_region(survey, number, is_empty) or _no_terms(survey, number, is_empty, is_loaded)
        elif number in survey.model.fields.primal_numbers:
            # A row that holds only other fields is a constraint, which is no fault if they can meet it.
            if survey.model.vectors.any(rows := _unresponsive(survey, number, (number,))):
                rows = rows if is_singular else rows & ~survey.responses(True).crossed
                yield from filter(None, [_dead_region(survey, number, rows)])


def unused_unknowns(survey: Survey) -> Iterator[Finding]:
    """A single field that is in no equation leaves empty rows, which say more."""
    model, count = survey.model, len(survey.model.fields.slices)
    for number in range(count if count > 1 else 0):
        field = model.fields.mask(number)
        if model.vectors.any(field) and not survey.responds_to(field * survey.sizes * np.abs(model.vectors.noise())):
            yield Finding("unused unknown", f"The unknown {model.field_name(number)} appears in no equation.",
                          "Write F with the parts of split(u), and not with u.subfunctions or a copy; or take the "
                          "field out of the space.", model.function(field, "unused unknown"))


def _unresponsive(survey: Survey, number: int, changing: tuple[int, ...] | None) -> np.ndarray:
    rows = survey.model.fields.mask(number) & ~survey.bounded.any & ~survey.responses(False, changing).changed
    return rows & ~survey.responses(True, changing).changed if survey.model.vectors.any(rows) else rows


def _dead_region(survey: Survey, number: int, rows: np.ndarray) -> Finding | None:
    """A finding if some of these rows respond to u once the zeros of a datum are replaced by one."""
    model = survey.model
    if not (model.linearization and model.vectors.any(rows)):
        return None
    data = [datum for datum in model.data if model.vectors.any(model.values_of(datum) == 0)][:_MOST_DATA]
    zeros = [datum_name(datum) for datum in data if model.vectors.any(
        rows & survey.rows_that_respond(model.residual_with_zeros_filled(datum), model.fields.mask(number)))]
    remedy = "Give it a positive floor, or leave that region out of the mesh."
    return _vanishing(survey, number, rows, f"{listed(zeros)} is zero there", remedy) if zeros else None


def _no_terms(survey: Survey, number: int, rows: np.ndarray, is_loaded: bool) -> Finding:
    model = survey.model
    with_other_values = model.residual(survey.centre + model.vectors.noise() * ~model.fields.free)
    if model.vectors.any(rows & (with_other_values != survey.f)):
        return _vanishing(survey, number, rows, "Dirichlet conditions fix every unknown in those rows",
                          "Use an inf-sup stable pair of elements, and cells with at least one interior vertex.")
    if model.vectors.any(model.fields.mask(number) & survey.responses(True).changed):
        return _vanishing(survey, number, rows, "no term of F there holds an unknown",
                          "Add the terms for that region, or leave it out of the mesh.")
    cause = "the terms with its test function hold no unknown" if is_loaded else "its test function has no term"
    return Finding("no equation", f"F has no equation for {model.field_name(number)}: {cause}.",
                   "Add its equation to F, or take the field out of the space.", model.function(rows, "empty rows"))


def _vanishing(survey: Survey, number: int, rows: np.ndarray, cause: str, remedy: str) -> Finding:
    model = survey.model
    message = f"The operator of {model.field_name(number)} vanishes{model.extent(number, rows)}, as {cause}."
    return Finding("dead region", message, remedy, model.function(rows, "empty rows"))
