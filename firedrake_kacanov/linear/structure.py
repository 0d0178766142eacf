"""What a few products with random vectors reveal about the assembled operator."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from firedrake_kacanov.core import failure
from firedrake_kacanov.core.failure import Failure
from firedrake_kacanov.core.vectors import Vectors
from firedrake_kacanov.forms.fields import Fields
from firedrake_kacanov.forms.operator import Operator
from firedrake_kacanov.linear.operator import AssembledOperator

Product = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class ProbeLimits:
    """What rounding can explain, and when the last solve's structure is tested again."""

    #: The relative gap between <Ax, y> and <x, Ay> that rounding can explain.
    asymmetry: float = 1e-11
    #: Rounding can explain a normalised curvature down to minus this.
    negative_curvature: float = 1e-6
    #: The last solve's structure is trusted while |F_new| / |F_old| is below this at every step.
    trusted_contraction: float = 0.1


PROBE = ProbeLimits()


@dataclass(frozen=True, eq=False)
class Structure:
    """What is known of the equations so far."""

    #: Whether F is the derivative of an energy, once each field's equation is given its sign and factor.
    has_energy: bool
    #: The sign of the first field's operator.
    sign: float = 1.0
    #: Per entry, the sign that makes its field's operator positive; None if all are already.
    signs: np.ndarray | None = None
    #: For each field that is no multiplier, whether its operator was negative; None before the first operator.
    negative: tuple[bool, ...] | None = None
    #: Per entry, the positive factor on its field's equation that makes F' symmetric; None for a single field.
    factors: np.ndarray | None = None

    def oriented(self, vector: np.ndarray) -> np.ndarray:
        """``vector`` with each field's sign."""
        return vector if self.signs is None else self.signs * vector

    def energetic(self, vector: np.ndarray) -> np.ndarray:
        """``vector`` with each field's sign and factor. For a residual that is the energy's gradient."""
        return self.oriented(vector if self.factors is None else self.factors * vector)


