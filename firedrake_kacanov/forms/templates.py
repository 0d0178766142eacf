"""Analyse a residual once, however often a script writes it anew with other Functions and Constants.

The analysis is made with placeholders, so it holds none of the user's data. As with Firedrake's kernels, the form's
signature finds it again.
"""

from collections.abc import Callable, Hashable

import firedrake
import numpy as np
import ufl
from cachetools import LRUCache
from ufl.algorithms.analysis import extract_type

from firedrake_kacanov.linearization.derive import Linearization
from firedrake_kacanov.linearization.marker import is_mark
from firedrake_kacanov.linearization.opaque import label_of

_TEMPLATES_FOR_A_MESH = 8


def from_template(form: ufl.Form, u: firedrake.Function, settings: Hashable,
                  analyse: Callable[[ufl.Form, ufl.Coefficient], Linearization]) -> Linearization:
    """What ``analyse(form, u)`` would give. ``settings`` is whatever else that depends on."""
    nodes = extract_type(form, (firedrake.Constant, ufl.classes.Variable, ufl.classes.BaseFormOperator,
                                ufl.classes.CoordinateDerivative))
    if any(isinstance(node, ufl.classes.BaseFormOperator | ufl.classes.CoordinateDerivative) for node in nodes):
        # The signature omits an external operator's own data, and UFL cannot replace within a shape derivative.
        return analyse(form, u)
    constants = sorted((node for node in nodes if isinstance(node, firedrake.Constant)), key=firedrake.Constant.count)
    labels = sorted({(node.label().count(), (is_mark(node), (label := label_of(node)) and label.is_positive))
                     for node in nodes if isinstance(node, ufl.classes.Variable)})
    functions, arguments = form.coefficients(), form.arguments()
    key = (form.signature(), settings, functions.index(u), ufl.domain.extract_domains(form),
           tuple(item.ufl_function_space() for item in (*functions, *arguments)),
           tuple(constant.ufl_shape for constant in constants), tuple(kind for _, kind in labels),
           tuple(integral.subdomain_data() for integral in form.integrals()))
    templates = vars(form.ufl_domains()[0]).setdefault("kacanov_templates", LRUCache(_TEMPLATES_FOR_A_MESH))
    data = (*functions, *constants)
    if key not in templates:
        placeholders = [*(ufl.Coefficient(function.ufl_function_space()) for function in functions),
                        *(firedrake.Constant(np.full(constant.ufl_shape, np.nan)) for constant in constants)]
        names = dict(zip(data, placeholders, strict=True))
        templates[key] = analyse(ufl.replace(form, names), names[u]), placeholders
    template, placeholders = templates[key]
    return template.renamed(dict(zip(placeholders, data, strict=True)))
