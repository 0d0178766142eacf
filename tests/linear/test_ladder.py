"""The ladder of linear solves, with PETSc's own KSP on NumPy matrices."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from firedrake.petsc import PETSc

from firedrake_kacanov.core.failure import Failure, Status
from firedrake_kacanov.core.log import Log
from firedrake_kacanov.core.scaling import Scaling
from firedrake_kacanov.core.vectors import Vectors
from firedrake_kacanov.linear.chooser import Chooser, KeptChoice
from firedrake_kacanov.linear.krylov import UsersKSP
from firedrake_kacanov.linear.policy import SolvePolicy
from firedrake_kacanov.linear.reuse import REUSE, Reuse
from firedrake_kacanov.linear.solver import LinearSolver

SIZE = 40
RHS = np.random.default_rng(0).normal(size=SIZE)


def diffusion(coefficients):
    differences = np.eye(SIZE + 1, SIZE) - np.eye(SIZE + 1, SIZE, k=-1)
    return differences.T @ np.diag(coefficients * np.ones(SIZE + 1)) @ differences


class Ladder:
    """A linear solver, and the operator that it solves with."""

    state, active, awaits_active_set = np.zeros(SIZE), None, False
    fields = SimpleNamespace(fixed=np.zeros(0, dtype=int))

    def __init__(self, ksp_type, pc_type, **tolerances):
        self.snes = snes = PETSc.SNES().create(PETSc.COMM_SELF)
        snes.ksp.setType(ksp_type), snes.ksp.pc.setType(pc_type), snes.ksp.setTolerances(**tolerances)
        self.matrices = [PETSc.Mat().createAIJ(SIZE, nnz=3, comm=PETSc.COMM_SELF)] * 2
        vectors, self.log = Vectors(self.matrices[0].createVecLeft()), Log(snes, False)
        scaling, users = Scaling(vectors), UsersKSP(snes, self, vectors, converts_multigrid=False)
        chooser = Chooser(snes, users, KeptChoice(None), None, "", self, scaling, None, self.log)
        self.policy = SolvePolicy(snes, chooser, self.log, is_inexact=True, has_coupled_fields=False)
        reuse = Reuse(snes.ksp, self, vectors, np.ones(SIZE, dtype=bool), None, self.log)
        self._solver = LinearSolver(snes, self, self.policy, chooser, reuse, scaling, None, self.log)

    def is_read_by(self, ksp):
        return False

    def multiply(self, vector):
        return self._dense @ vector

    def inactive_part(self, vector):
        return vector

    def solve(self, dense, rtol):
        """The relative residual or the failure, and what was decided."""
        self._dense, matrix, self.log.record.events = dense, self.matrices[0], []
        for i, j in zip(*dense.nonzero(), strict=True):
            matrix.setValue(int(i), int(j), dense[i, j])
        matrix.assemble()
        self.snes.ksp.setOperators(matrix)
        x = self._solver.solve(RHS, rtol)
        left = x if isinstance(x, Failure) else np.linalg.norm(RHS - dense @ x.x) / np.linalg.norm(RHS)
        return left, "; ".join(event.message for event in self.log.record.events)


def test_factors_that_cost_less_than_an_iteration_are_not_kept():
    ladder = Ladder("preonly", "lu")
    ladder.solve(diffusion(1), 1e-2)
    left, decisions = ladder.solve(diffusion(1.001), 1e-2)
    assert left < 1e-12 and "old preconditioner" not in decisions


def test_old_factors_serve_a_nearby_operator_and_not_a_distant_one(monkeypatch):
    monkeypatch.setattr("firedrake_kacanov.linear.reuse.REUSE", replace(REUSE, least_work=0))
    ladder, wave = Ladder("preonly", "lu"), np.sin(np.arange(SIZE + 1) / 5)
    assert ladder.solve(diffusion(1), 1e-2)[0] < 1e-12
    left, decisions = ladder.solve(diffusion(1 + 0.01 * wave), 1e-2)
    assert 1e-12 < left <= 1e-2 and "old preconditioner" in decisions and "new" not in decisions
    left, decisions = ladder.solve(diffusion(np.exp(wave)), 1e-2)
    assert left < 1e-12 and "dropped" in decisions and ladder.snes.ksp.getType() == "preonly"


def test_a_loose_solve_is_as_loose_as_asked_unless_the_user_has_set_a_tolerance():
    ours, theirs = Ladder("cg", "sor"), Ladder("cg", "sor", rtol=1e-11)
    assert 1e-3 < ours.solve(diffusion(1), 0.1)[0] <= 0.1 and ours.snes.ksp.getTolerances()[0] == 1e-5
    assert theirs.solve(diffusion(1), 0.1)[0] < 1e-8


def test_a_loose_solve_is_tightened_until_the_true_residual_falls():
    # Left preconditioning hides the rows with the large coefficient.
    left, decisions = Ladder("gmres", "jacobi").solve(diffusion(np.where(np.arange(SIZE + 1) % 8 < 2, 1e3, 1)), 0.3)
    assert left <= 0.5 and "tightened" in decisions


def test_a_ksp_that_cannot_converge_is_given_up():
    ladder = Ladder("richardson", "jacobi", max_it=3)
    results = [ladder.solve(diffusion(1), 1e-3) for _ in range(30)]
    assert all(left.status is Status.LINEAR_SOLVE_FAILED for left, _ in results)
    assert "a loose solve failed" in results[0][1] and not ladder.policy.is_inexact
    assert ladder.snes.getLinearSolveIterations() == pytest.approx(8 * 3)
