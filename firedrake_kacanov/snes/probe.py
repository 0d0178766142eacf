"""What a few products with random vectors reveal about the assembled operator."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from firedrake_kacanov.adapter.fields import Fields
from firedrake_kacanov.snes import failure
from firedrake_kacanov.snes.failure import Failure
from firedrake_kacanov.snes.vectors import Vectors

Product = Callable[[np.ndarray], np.ndarray]
# The relative gap between <Ax, y> and <x, Ay> that rounding can explain.
_SYMMETRY_TOLERANCE = 1e-11
# A normalised curvature below minus this is more than rounding.
_NEGATIVE = 1e-6


@dataclass(frozen=True, eq=False)
class Structure:
    """What is known of the equations so far."""

    #: Whether F is the derivative of an energy, once each field's equation is given its sign.
    has_energy: bool
    #: The sign of the first field's operator.
    sign: float = 1.0
    #: Per entry, the sign that makes its field's operator positive; None if all are already.
    signs: np.ndarray | None = None

    def oriented(self, vector: np.ndarray) -> np.ndarray:
        return vector if self.signs is None else self.signs * vector


class Probe:
    """Works for any matrix type, and every answer is the same on all ranks."""

    def __init__(self, multiply: Product, diffuse: Product, vectors: Vectors, fields: Fields,
                 suggests_energy: bool, bounded: np.ndarray | None) -> None:
        """``multiply`` applies the operator, and ``diffuse`` its terms in two gradients."""
        self._diffuse, self._bounded = diffuse, bounded
        self._multiply, self._vectors, self._fields = multiply, vectors, fields
        #: Its ``has_energy`` is a guess until an operator is unsymmetric or holds F'.
        self.structure = Structure(suggests_energy)
        self._covered = fields.primal
        self._knows_signs = self._knows_energy = False

    @property
    def final_structure(self) -> Structure | None:
        return self.structure if self._knows_energy else None

    def resume(self, structure: Structure) -> None:
        """Take what the last solve found."""
        self.structure, self._knows_signs, self._knows_energy = structure, True, True

    def inspect(self, f: np.ndarray, held: np.ndarray | np.bool_, holds_derivative: bool,
                is_last_resort: bool) -> Failure | None:
        """Find what would break a preconditioner before it is set up, and learn signs and symmetry.

        Rows that even the last resort leaves empty have no equation. If ``f`` is zero there, a KSP may cope.
        A row that is ``held`` at a bound needs none.
        """
        image = self._multiply(self._noise)
        if is_last_resort:
            self._covered = self._covered & ((image != 0) | (f != 0) | held)
        empty_rows = self._covered & ~held & (image == 0)
        not_finite, empty = self._vectors.sum([not np.isfinite(image).all(), empty_rows.any()])
        if not_finite:
            return failure.OPERATOR_NOT_FINITE
        if empty:
            return failure.OPERATOR_SINGULAR
        if not self._knows_signs:
            self.structure, self._knows_signs = self._with_signs(image), True
        if not self._knows_energy and ((unsymmetric := not self._is_symmetric(image)) or holds_derivative):
            self.structure, self._knows_energy = replace(self.structure, has_energy=not unsymmetric), True
        return None

    def is_positive_on(self, basis: list[np.ndarray]) -> bool:
        """Whether a symmetric operator shows no negative curvature on the span of ``basis``."""
        basis = [vector * self._fields.primal for vector in basis]
        images = [self.structure.oriented(self._multiply(vector)) for vector in basis]
        gram = self._vectors.sum([a @ image for a in basis for image in images]).reshape(len(basis), -1)
        scale = np.sqrt(np.abs(np.diag(gram))) + np.finfo(float).tiny ** 0.25
        return not np.linalg.eigvalsh(np.nan_to_num(gram / np.outer(scale, scale)))[0] < -_NEGATIVE

    @cached_property
    def _noise(self) -> np.ndarray:
        return self._vectors.noise() * self._fields.primal

    def _with_signs(self, image: np.ndarray) -> Structure:
        """An equation may be written with either sign, and a stabilised constraint has the opposite one."""
        masks = self._fields.primal_fields
        images = [image] if len(masks) == 1 else [self._multiply(self._noise * mask) for mask in masks]
        negative = [self._vectors.dot(self._noise * mask, image) < 0 for mask, image in zip(masks, images, strict=True)]
        negative = [is_negative and self._flips(mask) for mask, is_negative in zip(masks, negative, strict=True)]
        if not any(negative):
            return self.structure
        flipped = np.any([mask for mask, flip in zip(masks, negative, strict=True) if flip], axis=0)
        signs = np.where(flipped, -1, 1).astype(np.int8)
        return replace(self.structure, sign=-1.0 if negative[0] else 1.0, signs=signs)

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

    def _is_symmetric(self, image: np.ndarray) -> bool:
        # With fields of both signs, symmetry would make a saddle and not an energy.
        other, oriented = np.sin(1e3 * self._noise), self.structure.oriented
        forward, backward = oriented(other * image), oriented(self._noise * self._multiply(other))
        difference, size = self._vectors.sum([(forward - backward).sum(), np.abs(forward).sum()])
        return bool(abs(difference) <= _SYMMETRY_TOLERANCE * size)
