"""One form for every operator that an adaptive solve may need."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import ufl
from ufl import classes as c
from ufl.algorithms import expand_derivatives
from ufl.algorithms.map_integrands import map_integrands
from ufl.corealg.traversal import unique_post_traversal


@dataclass(frozen=True)
class Weights:
    """The scalars of the blended operator

        (A + blend (F' - A))(state u + nudge r) + floor A(r),

    in which r is a uniform reference state. The defaults give A(u).
    """

    blend: float | c.Expr = 0.0
    state: float | c.Expr = 1.0
    nudge: float | c.Expr = 0.0
    floor: float | c.Expr = 0.0


def blend(operator: ufl.Form, remainder: ufl.Form, weight: c.Expr) -> ufl.Form:
    """A + weight (F' - A)."""
    return operator + _switched(remainder, weight)


def derivatives_used(form: ufl.Form, u: c.Coefficient) -> list[c.Expr]:
    """u, grad(u) and so on, up to the highest that ``form`` holds."""
    nodes = {node for integral in form.integrals() for node in unique_post_traversal(integral.integrand())}
    derivatives = [u]
    while (gradient := c.Grad(derivatives[-1])) in nodes:
        derivatives.append(gradient)
    return derivatives


def at_state(form: ufl.Form, state: Callable[[c.Expr], c.Expr], derivatives: Sequence[c.Expr]) -> ufl.Form:
    """Give u and each of its derivatives the value that ``state`` maps it to, independently."""
    return ufl.replace(form, {derivative: state(derivative) for derivative in derivatives})


def bounded(operator: ufl.Form, blended: ufl.Form, weights: Weights, reference: Mapping[c.Expr, c.Expr],
            is_multiplier: Sequence[bool]) -> ufl.Form:
    """The operator of :class:`Weights`, given the reference state of u and of its derivatives."""
    derivatives = list(reference)
    moved = at_state(blended, lambda d: weights.state * d + weights.nudge * reference[d], derivatives)
    floor = at_state(operator, reference.__getitem__, derivatives)
    if any(is_multiplier):
        # Constraints must stay exact, so the floor leaves their rows and columns out.
        masked = {
            argument: ufl.as_vector([0 if drop else argument[i] for i, drop in enumerate(is_multiplier)])
            for argument in floor.arguments()
        }
        floor = expand_derivatives(ufl.replace(floor, masked))
    return moved + _switched(floor, weights.floor)


def _switched(form: ufl.Form, weight: c.Expr) -> ufl.Form:
    # Multiplying by zero would not remove a NaN.
    return map_integrands(lambda integrand: ufl.conditional(weight > 0, weight * integrand, 0), form)
