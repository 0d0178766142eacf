"""Write a mixed form so that each of its blocks holds only its own terms."""

import ufl
from ufl import classes as c
from ufl.algorithms.map_integrands import map_integrand_dags
from ufl.algorithms.replace import Replacer

_KEY = "kacanov_separable"


def with_separable_blocks(form: ufl.Form) -> ufl.Form:
    """Firedrake's splitting sees that grad(v[i]) is zero in another field's block, but not that grad(v)[i] is.

    A block that two operators share is then the same form in both, and is compiled once.
    """
    if _KEY not in form._cache:
        rows = {c.Grad(argument): ufl.as_tensor([c.Grad(part) for part in argument]) for argument in form.arguments()}
        form._cache[_KEY] = map_integrand_dags(Replacer(rows), form)
    return form._cache[_KEY]
