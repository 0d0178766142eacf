"""The matrices on multigrid's coarse levels."""

import firedrake as fd
import pytest
from firedrake.petsc import PETSc
from helpers import KACANOV, assert_close, damped, dense, quasilinear, refined_square, since_2026_10, solved

from firedrake_kacanov import linearize, option_sets


@since_2026_10("assembled prolongation")
def test_the_defaults_coarse_levels_are_galerkin_products():
    # PETSc resets a PC when its SNES is destroyed.
    solver = solved(*quasilinear(refined_square(1), degree=2), KACANOV | option_sets.MULTIGRID)
    pc = solver.snes.ksp.pc
    P, A, coarse = (matrix.convert("dense", PETSc.Mat()).getDenseArray().copy() for matrix in (
        pc.getMGInterpolation(1), pc.getOperators()[0], pc.getMGCoarseSolve().getOperators()[0]))
    assert P.sum(axis=1) == pytest.approx(1)
    # The last step or two kept the set-up.
    assert_close(coarse, P.T @ A @ P, 0.05)


def test_every_level_holds_the_frozen_operator():
    F, u, bcs = quasilinear(refined_square(1))
    solver = solved(F, u, bcs, damped("taylor") | option_sets.MULTIGRID)
    coarse_F, coarse_u, coarse_bcs = quasilinear(fd.mg.utils.get_level(u.function_space().mesh())[0][0])
    fd.inject(u, coarse_u)
    coarse = solver.snes.ksp.pc.getMGCoarseSolve().getOperators()[0]
    assert_close(coarse.convert("dense", PETSc.Mat()).getDenseArray(),
                 dense(linearize(coarse_F, coarse_u), bcs=coarse_bcs), 1e-6)
