"""Newton's direction where the operator lacks a part of F', as it does if a callback or NumPy evaluates a law.

The product with F' is a difference quotient of F, and the operator T is the preconditioner (Knoll and Keyes,
J. Comput. Phys. 193, 2004). With the weight lambda of the blend, the system is

    ((1 - lambda) T + lambda F') rho = F.

The method is GCR, written out here because its products run the user's callbacks, and a KSP would wrap their errors.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from firedrake_kacanov.core.failure import Failure
from firedrake_kacanov.core.iterates import Point
from firedrake_kacanov.core.line import clip
from firedrake_kacanov.core.residual import Residual
from firedrake_kacanov.linear.krylov import LinearResult
from firedrake_kacanov.linear.structure import Product


@dataclass(frozen=True)
class CompletionLimits:
    """When the operator is completed, and how accurately."""

    #: That is done once a step, which would otherwise be Newton's, has left over this fraction of the residual.
    slow_contraction: float = 0.2
    #: The least and the greatest tolerance. The quotient has about half of the digits.
    rtols: tuple[float, float] = (1e-4, 0.05)
    most_iterations: int = 40
    #: The step of the quotient, over the size of u or of the direction.
    step: float = 1e-7


COMPLETION = CompletionLimits()


def completed(residual: Residual, point: Point, rho: np.ndarray, weight: float, rtol: float, multiply: Product,
              solve: Callable[[np.ndarray, float], LinearResult | Failure]) -> np.ndarray:
    """``rho`` solves T rho = F, and is returned as it is if F is not finite near ``point``."""
    scaling, vectors = residual.scaling, residual.vectors
    norm = scaling.metric(point.x, point.x - rho)
    reach = COMPLETION.step * max(norm(point.x), norm(rho))
    target = clip(rtol, *COMPLETION.rtols) * point.norm
    directions, images = list[np.ndarray](), list[np.ndarray]()
    solution, left, direction = np.zeros_like(rho), point.f, rho
    while (length := norm(direction)) > 0:
        quotient = residual.change(point, direction, reach / length) * length / reach
        image = weight * quotient + (1 - weight) * multiply(direction) if weight < 1 else quotient
        for old_direction, old_image in zip(directions, images, strict=True):
            overlap = vectors.dot(scaling.weighted(old_image), image)
            direction, image = direction - overlap * old_direction, image - overlap * old_image
        if not 0 < (size := scaling.norm(image)) < np.inf:
            break
        directions.append(direction / size)
        images.append(image / size)
        part = vectors.dot(scaling.weighted(images[-1]), left)
        solution, left = solution + part * directions[-1], left - part * images[-1]
        if scaling.norm(left) <= target or len(images) == COMPLETION.most_iterations:
            break
        residual.revisit(point)
        if isinstance(result := solve(left, COMPLETION.rtols[1]), Failure):
            break
        direction = result.x
    return solution if images else rho
