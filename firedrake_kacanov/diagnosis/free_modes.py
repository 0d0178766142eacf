"""Constants and rigid motions z that the equations do not determine.

If <F(u), z> is the same for every u, it is the net load, and there is no solution unless that is zero (Fredholm's
alternative). If it depends on other fields alone, there is none if it keeps its sign. Without that symmetry, as under
advection, F(u + z) = F(u) shows the mode but not the balance.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from firedrake_kacanov.diagnosis.finding import Finding, listed
from firedrake_kacanov.diagnosis.survey import Responses, Survey
from firedrake_kacanov.linearization.suspects import holding_terms


@dataclass(frozen=True)
class ModeLimits:
    """What rounding can explain, as fractions of a sum's absolute terms."""

    #: A change of <F, z>, or of F.
    unchanged: float = 1e-10
    #: A net load.
    balanced: float = 1e-8
    #: The boundary values may cancel in every row, so the terms are also summed with noise of this fraction of them.
    disturbance: float = 1e-4
    #: An iterate has run away if the guess, and its own part outside the mode, are no more than this fraction of it.
    outside: float = 1e-8
    #: The number of states at which the terms are compared one by one.
    states: int = 4


MODES = ModeLimits()


class FreeMode(NamedTuple):
    """A combination of the survey's motions."""

    weights: np.ndarray
    #: What is known of the load on it, as a sentence.
    balance: str
    #: Whether the mode leaves no solution.
    is_fatal: bool
    #: <F, z>, if that is one number.
    net_load: float = 0.0


def free_modes(survey: Survey, iterate: np.ndarray) -> list[FreeMode]:
    modes = []
    for weights in _conserved(survey, None):
        if not _is_held(survey, weights, net := _net_load(survey, weights)):
            modes.append(FreeMode(weights, "The load is in balance.", net != 0, net))

    def is_new(weights: np.ndarray) -> bool:
        return not any(mode.weights @ weights for mode in modes)

    numbers = range(len(survey.model.fields.slices))
    for number in numbers if len(numbers) > 1 else ():
        for weights in filter(is_new, _conserved(survey, (number,))):
            sign = _sign_of_load(survey, weights, tuple(other for other in numbers if other != number))
            if sign and not _is_held(survey, weights, sign):
                modes.append(FreeMode(weights, "The load is out of balance, whatever the other fields are.", True))
    for weights in filter(is_new, np.eye(len(survey.motions))):
        if not _is_held(survey, weights, 0.0) and _leaves_f_alone(survey, z := weights @ survey.motions):
            has_run = _has_run_along(survey, z, iterate)
            balance = "The iterates have run away along it, so the load is out of balance." if has_run else ""
            modes.append(FreeMode(weights, balance, has_run))
    return [mode for mode in modes if _is_free_in_each_term(survey, mode.weights)]


def describe(survey: Survey, modes: list[FreeMode], with_harmless: bool) -> Iterator[Finding]:
    """One finding for each set of fields and piece of the mesh. A harmless mode leaves many solutions, and not none."""
    model, groups = survey.model, dict[tuple[tuple[int, ...], str | None], list[FreeMode]]()
    for mode in modes:
        motions = [model.motions[index] for index in np.flatnonzero(mode.weights)]
        fields, places = tuple(sorted({motion.field for motion in motions})), {motion.place for motion in motions}
        groups.setdefault((fields, places.pop() if len(places) == 1 else None), []).append(mode)
    for (fields, place), group in groups.items():
        names = [model.motions[np.flatnonzero(mode.weights)[0]].name for mode in group]
        subject = listed([model.field_name(number) for number in fields]) + " together" * (len(fields) > 1)
        loads = [f"{abs(mode.net_load):.3g}" + f" for {name}" * (len(group) > 1)
                 for mode, name in zip(group, names, strict=True) if mode.net_load]
        worst = max(group, key=lambda mode: mode.is_fatal)
        if not (worst.is_fatal or with_harmless):
            continue
        balance = f"The load is out of balance, by {listed(loads)}, so the equations cannot hold." if loads else (
            worst.balance)
        motion = listed(names) if names[0].startswith("a constant") else f"a rigid motion: {listed(names)}"
        if not worst.is_fatal:
            remedy = "Pass that mode as the solver's nullspace, or add a boundary condition."
        elif set(fields).isdisjoint(model.fields.primal_numbers):
            remedy = "Make what flows in through the boundary conditions equal what flows out, or leave an outlet free."
        else:
            remedy = "Add a boundary condition that holds it, or balance the load and pass a nullspace."
        text = f"The equations determine {subject} only up to {motion}. {balance}".strip()
        if place is not None:
            text = f"A piece of the mesh{place} shares no vertex with the rest. There t{text[1:]}"
            remedy += " If the pieces should touch, merge their vertices."
        yield Finding("free mode", text, remedy, model.function(worst.weights @ survey.motions, "free mode"))


