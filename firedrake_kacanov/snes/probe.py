"""What a few products with random vectors reveal about the assembled operator."""

from functools import cached_property

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from firedrake_kacanov.adapter.fields import Fields
from firedrake_kacanov.snes import failure
from firedrake_kacanov.snes.iterate import with_entries


class OperatorProbe:
    """Works for any matrix type, and every answer is the same on all ranks."""

    def __init__(self, like: PETSc.Vec, fields: Fields, has_energy: bool) -> None:
        self._like, self._fields = like, fields
        self._comm = like.comm.tompi4py()
        #: Per entry, the sign that makes its field's equation positive; None if all are already.
        self.signs: np.ndarray | None = None
        #: A guess at first; settled by the first operator that is unsymmetric or holds F'.
        self.has_energy = has_energy
        #: The sign of the first equation's operator.
        self.sign = 1.0
        self._oriented = self._energy_is_settled = False

    @cached_property
    def noise(self) -> np.ndarray:
        """Seeded values in (-1, 1) on the primal entries, and zero elsewhere."""
        generator = np.random.default_rng(self._comm.rank)
        return generator.uniform(-1, 1, len(self._fields.primal)).astype(np.float32) * self._fields.primal

    def inspect(self, matrix: PETSc.Mat, holds_derivative: bool) -> failure.Failure | None:
        """Find what would break a preconditioner before it is set up, and learn signs and symmetry."""
        image = self._apply(matrix, self.noise)
        not_finite, empty = self._sum([not np.isfinite(image).all(), ((image == 0) & self._fields.primal).any()])
        if not_finite:
            return failure.OPERATOR_NOT_FINITE
        if empty:
            return failure.OPERATOR_SINGULAR
        if not self._oriented:
            self._orient(matrix, image)
        if not self._energy_is_settled:
            if not self._is_symmetric(matrix, image):
                self.rule_out_energy()
            elif holds_derivative:
                self.has_energy = self._energy_is_settled = True
        return None

    def rule_out_energy(self) -> None:
        self.has_energy, self._energy_is_settled = False, True

    def _orient(self, matrix: PETSc.Mat, image: np.ndarray) -> None:
        """An equation may be written with either sign, and a stabilised constraint has the opposite one."""
        masks = self._fields.primal_fields
        if len(masks) == 1:
            energies = [self.noise @ image]
        else:
            energies = [(self.noise * mask) @ self._apply(matrix, self.noise * mask) for mask in masks]
        totals = self._sum(energies)
        self.sign = -1.0 if totals[0] < 0 else 1.0
        for mask, energy in zip(masks, totals, strict=True):
            if energy < 0:
                self.signs = np.where(mask, -1, 1 if self.signs is None else self.signs).astype(np.int8)
        self._oriented = True

    def _is_symmetric(self, matrix: PETSc.Mat, image: np.ndarray) -> bool:
        # With fields of both signs, symmetry would make a saddle and not an energy.
        signs = 1 if self.signs is None else self.signs
        other = np.sin(1e3 * self.noise)
        forward, backward = signs * other * image, signs * self.noise * self._apply(matrix, other)
        difference, size = self._sum([(forward - backward).sum(), np.abs(forward).sum()])
        return bool(abs(difference) <= 1e-11 * size)

    def _apply(self, matrix: PETSc.Mat, entries: np.ndarray) -> np.ndarray:
        result = self._like.duplicate()
        matrix.mult(with_entries(self._like, entries), result)
        return result.array_r.copy()

    def _sum(self, values: list) -> np.ndarray:
        totals = np.array(values, dtype=float)
        self._comm.Allreduce(MPI.IN_PLACE, totals)
        return totals
