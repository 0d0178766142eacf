"""One form for every operator that an adaptive solve may need."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import ufl
from ufl import classes as c
from ufl.algorithms import expand_derivatives, extract_arguments
from ufl.algorithms.map_integrands import map_integrands
from ufl.corealg.traversal import unique_post_traversal


@dataclass(frozen=True)
class Weights:
    """The scalars of the blended operator

        (A + lambda (F' - A))(state u + (1 - state) r) + floor A(r) + mass M + coercive (1 - lambda) S,

    in which r is a uniform reference state. The defaults give A(u). At each point lambda is
    ``blend`` where F' is softer than A and ``stiff_blend`` where it is stiffer, for an equation
    whose operator has the given ``sign``. With ``local`` at one, a field scales lambda; with
    ``dual`` at one too, the primal-dual tangent takes its place where F' is softer.
    M is there only for pseudo-transient steps, and S takes the sources out of A.
    Each weight is a float or, inside the form, a Constant.
    """

    blend: Any = 0.0
    stiff_blend: Any = 0.0
    sign: Any = 1.0
    state: Any = 1.0
    floor: Any = 0.0
    local: Any = 0.0
    dual: Any = 0.0
    mass: Any = 0.0
    coercive: Any = 0.0
    #: Not in the form: whether a cheaper quadrature rule may assemble it.
    rough: Any = 0.0
    #: Not in the form: the weight of the difference quotients of F that complete it.
    quotient: Any = 0.0


def weigh_remainder(integrand: c.Expr, u: c.Coefficient, weights: Weights, field: c.Expr | None = None,
                    scales_soft: bool = True) -> c.Expr:
    """lambda times an integrand of F' - A, which for mu(t) stiffens where mu'(t) > 0."""
    along_u = ufl.replace(integrand, dict.fromkeys(extract_arguments(integrand), u))
    stiff, soft = weights.stiff_blend, weights.blend
    if field is not None:
        scale = ufl.conditional(weights.local > 0, field, 1)
        # Anything softer than F' could be indefinite.
        stiff, soft = stiff * scale, soft * ufl.min_value(scale, 1) if scales_soft else soft
    weight = ufl.conditional(weights.sign * along_u > 0, stiff, soft)
    return ufl.conditional(weights.stiff_blend > 0, weight * integrand, 0)


def derivatives_used(form: ufl.Form, u: c.Coefficient) -> list[c.Expr]:
    """u, grad(u) and so on, up to the highest that ``form`` holds."""
    nodes = {node for integral in form.integrals() for node in unique_post_traversal(integral.integrand())}
    derivatives = [u]
    while (gradient := c.Grad(derivatives[-1])) in nodes:
        derivatives.append(gradient)
    return derivatives


def with_floor(operator: ufl.Form, blended: ufl.Form, weights: Weights, reference: Mapping[c.Expr, c.Expr],
            is_multiplier: Sequence[bool]) -> ufl.Form:
    """The operator of :class:`Weights`, given the reference state of u and of its derivatives."""
    moved = ufl.replace(blended, {d: weights.state * d + (1 - weights.state) * r for d, r in reference.items()})
    floor = ufl.replace(operator, reference)
    if any(is_multiplier):
        # Constraints must stay exact, so the floor leaves their rows and columns out.
        masked = {
            argument: ufl.as_vector([0 if drop else argument[i] for i, drop in enumerate(is_multiplier)])
            for argument in floor.arguments()
        }
        floor = expand_derivatives(ufl.replace(floor, masked))
    return moved + switched(floor, weights.floor)


def switched(form: ufl.Form, weight: c.Expr) -> ufl.Form:
    """``weight`` times ``form``, and zero at zero weight even where the form is NaN."""
    return map_integrands(lambda integrand: ufl.conditional(weight > 0, weight * integrand, 0), form)