def _is_free_in_each_term(survey: Survey, weights: np.ndarray) -> bool:
    """Whether each term that could hold the mode does no work on it, or is cancelled by multiples of itself.

    In F as a whole, a weak term such as a time derivative can be lost in the rounding of a strong one.
    """
    model, z = survey.model, weights @ survey.motions
    fields = {model.motions[index].field for index in np.flatnonzero(weights)}
    if not model.linearization or (terms := holding_terms(model.linearization, fields)) is None:
        return False
    parts, samples = [model.part_of_residual([term]) for term in terms], []
    for seed in range(MODES.states if terms else 0):
        model.set_state(survey.centre + survey.sizes * np.abs(model.vectors.noise(seed)) * 0.5**seed)
        residuals = np.array([part() for part in parts])
        samples.append(model.vectors.sum([*residuals @ z, *abs(residuals) @ abs(z)]))
    works, sizes = np.reshape(samples, (len(samples), 2, len(terms))).transpose(1, 2, 0)
    works = works[(np.abs(works) > MODES.unchanged * sizes).any(axis=1)]
    shapes = works / np.linalg.norm(works, axis=1, keepdims=True)
    are_alike = np.abs(shapes @ shapes.T) > 1 - MODES.unchanged
    return bool(np.isfinite(sizes).all() and (abs(are_alike @ works) <= MODES.unchanged * are_alike @ abs(works)).all())


def _is_held(survey: Survey, weights: np.ndarray, net_load: float) -> bool:
    """Whether a bound could take up the load."""
    z, bounded = weights @ survey.motions, survey.bounded
    push = net_load * z
    return survey.model.vectors.any((z != 0) & ((bounded.lower & (push >= 0)) | (bounded.upper & (push <= 0))))


def _conserved(survey: Survey, numbers: tuple[int, ...] | None) -> list[np.ndarray]:
    """The weights of each mode in these fields, or in all, for which no change of them changes <F, z>."""
    def under(is_far: bool) -> list[np.ndarray]:
        return _unchanged(survey, survey.responses(is_far, numbers), np.array(are_own, dtype=bool))

    are_own = [numbers is None or motion.field in numbers for motion in survey.model.motions]
    return under(False) and under(True)


def _unchanged(survey: Survey, responses: Responses, are_own: np.ndarray) -> list[np.ndarray]:
    works, (first, first_terms), found = np.array(responses.works), survey.work(survey.f), []
    # A motion that lies in empty rows is conserved for another reason.
    is_live = np.array([survey.model.vectors.any(responses.changed & (z != 0)) for z in survey.motions], dtype=bool)
    usable = np.flatnonzero(are_own & is_live & (first_terms > 0))
    if len(works) <= len(usable) or not len(usable):
        return []
    changes, terms = (array[:, usable] / first_terms[usable]
                      for array in (works[:, 0] - first, works[:, 1] + first_terms))
    _, values, rows = np.linalg.svd(changes / terms.sum(axis=1, keepdims=True))
    for row in _echelon(rows[values < MODES.unchanged]):
        if (np.abs(changes @ row) <= MODES.unchanged * (terms @ np.abs(row))).all():
            weights = np.zeros(len(first))
            weights[usable] = row / first_terms[usable]
            found.append(weights / weights[np.flatnonzero(weights)[0]])
    return found


def _echelon(rows: np.ndarray) -> np.ndarray:
    """The reduced row echelon form, in which each row has the fewest motions."""
    done = 0
    for column in range(rows.shape[1]):
        if done < len(rows) and np.abs(rows[done:, column]).max() > 1e-6:
            best = done + int(np.abs(rows[done:, column]).argmax())
            rows[[done, best]] = rows[[best, done]]
            pivot = rows[done] / rows[done, column]
            rows = rows - np.outer(rows[:, column], pivot)
            rows[done], done = pivot, done + 1
    return np.where(np.abs(rows) > 1e-6, rows, 0.0)


def _net_load(survey: Survey, weights: np.ndarray) -> float:
    """Measured with the free entries at zero, where the other terms' rounding is least."""
    model = survey.model
    rest = survey.guess * ~model.fields.free
    change = MODES.disturbance * model.boundary_sizes() * model.vectors.noise()
    at_rest, disturbed = (survey.work(model.residual(x)) for x in (rest, rest + change))
    work, terms = at_rest if np.isfinite(at_rest).all() else survey.work(survey.f)
    terms = np.fmax(terms, disturbed[1])
    return net if abs(net := float(work @ weights)) > MODES.balanced * (terms @ np.abs(weights)) else 0.0


def _sign_of_load(survey: Survey, weights: np.ndarray, others: tuple[int, ...]) -> float:
    """The sign of <F, z> if it is the same for all values of the other fields, and otherwise zero."""
    at_rest = survey.work(survey.model.residual(survey.guess))
    signs = {np.sign(work @ weights) for work, terms in [at_rest, *survey.responses(True, others).works]
             if abs(work @ weights) > MODES.balanced * (terms @ np.abs(weights))}
    return float(signs.pop()) if len(signs) == 1 else 0.0


def _leaves_f_alone(survey: Survey, z: np.ndarray) -> bool:
    """Whether F(u + z) = F(u) in every equation, and not because F lacks the field."""
    model, step = survey.model, survey.sizes * z
    rounding = MODES.unchanged * model.vectors.largest(survey.f, model.fields.slices)

    def is_same(change: np.ndarray) -> bool:
        difference = model.residual(survey.centre + change) - survey.f
        return bool((model.vectors.largest(difference, model.fields.slices) <= rounding).all())

    return is_same(step) and is_same(-10 * step) and not is_same(step * model.vectors.noise())


def _has_run_along(survey: Survey, z: np.ndarray, x: np.ndarray) -> bool:
    vectors, way = survey.model.vectors, (x - survey.guess) * (z != 0)
    drift = vectors.dot(way, z) / vectors.dot(z, z)
    return MODES.outside * abs(drift) > max(vectors.largest(rest)[0] for rest in (way - drift * z, survey.sizes * z))
