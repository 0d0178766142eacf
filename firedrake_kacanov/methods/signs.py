"""The sign with which the user has written each field's equation."""

import numpy as np

from firedrake_kacanov.core.iterates import Point
from firedrake_kacanov.methods.problem import Problem

# A field with no diffusion takes its sign from F's response to the first of these relative changes that is finite.
_REACHES = (1e3, 1.0, 1e-3)


def equation_sign(problem: Problem, point: Point, field: np.ndarray, condensed: np.ndarray | float = 0.0) -> float:
    """The sign of a field's diffusion or, with none, of its response to a large change. Bounds fix it at one.

    ``condensed`` is the diagonal of any diffusion that acts through other fields.
    """
    vectors, box = problem.vectors, problem.residual.box
    if box and vectors.any(box.applies & field):
        return 1.0
    problem.user.set_state(point.x)
    noise = vectors.noise() * field
    if np.isfinite(work := vectors.dot(noise, problem.diffuse(noise) + condensed * noise)) and work:
        return float(np.sign(work))
    size = vectors.largest(point.x * field)[0] or 1.0
    works = (vectors.dot(noise, problem.residual.change(point, noise, reach * size)) for reach in _REACHES)
    return next((float(np.sign(work)) for work in works if np.isfinite(work) and work), 1.0)
