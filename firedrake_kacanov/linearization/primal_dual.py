"""The primal-dual tangent of a softening law (Chan, Golub and Mulet 1999; Rudi, Shih and Stadler, arXiv:2003.11115).

For a flux mu(|g|^2) g, the last linear solve gave the flux sigma = mu g + T (the change in g). With h = sigma / mu,

    T = mu I + mu' (g x h + h x g),

with h shortened to |h|^2 <= mu / (2 |mu'|), which keeps T positive. h = 0 gives A, and h = g gives F'.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import ufl
from ufl import classes as c
from ufl.corealg.traversal import unique_post_traversal

from firedrake_kacanov.linearization.derive import Linearization


@dataclass(frozen=True)
class GradientLaw:
    """One field's part of a cell integral whose coefficient depends on that field's gradient."""

    #: The integral, once for each quadrature rule that it has; each integrand is its sign.
    measures: list[c.Integral]
    u: c.Coefficient
    #: The positions of the field's entries in grad(u).
    entries: list[tuple[int, ...]]
    #: The integrands of A and of F' - A, in ``test`` and ``trial``. The second's linear factor is in ``factor``.
    frozen: c.Expr
    remainder: c.Expr
    test: c.Argument
    trial: c.Argument
    factor: c.Coefficient

    def is_of_this_kind(self) -> bool:
        """Whether the coefficient holds the field's gradient, and the integrand only first derivatives at one point."""
        for node in (*unique_post_traversal(self.frozen), *unique_post_traversal(self.remainder)):
            if isinstance(node, c.CellAvg) or (isinstance(node, c.Grad) and isinstance(node.ufl_operands[0], c.Grad)):
                return False
        g = self._gradient(self.u)
        return not any(isinstance(term, c.Zero) for term in (self._a(self.u, g, g), self._b(self.u, g, g, g)))

    def correction(self, excess: c.Expr) -> c.Expr:
        """The integrand of T - F' for h = g + ``excess``."""
        return self._correction(excess, self.u, self._gradient(self.test), self._gradient(self.trial))

    def next_excess(self, excess: c.Expr, earlier: c.Coefficient, delta: c.Expr, blend: c.Expr,
                    tests: c.Argument) -> c.Expr:
        """sigma - mu g in the first components of ``tests``, then 2 mu' |g|^2, and mu in the last.

        The step from ``earlier`` to u was ``delta`` times that of A + ``blend`` (T - A), with this ``excess``.
        """
        old, new, p = self._gradient(earlier), self._gradient(self.u), ufl.as_vector(list(tests)[:-2])
        step = (new - old) / delta
        remainder = self._b(earlier, old, p, step) + self._correction(excess, earlier, p, step)
        balanced = self._a(earlier, p, old + step) + ufl.conditional(blend > 0, blend * remainder, 0)
        flux = ufl.as_vector([self._a(self.u, ufl.as_vector(unit), new) for unit in np.eye(len(p), dtype=int).tolist()])
        mu, slope = ufl.dot(flux, flux) / ufl.dot(flux, new), self._b(self.u, new, new, new) / ufl.dot(flux, new)
        return balanced - ufl.dot(flux, p) + mu * (slope * tests[len(p)] + tests[len(p) + 1])

    def _correction(self, excess: c.Expr, state: c.Coefficient, p: c.Expr, q: c.Expr) -> c.Expr:
        g = self._gradient(state)
        size = self._a(state, g, g)
        # 2 |mu'| |g|^2 / mu. Where the law is not monotone this is above one, and h may be as long as g.
        softening = -self._b(state, g, g, g) / size
        length = ufl.min_value(softening, 1) * self._a(state, g + excess, g + excess) / size
        h = (g + excess) / ufl.sqrt(ufl.max_value(length, 1))
        # b is affine in h, and the term at zero is nothing unless the factor holds data.
        change = sum(self._b(state, h - g, *pair) - self._b(state, 0 * g, *pair) for pair in ((p, q), (q, p))) / 2
        return ufl.conditional(self._b(state, g, g, g) * ufl.sign(size) < 0, change, 0)

    def _a(self, state: c.Coefficient, p: c.Expr, q: c.Expr) -> c.Expr:
        """mu q . p"""
        return self._with_gradients(self.frozen, state, {self.test: p, self.trial: q})

    def _b(self, state: c.Coefficient, h: c.Expr, p: c.Expr, q: c.Expr) -> c.Expr:
        """2 mu' (g . q) (h . p)"""
        return self._with_gradients(self.remainder, state, {self.factor: h, self.test: p, self.trial: q})

    def _with_gradients(self, integrand: c.Expr, state: c.Coefficient, gradients: dict[c.Expr, c.Expr]) -> c.Expr:
        mapping = {self.u: state}
        for function, entries in gradients.items():
            gradient = np.zeros(c.Grad(function).ufl_shape, dtype=object)
            for position, index in enumerate(self.entries):
                gradient[index] = entries[position]
            mapping |= {function: c.Zero(function.ufl_shape), c.Grad(function): ufl.as_tensor(gradient.tolist())}
        return ufl.replace(integrand, mapping)

    def _gradient(self, function: c.Expr) -> c.Expr:
        return ufl.as_vector([c.Grad(function)[index] for index in self.entries])


def gradient_laws(linearization: Linearization, u: c.Coefficient, test: c.Argument, trial: c.Argument,
                  field_sizes: list[int]) -> Iterator[GradientLaw]:
    factor = ufl.Coefficient(u.ufl_function_space())
    shape = c.Grad(u).ufl_shape
    indices, ends = list(np.ndindex(shape)), np.cumsum([0, *field_sizes]) * shape[-1]
    for measures, field, frozen, remainder in linearization.cell_terms(factor):
        law = GradientLaw(measures, u, indices[ends[field]:ends[field + 1]], frozen, remainder, test, trial, factor)
        if law.is_of_this_kind():
            yield law
