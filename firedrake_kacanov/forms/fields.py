"""Which entries of the solution vector belong to which field."""

import firedrake
import numpy as np

from firedrake_kacanov.forms.assembly import array_of


class Fields:
    """Masks over this rank's entries. Entries that a Dirichlet condition fixes are in none."""

    def __init__(self, problem: firedrake.NonlinearVariationalProblem, multipliers: frozenset[int]) -> None:
        labels = firedrake.Function(problem.u_restrict.function_space())
        count = len(labels.subfunctions)
        for number, field in enumerate(labels.subfunctions, start=1):
            field.dat.data_wo[...] = number
        ends = np.searchsorted(array_of(labels), np.arange(count + 1), side="right")
        for bc in problem.dirichlet_bcs():
            bc.zero(labels)
        field_of = array_of(labels).astype(np.int16) - 1

        #: Each field's entries, fixed or not.
        self.slices = [slice(start, end) for start, end in zip(ends, ends[1:], strict=False)]
        self.counts = np.diff(ends)
        #: The entries of each component of each field.
        self.components = [slice(part.start + offset, part.stop, size) for part, size in zip(
            self.slices, (field.function_space().block_size for field in labels.subfunctions), strict=True)
            for offset in range(size)]
        self.free = field_of >= 0
        self.fixed = np.flatnonzero(~self.free)
        self.has_multipliers = bool(multipliers)
        self.multiplier = np.isin(field_of, list(multipliers))
        self.primal = self.free & ~self.multiplier
        self.primal_numbers = [field for field in range(count) if field not in multipliers]
        self.primal_fields = [field_of == field for field in self.primal_numbers]
        #: Whether there are several fields beside the multipliers.
        self.are_coupled = len(self.primal_fields) > 1

    def mask(self, number: int) -> np.ndarray:
        """One field's free entries."""
        return self.spread(np.arange(len(self.slices)) == number)

    def spread(self, values: np.ndarray) -> np.ndarray:
        """A vector with each field's value in its free entries."""
        return values.repeat(self.counts) * self.free
