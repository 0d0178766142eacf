"""The counts and answers of the large-run option sets, on however many ranks this has."""

import firedrake as fd
from firedrake import Constant, dx, grad, inner, sym
from helpers import HAS_HYPRE, HYPRE, KACANOV, damped, quasilinear, solved

from benchmarks.problems import charges, gradient_laws, porous_media
from firedrake_kacanov import history, laws, option_sets

TIGHT = KACANOV | {"snes_rtol": 1e-10}


def mesh(refinements=2):
    return fd.MeshHierarchy(fd.UnitSquareMesh(4, 4), refinements)[-1]


def summary(solver):
    u = solver._problem.u.subfunctions[0]
    return {"norm": fd.norm(u), "steps": solver.snes.getIterationNumber(),
            "linear": solver.snes.getLinearSolveIterations(), "delta": history(solver).delta.tolist()}


def diffusion(options, degree=1, **arguments):
    return summary(solved(*quasilinear(mesh(), boundary=1.0, degree=degree, **arguments), options))


def solid(options):
    V = fd.VectorFunctionSpace(mesh(), "CG", 1)
    u, v, (x, y) = fd.Function(V), fd.TestFunction(V), fd.SpatialCoordinate(V.mesh())
    strain = sym(grad(u))
    modes = fd.VectorSpaceBasis([fd.Function(V).interpolate(fd.as_vector(mode)) for mode in ([1, 0], [0, 1], [-y, x])])
    modes.orthonormalize()
    F = laws.mu1(inner(strain, strain)) * inner(strain, grad(v)) * dx - v[1] * dx
    solver = solved(F, u, fd.DirichletBC(V, 0, 1), options, near_nullspace=modes)
    assert len(solver.snes.ksp.getOperators()[1].getNearNullSpace().getVecs()) == 3
    return summary(solver)


def stokes(options):
    solver = gradient_laws.STOKES["carreau"](mesh()).solver(options)
    solver.solve()
    return summary(solver)


def degenerate(options):
    return diffusion(options, law=lambda t: laws.power_law(t, Constant(4)))


def reported_case(case, options):
    solver = case().solver(options)
    solver.solve()
    return fd.assemble(solver._problem.u.subfunctions[0] * dx)


def errors_on_every_rank(options):
    """A law that is NaN only where one rank's cells are, and a bad option."""
    F, u, bcs = quasilinear(mesh())
    x, y = fd.SpatialCoordinate(u.function_space().mesh())
    raised = []
    for form, extra in [(F + fd.sqrt(x + y - 0.2) * F.arguments()[0] * dx, {}), (F, {"snes_kacanov_sigma": 3})]:
        try:
            solved(form, u, bcs, options | extra)
        except (fd.ConvergenceError, ValueError) as error:
            raised.append(type(error).__name__)
    return u.comm.allgather(raised)


CASES = {
    "diffusion/lu": lambda: diffusion(TIGHT),
    **{f"diffusion/{name}": lambda name=name: diffusion(TIGHT | getattr(option_sets, name))
       for name in ("GAMG", "MULTIGRID", "MATRIX_FREE_MULTIGRID", "GRID_SEQUENCING")},
    **{f"diffusion/{rule}": lambda rule=rule: diffusion(TIGHT | damped(rule, alpha=0.375, lipschitz=4.5))
       for rule in ("taylor", "prediction_correction")},
    "degenerate/lu": lambda: degenerate(TIGHT),
    **{f"degenerate/{name}": lambda name=name: degenerate(TIGHT | getattr(option_sets, name))
       for name in ("GAMG", "MULTIGRID", "MATRIX_FREE_MULTIGRID", "GRID_SEQUENCING")},
    "quartic/lu": lambda: diffusion(TIGHT, degree=4),
    "quartic/P_MULTIGRID": lambda: diffusion(TIGHT | option_sets.P_MULTIGRID, degree=4),
    "solid/lu": lambda: solid(TIGHT),
    "solid/GAMG": lambda: solid(TIGHT | option_sets.GAMG),
    "stokes/lu": lambda: stokes(TIGHT),
    "stokes/STOKES_GAMG": lambda: stokes(TIGHT | option_sets.STOKES_GAMG),
    "stokes/STOKES_MULTIGRID": lambda: stokes(TIGHT | option_sets.STOKES_MULTIGRID),
    "stokes/sequenced": lambda: stokes(TIGHT | option_sets.STOKES_MULTIGRID | {"snes_kacanov_grid_sequence": True}),
    "contrast": lambda: reported_case(gradient_laws.contrast, KACANOV | option_sets.GAMG),
    "ions": lambda: reported_case(charges.ions, KACANOV),
    **{name: lambda name=name: reported_case(porous_media.sand, KACANOV | {"snes_kacanov_strategies": name})
       for name in ("pseudo_transient", "homotopy")},
    "errors": lambda: errors_on_every_rank(KACANOV),
}
if HAS_HYPRE:
    CASES |= {f"{case.__name__}/hypre": lambda case=case: case(TIGHT | HYPRE)
              for case in (diffusion, degenerate, solid)}


def results():
    return {name: case() for name, case in CASES.items()}
