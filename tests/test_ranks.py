"""Two ranks give what one gives."""

import firedrake as fd
import pytest
from firedrake import Constant, dx, grad, inner, sym
from helpers import HAS_HYPRE, HYPRE, KACANOV, damped, quasilinear, refined_square, solved

from benchmarks.problems import charges, gradient_laws, porous_media
from firedrake_kacanov import history, laws, option_sets

pytestmark = pytest.mark.slow
TIGHT = KACANOV | {"snes_rtol": 1e-10}


def diffusion(mesh, options, **arguments):
    return solved(*quasilinear(mesh, boundary=1.0, **arguments), options)


def degenerate(mesh, options):
    return diffusion(mesh, options, law=lambda t: laws.power_law(t, Constant(4)))


def quartic(mesh, options):
    return diffusion(mesh, options, degree=4)


def solid(mesh, options):
    V = fd.VectorFunctionSpace(mesh, "CG", 1)
    u, v, (x, y) = fd.Function(V), fd.TestFunction(V), fd.SpatialCoordinate(V.mesh())
    strain = sym(grad(u))
    modes = fd.VectorSpaceBasis([fd.Function(V).interpolate(fd.as_vector(mode)) for mode in ([1, 0], [0, 1], [-y, x])])
    modes.orthonormalize()
    F = laws.mu1(inner(strain, strain)) * inner(strain, grad(v)) * dx - v[1] * dx
    solver = solved(F, u, fd.DirichletBC(V, 0, 1), options, near_nullspace=modes)
    assert len(solver.snes.ksp.getOperators()[1].getNearNullSpace().getVecs()) == 3
    return solver


def stokes(mesh, options):
    (solver := gradient_laws.STOKES["carreau"](mesh).solver(options)).solve()
    return solver


SETS = {**vars(option_sets), "hypre": HYPRE,
        "sequenced": option_sets.STOKES_MULTIGRID | {"snes_kacanov_grid_sequence": True},
        **{rule: damped(rule, alpha=0.375, lipschitz=4.5) for rule in ("taylor", "prediction_correction")}, "lu": {}}
SCALAR = ["lu", "GAMG", "MULTIGRID", "MATRIX_FREE_MULTIGRID", "GRID_SEQUENCING", *["hypre"] * HAS_HYPRE]
CASES = {diffusion: [*SCALAR, "taylor", "prediction_correction"], degenerate: SCALAR, quartic: ["lu", "P_MULTIGRID"],
         solid: ["lu", "GAMG", *["hypre"] * HAS_HYPRE], stokes: ["lu", "STOKES_GAMG", "STOKES_MULTIGRID", "sequenced"]}


@pytest.mark.parametrize("case, name", [(case, name) for case, names in CASES.items() for name in names])
@pytest.mark.parallel([1, 2])
def test_option_sets_give_the_direct_answer_in_the_steps_of_one_rank(case, name):
    direct, alone = (case(refined_square(comm=fd.COMM_SELF), TIGHT | options) for options in ({}, SETS[name]))
    shared = case(refined_square(), TIGHT | SETS[name])
    expected, found = (fd.norm(solver._problem.u.subfunctions[0]) for solver in (direct, shared))
    assert found == pytest.approx(expected, rel=1e-7)
    assert abs(alone.snes.its - shared.snes.its) <= 2
    assert shared.snes.getLinearSolveIterations() <= (50 if case is stokes else 15) * shared.snes.its
    if "snes_kacanov_damping" in SETS[name]:
        assert history(shared).delta == pytest.approx(history(alone).delta, rel=1e-3)


@pytest.mark.parametrize("pose, options, right", [
    (gradient_laws.contrast, option_sets.GAMG, 0.766023), (charges.ions, {}, 2.466306),
    *((porous_media.sand, {"snes_kacanov_strategies": name}, -0.391724) for name in ("pseudo_transient", "homotopy")),
])
@pytest.mark.parallel([1, 2])
def test_stopping_and_recovery_hold(pose, options, right):
    (problem := pose()).solver(KACANOV | options).solve()
    assert fd.assemble(problem.u.subfunctions[0] * dx) == pytest.approx(right, abs=1e-6)


@pytest.mark.parallel(2)
def test_errors_are_raised_on_every_rank():
    F, u, bcs = quasilinear(refined_square())
    x, y = fd.SpatialCoordinate(u.function_space().mesh())
    # This term is NaN only in one rank's cells.
    with pytest.raises(fd.ConvergenceError):
        solved(F + fd.sqrt(x + y - 0.2) * F.arguments()[0] * dx, u, bcs, KACANOV)
    with pytest.raises(ValueError, match="sigma"):
        solved(F, u, bcs, KACANOV | {"snes_kacanov_sigma": 3})