class Probe:
    """Finds the operator's signs and symmetry. It works for any matrix type, and answers alike on all ranks."""

    def __init__(self, operator: AssembledOperator, form: Operator, diffuse: Product, vectors: Vectors, fields: Fields,
                 bounded: np.ndarray | None, earlier: Structure | None, is_affine: bool, is_needed: bool,
                 trusts: bool) -> None:
        """``diffuse`` applies the terms in two gradients, and ``earlier`` is what the last solve found.

        The data may have changed since then, so that is tested again: at once or, if it ``trusts``, after a poor step.
        """
        self._operator, self._multiply, self._diffuse = operator, operator.multiply, diffuse
        self._vectors, self._fields, self._bounded = vectors, fields, bounded
        self._is_affine, self._is_needed, self._has_floor = is_affine, is_needed, form.has_floor
        # Bounds do not allow the change of sign that a solve without them may have made.
        is_usable = earlier and (bounded is None or earlier.signs is None)
        suggests_energy = form.suggests_energy and not fields.are_coupled
        #: The structure so far. Its ``has_energy`` is a guess until an operator is unsymmetric or holds F'.
        self.structure = earlier if earlier and is_usable else Structure(suggests_energy)
        self.has_coupled_fields, self._covered = fields.are_coupled, fields.primal
        self._knows_signs = self._knows_energy = False
        #: Whether the structure is an earlier solve's.
        self.is_inherited = self.structure is earlier
        #: Whether every step so far has converged as Newton's do, so that nothing needs to be measured again.
        self.is_trusted, self._norm = trusts and self.is_inherited, math.inf

    def note(self, norm: float) -> None:
        """Record the residual norm at which a direction is sought."""
        self.is_trusted &= norm < PROBE.trusted_contraction * self._norm
        self._norm = norm

    def inspect(self, f: np.ndarray, active: np.ndarray | np.bool_ = np.False_) -> Failure | None:
        """Find what would break a preconditioner before it is set up, and learn signs and symmetry.

        Rows that even the last resort leaves empty have no equation. If ``f`` is zero there, a KSP may cope.
        A row in the ``active`` set of the bounds needs none.
        """
        if not self._is_needed:
            return None
        image, weights = self._multiply(self._noise), self._operator.weights
        is_last_resort = not self._has_floor or weights.floor > 0 or weights.state == 0
        holds_derivative = weights.stiff_blend > 0 or self._is_affine
        if is_last_resort:
            self._covered = self._covered & ((image != 0) | (f != 0) | active)
        empty_rows = self._covered & ~active & (image == 0)
        not_finite, empty = self._vectors.sum([not np.isfinite(image).all(), empty_rows.any()])
        if not_finite:
            return failure.OPERATOR_NOT_FINITE
        if empty:
            return failure.OPERATOR_SINGULAR
        if self.is_trusted:
            return None
        if not self._knows_signs:
            self.structure, self._knows_signs = self._with_signs(image), True
        if self._knows_energy:
            return None
        if self._fields.are_coupled:
            # Freezing a coupling spoils its symmetry, and a uniform state may have one by chance.
            if weights.blend == 1 or self._is_affine:
                factors = self._symmetrising_factors()
                self.structure = replace(self.structure, has_energy=factors is not None, factors=factors)
                self._knows_energy = factors is None
        elif (unsymmetric := not self._is_symmetric(self._noise, image, self.structure)) or holds_derivative:
            self.structure, self._knows_energy = replace(self.structure, has_energy=not unsymmetric), True
        return None

    def is_positive_on(self, basis: list[np.ndarray]) -> bool:
        """Whether a symmetric operator shows no negative curvature on the span of ``basis``."""
        basis = [vector * self._fields.primal for vector in basis]
        images = [self.structure.energetic(self._multiply(vector)) for vector in basis]
        gram = self._vectors.sum([a @ image for a in basis for image in images]).reshape(len(basis), -1)
        scale = np.sqrt(np.abs(np.diag(gram))) + np.finfo(float).tiny ** 0.25
        return not np.linalg.eigvalsh(np.nan_to_num(gram / np.outer(scale, scale)))[0] < -PROBE.negative_curvature

    @cached_property
    def _noise(self) -> np.ndarray:
        return self._vectors.noise() * self._fields.primal

    def _with_signs(self, image: np.ndarray) -> Structure:
        """An equation may be written with either sign, and a stabilised constraint has the opposite one."""
        masks = self._fields.primal_fields
        images = [image] if len(masks) == 1 else [self._multiply(self._noise * mask) for mask in masks]
        negative = tuple(self._vectors.dot(self._noise * mask, part) < 0
                         for mask, part in zip(masks, images, strict=True))
        if negative == self.structure.negative:
            return self.structure
        flips = [is_negative and self._flips(mask) for mask, is_negative in zip(masks, negative, strict=True)]
        if not any(flips):
            return replace(self.structure, sign=1.0, signs=None, negative=negative)
        flipped = np.any([mask for mask, flip in zip(masks, flips, strict=True) if flip], axis=0)
        signs = np.where(flipped, -1, 1).astype(np.int8)
        return replace(self.structure, sign=-1.0 if flips[0] else 1.0, signs=signs, negative=negative)

    def _flips(self, field: np.ndarray) -> bool:
        """Whether a field whose operator is negative has its equation written with the opposite sign."""
        # On a coarse mesh a negative reaction can outweigh the diffusion, whose sign is the one that counts.
        diffusion = self._vectors.dot(self._noise * field, self._diffuse(self._noise * field))
        if self._bounded is None or not self._vectors.any(self._bounded & field):
            return not diffusion > 0
        if diffusion < 0:
            raise ValueError("Under bounds the sign of F matters: F >= 0 at a lower bound, and F <= 0 at an upper one. "
                             "The diffusion term of a bounded field is negative here; change the sign of its equation.")
        return False

    def _symmetrising_factors(self) -> np.ndarray | None:
        """The factors on the equations that make F' symmetric; None if there are none, or some fields are uncoupled."""
        masks, count = self._fields.primal_fields, len(self._fields.primal_fields)
        images = [self.structure.oriented(self._multiply(self._noise * mask)) for mask in masks]
        blocks = self._vectors.sum([(self._noise * mask) @ image for mask in masks for image in images])
        blocks, factors = blocks.reshape(count, count), {0: 1.0}
        for _, i, j in np.ndindex(count, count, count):
            if i in factors and j not in factors and blocks[j, i] and (ratio := blocks[i, j] / blocks[j, i]) > 0:
                factors[j] = factors[i] * ratio
        if len(factors) < count or not blocks.diagonal().all():
            return None
        structure = replace(self.structure, factors=np.array([factors[i] for i in range(count)]) @ masks)
        # Each field gets the size at which its own block counts as much as any other.
        sizes = sum(abs(factors[i] * blocks[i, i]) ** -0.5 * mask for i, mask in enumerate(masks))
        is_symmetric = self._is_symmetric(sizes * self._noise, self._multiply(sizes * self._noise), structure)
        return structure.factors if is_symmetric else None

    def _is_symmetric(self, vector: np.ndarray, image: np.ndarray, structure: Structure) -> bool:
        # With fields of both signs, symmetry would make a saddle and not an energy.
        other = vector * self._vectors.noise(1)
        forward, backward = structure.energetic(other * image), structure.energetic(vector * self._multiply(other))
        difference, size = self._vectors.sum([(forward - backward).sum(), np.abs(forward).sum()])
        return bool(abs(difference) <= PROBE.asymmetry * size)
