"""Norms for a system of fields that no change of units, in an unknown or in an equation, can alter.

    |F|^2 = sum_i (w_i |F_i|)^2,    |v|^2 = sum_i (|v_i| / s_i)^2.

s_i is the largest entry of field i, and 1 / w_i is the change in its equation when every field changes at random by its
own s (Deuflhard, Newton Methods for Nonlinear Problems, 2004, 1.2.2). For a single field both are the plain norm.
"""

import math
from collections.abc import Callable
from functools import reduce

import numpy as np

from firedrake_kacanov.core.vectors import Vectors
from firedrake_kacanov.forms.fields import Fields

# A field counts as no smaller than a change in it that moves some equation by this fraction of its terms.
# That is well above the noise of a difference quotient.
_VISIBLE = 1e-6
# A field is only rounding if its terms are under this fraction of all those in its equation.
_ROUNDING = 1e-10
# The size that such a field is given, over the one that would balance those terms.
_NOMINAL = 0.1


class Scaling:
    """The weights w of one solve. They are measured at its first direction, and until then are the last solve's."""

    def __init__(self, vectors: Vectors, fields: Fields | None = None, earlier: np.ndarray | None = None) -> None:
        """With no ``fields``, the vector is one field."""
        self.vectors, self._slices = vectors, fields.slices if fields else [slice(None)]
        #: The entries that no Dirichlet condition fixes.
        self.free: np.ndarray | np.bool_ = fields.free if fields else np.True_
        self._multiplier: np.ndarray | np.bool_ = fields.multiplier if fields else np.False_
        self._counts = fields.counts if fields else vectors.state.getLocalSize()
        self.is_system = len(self._slices) > 1
        self.weights = np.ones(len(self._slices)) if earlier is None or not earlier.all() else earlier
        #: Whether the solve began with the last one's weights.
        self.is_inherited = self.weights is earlier
        #: Whether this solve has measured them all.
        self.is_measured = False
        self._least_sizes = np.zeros(len(self._slices))
        # The norm of the residual at the first measurement, and the common factor that has kept it.
        self._first_norm = self._factor = 0.0

    def field_norms(self, vector: np.ndarray) -> np.ndarray:
        return np.sqrt(self.vectors.sum([np.vdot(vector[part], vector[part]) for part in self._slices]))

    def field_maxima(self, vector: np.ndarray) -> np.ndarray:
        return self.vectors.largest(vector, self._slices)

    def both_norms(self, f: np.ndarray) -> tuple[float, float]:
        """A residual's scaled and plain norms. A field with no weight yet and a nonzero residual counts as |F(u0)|."""
        if not self.is_system:
            return (self.vectors.norm(f),) * 2
        norms = self.field_norms(f).tolist()
        weighted = (weight * norm if weight else self._first_norm * np.sign(norm)
                    for weight, norm in zip(self.weights.tolist(), norms, strict=True))
        return math.hypot(*weighted), math.hypot(*norms)

    def norm(self, f: np.ndarray) -> float:
        return self.both_norms(f)[0]

    @property
    def entry_weights(self) -> np.ndarray:
        return self.spread(self.weights)

    def weighted(self, f: np.ndarray) -> np.ndarray:
        """The vector whose product with a residual is that of ``f`` in this norm."""
        return self.spread(self.weights**2) * f if self.is_system else f

    def paired(self, x: np.ndarray, step: np.ndarray) -> np.ndarray:
        """The vector whose product with a residual is the work of ``step``, summed over the fields without units."""
        return self.spread(self.weights) * self.inverse_sizes(x, x - step) * step if self.is_system else step

    def dual(self, step: np.ndarray, x: np.ndarray) -> np.ndarray:
        """The vector whose product with another step near ``x`` is that of ``step`` in the norm for steps."""
        return self.inverse_sizes(x) ** 2 * step if self.is_system else step

    def sizes(self, *states: np.ndarray) -> np.ndarray:
        """s for each entry, the greatest of these states."""
        return self.spread(self._sizes(*states))

    def inverse_sizes(self, *states: np.ndarray) -> np.ndarray:
        """1 / s, or zero for a field that has no size yet."""
        sizes = self._sizes(*states)
        return self.spread(np.divide(1, sizes, out=np.zeros_like(sizes), where=sizes > 0))

    def metric(self, *states: np.ndarray) -> Callable[[np.ndarray], float]:
        """The norm for steps near these states, which leaves out the multipliers, which follow the other fields."""
        if not self.is_system:
            return self.vectors.norm
        scale = self.inverse_sizes(*states) * ~self._multiplier
        return lambda step: self.vectors.norm(scale * step)

    def measure(self, x: np.ndarray, f: np.ndarray, rho: np.ndarray,
                multiply: Callable[[np.ndarray], np.ndarray]) -> None:
        """Set the weights from an operator and its direction, until all are nonzero. The first ``f`` keeps its norm."""
        if not self.is_system or self.is_measured:
            return
        blocks, norms, first_norm = self.block_sizes(multiply), self.field_norms(f), self._first_norm or self.norm(f)
        with np.errstate(all="ignore"):
            sizes = self._sizes(x, x - rho)
            terms = np.maximum(blocks @ (nominal_sizes(blocks, sizes, _ROUNDING)[0] * (sizes > 0)), norms)
            weights = np.where(terms > 0, 1 / terms, 0.0)
            factor = self._factor or first_norm / np.float64(math.hypot(*(weights * norms)))
            least = np.where((blocks > 0) & (terms[:, None] > 0), terms[:, None] / blocks, np.inf).min(axis=0)
        if np.isfinite(terms).all() and 0 < factor < np.inf:
            self.weights, self._first_norm, self._factor = factor * weights, first_norm, float(factor)
            self.is_measured = bool(self.weights.all())
            self._least_sizes = _VISIBLE * np.where(np.isfinite(least), least, 0.0)

    def block_sizes(self, multiply: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Entry (i, j) is the change in equation i for a random change of field j with the size one."""
        noise = self.vectors.noise() * self.free
        return np.transpose([self.field_norms(multiply(noise * self.spread(unit)))
                             for unit in np.eye(len(self._slices))])

    def _sizes(self, *states: np.ndarray) -> np.ndarray:
        largest = self.field_maxima(reduce(np.maximum, map(np.abs, states)))
        return np.maximum(largest, self._least_sizes)

    def spread(self, values: np.ndarray) -> np.ndarray:
        """A vector with each field's value in its entries."""
        return values.repeat(self._counts)


def nominal_sizes(blocks: np.ndarray, sizes: np.ndarray, negligible: float) -> tuple[np.ndarray, np.ndarray]:
    """``sizes``, with a nominal one for a field that is ``negligible`` in its equation, and each field's share there.

    Such a field may give a size to another, as the vorticity of a fluid at rest does to the stream function.
    """
    own = blocks.diagonal()
    for _ in own:
        balancing = np.divide(blocks @ sizes, own, out=np.zeros_like(own), where=own > 0)
        sizes = np.where(sizes < negligible * balancing, _NOMINAL * balancing, sizes)
    return sizes, np.divide(sizes, balancing, out=np.ones_like(own), where=balancing > 0)
