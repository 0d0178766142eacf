"""Everything else that a Firedrake script uses, each against Newton's answer."""

import gc

import firedrake as fd
import irksome
import numpy as np
import pytest
from firedrake import Constant, avg, dot, dS, ds, dx, exp, grad, inner, jump, ln, split
from helpers import (
    KACANOV,
    NEWTON,
    SEARCHING,
    assert_close,
    assert_matches_newton,
    damped,
    dense,
    make_solver,
    python,
    quasilinear,
    scalar,
    solved,
    values,
)

from benchmarks.problems import cavity
from firedrake_kacanov import frozen, history, laws, linearize

DAMPINGS = pytest.mark.parametrize("options", list(map(damped, SEARCHING[:3])), ids=SEARCHING[:3])


def flux(u):
    return laws.mu1(inner(grad(u), grad(u))) * grad(u)


@DAMPINGS
def test_nullspace(options):
    u, v = scalar()
    x, _ = fd.SpatialCoordinate(u.function_space().mesh())
    constants = fd.VectorSpaceBasis(constant=True, comm=u.comm)
    cg = {"ksp_type": "cg", "pc_type": "jacobi"}
    assert_matches_newton(inner(flux(u), grad(v)) * dx - 9 * (x - 0.5) * v * dx, u, None, options | cg, newton=cg,
                          nullspace=constants, transpose_nullspace=constants)


@DAMPINGS
@pytest.mark.parametrize("cofunction", [False, True])
@pytest.mark.parametrize("problem, arguments", [({}, {}), ({"restrict": True}, {}), ({}, {"pre_apply_bcs": False})],
                         ids=["plain", "restrict", "lifted"])
def test_boundary_values_and_loads(options, problem, arguments, cofunction):
    u, v = scalar()
    x, y = fd.SpatialCoordinate(u.function_space().mesh())
    F = inner(flux(u), grad(v)) * dx - (fd.assemble(5 * v * dx) if cofunction else 5 * v * dx)
    assert_matches_newton(F, u, [fd.DirichletBC(u.function_space(), 1 + y * x, (1, 2))], options, problem, **arguments)


@pytest.mark.parametrize("p", [1.5, 4])
@pytest.mark.parametrize("problem, arguments", [({"restrict": True}, {}), ({}, {"pre_apply_bcs": False})])
def test_start_up_however_boundary_values_are_applied(p, problem, arguments):
    F, u, bcs = quasilinear(law=lambda t: laws.power_law(t, Constant(p)), boundary=1.0)
    solved(F, u, bcs, KACANOV)
    expected = values(u)
    solved(F, u.assign(0), bcs, KACANOV, problem, **arguments)
    assert_close(values(u), expected, 1e-6)


@pytest.mark.parametrize("problem, arguments", [({"restrict": True}, {}), ({}, {"pre_apply_bcs": False})])
def test_start_up_of_a_flow_however_boundary_values_are_applied(problem, arguments):
    flow = cavity(lambda s: laws.glen(s, 1.0), fd.UnitSquareMesh(4, 4))
    bcs = [flow.bcs[0], fd.DirichletBC(flow.u.function_space().sub(0), 0, (1, 3))]
    solved(flow.F, flow.u, bcs, KACANOV)
    expected = values(flow.u)
    solved(flow.F, flow.u.assign(0), bcs, KACANOV, problem, **arguments)
    assert_close(values(flow.u), expected, 1e-5)


@DAMPINGS
def test_equation_bc(options):
    u, v = scalar()
    V = u.function_space()
    bcs = [fd.EquationBC((u + u**3 - 2) * v * ds(1) == 0, u, 1), fd.DirichletBC(V, 0, 2)]
    assert_matches_newton(inner(flux(u), grad(v)) * dx - 5 * v * dx, u, bcs, options)


@DAMPINGS
def test_objective(options):
    _, u, bcs = quasilinear()
    t = inner(grad(u), grad(u))
    energy = (ln(1 + t) / 2 + t / 4 - 10 * u) * dx
    assert_matches_newton(fd.derivative(energy, u), u, bcs, options | {"snes_rtol": 1e-12}, {"objective": energy},
                          newton={"snes_linesearch_type": "basic"})


@DAMPINGS
def test_form_compiler_parameters(options):
    assert_matches_newton(*quasilinear(degree=2), options, {"form_compiler_parameters": {"quadrature_degree": 2}})


class Stiffness(fd.AuxiliaryOperatorPC):
    def form(self, pc, v, w):
        context = self.get_appctx(pc)
        context["used"] = context["state"]
        return context["scale"] * inner(grad(w), grad(v)) * dx, super().form(pc, v, w)[1]


def test_appctx():
    F, u, bcs = quasilinear()
    context = {"scale": Constant(2)}
    options = {"ksp_type": "cg", "pc_type": "python", "pc_python_type": f"{__name__}.Stiffness", "aux_pc_type": "lu"}
    assert_matches_newton(F, u, bcs, KACANOV | options, appctx=context)
    assert context["used"] is u


@DAMPINGS
def test_a_coefficient_refreshed_in_a_callback_is_right_at_trial_points(options):
    F, u, bcs = quasilinear()
    expected = history(solved(F, u, bcs, options))
    answer, v = values(u), F.arguments()[0]
    mu = fd.Function(fd.FunctionSpace(u.function_space().mesh(), "DG", 0))
    law = laws.mu1(inner(grad(u), grad(u)))
    solver = solved(mu * inner(grad(u), grad(v)) * dx - 10 * v * dx, u.assign(0), bcs, options,
                    pre_function_callback=lambda _: mu.interpolate(law))
    assert_close(values(u), answer, 1e-6)
    assert_close(values(mu), values(fd.Function(mu.function_space()).interpolate(law)), 1e-13)
    if options["snes_kacanov_damping"] != "auto":
        assert history(solver).delta[:6] == pytest.approx(expected.delta[:6], rel=1e-4)


def test_post_callbacks_shape_the_problem():
    F, u, bcs = quasilinear()
    load, matrices = fd.assemble(3 * F.arguments()[0] * dx, bcs=bcs), []

    def add_load(_, residual):
        with load.dat.vec_ro as vector:
            residual.axpy(-1, vector)

    # Holding each matrix stops the next solver's from taking its address.
    assert_matches_newton(F, u, bcs, post_function_callback=add_load,
                          post_jacobian_callback=lambda _, matrix: matrices.append(matrix))
    assert len({matrix.handle for matrix in matrices}) == 2


def test_a_load_that_changes_during_the_solve_is_assembled_again():
    F, u, bcs = quasilinear(load=0.0)
    load = Constant(5)
    F -= load * F.arguments()[0] * dx
    solver = make_solver(F, u, bcs, KACANOV)
    solver.snes.setUpdate(lambda _, step: step == 1 and load.assign(10))
    solver.solve()
    assert fd.assemble(F, bcs=bcs).dat.norm < 1e-8


def test_an_explicit_jacobian_is_used_only_when_asked_for():
    F, u, bcs = quasilinear()
    J, V = fd.derivative(F, u), u.function_space()
    expected = history(solved(F, u, bcs, damped("taylor"))).delta
    laplacian = 7 * inner(grad(fd.TrialFunction(V)), grad(fd.TestFunction(V))) * dx
    for problem, operator in [({"J": laplacian}, "derived"), ({"J": linearize(F, u)}, "jacobian")]:
        solver = solved(F, u.assign(0), bcs, damped("taylor", operator=operator), problem)
        assert history(solver).delta == pytest.approx(expected, rel=1e-5)
        assert solver._problem.J is problem["J"]
    for problem in {"J": laplacian}, {"J": J}, {}:
        assert_matches_newton(F, u.assign(0), bcs, damped("auto", operator="jacobian"), problem,
                              newton={"snes_max_it": 900} | damped("taylor"))


def test_jp_stays_the_preconditioning_form():
    F, u, bcs = quasilinear()
    V = u.function_space()
    Jp = inner(grad(fd.TrialFunction(V)), grad(fd.TestFunction(V))) * dx
    solver = assert_matches_newton(F, u, bcs, damped("taylor") | {"ksp_type": "cg"}, {"Jp": Jp}, {"ksp_type": "cg"})
    A, P = (matrix.convert("dense", fd.PETSc.Mat()).getDenseArray().copy() for matrix in solver.snes.ksp.getOperators())
    assert_close(P, dense(Jp, bcs=bcs), 1e-14)
    assert_close(A, dense(linearize(F, u), bcs=bcs), 1e-7)


def test_an_operator_that_cannot_be_derived_can_be_given():
    u, v = scalar()
    V = u.function_space()
    F = (1 + fd.interpolate(u * u, V)) * inner(grad(u), grad(v)) * dx - 10 * v * dx
    bcs = [fd.DirichletBC(V, 0, "on_boundary")]
    J = (1 + u * u) * inner(grad(fd.TrialFunction(V)), grad(v)) * dx
    solved(F, u, bcs, damped("auto", operator="jacobian"), {"J": J})
    assert fd.assemble(F, bcs=bcs).dat.norm < 1e-8


@DAMPINGS
def test_frozen_source(options):
    F, u, bcs = quasilinear(load=0.0)
    assert_matches_newton(F - frozen(2 * exp(u)) * F.arguments()[0] * dx, u, bcs, options)


@DAMPINGS
def test_a_real_block_needs_no_other_option(options):
    mesh = fd.UnitSquareMesh(6, 6)
    z = fd.Function(fd.FunctionSpace(mesh, "CG", 1) * fd.FunctionSpace(mesh, "R", 0))
    (u, r), (v, s) = split(z), fd.TestFunctions(z.function_space())
    F = (inner(flux(u), grad(v)) + r * v + (u - 1) * s) * dx - 3 * v * ds(1)
    bcs = fd.DirichletBC(z.function_space().sub(0), 0, 2)
    fd.solve(F == 0, z, bcs)
    expected = values(z)
    fd.solve(F == 0, z.assign(0), bcs, solver_parameters=options)
    assert_close(values(z), expected, 1e-6)


@DAMPINGS
@pytest.mark.parametrize("symmetry", [1, -1])
def test_interior_penalty(options, symmetry):
    u, v = scalar(fd.UnitSquareMesh(4, 4), 1, "DG")
    n, mu = fd.FacetNormal(u.function_space().mesh()), laws.mu1(inner(grad(u), grad(u)))
    F = (inner(flux(u), grad(v)) - 10 * v) * dx
    F += (80 * jump(u) * jump(v) - dot(avg(flux(u)), jump(v, n)) - symmetry * dot(avg(mu * grad(v)), jump(u, n))) * dS
    F += (80 * (u - 1) * v - dot(flux(u), n) * v - symmetry * mu * dot(grad(v), n) * (u - 1)) * ds
    assert_matches_newton(F, u, None, options)


@DAMPINGS
def test_extruded_mesh(options):
    F, u, _ = quasilinear(fd.ExtrudedMesh(fd.UnitSquareMesh(3, 3), 3))
    F += (1 + u * u) * u * F.arguments()[0] * fd.ds_t
    assert_matches_newton(F, u, fd.DirichletBC(u.function_space(), 0, "bottom"), options)


@pytest.mark.parametrize("options", [*map(damped, SEARCHING), {"snes_linesearch_type": "kacanov_taylor"}])
def test_stokes(options):
    problem = cavity(lambda s: laws.carreau(s, 1, 0.1, 1, 0.5), fd.UnitSquareMesh(4, 4))
    problem.bcs[1] = fd.DirichletBC(problem.u.function_space().sub(0), 0, (1, 3))
    assert_matches_newton(problem.F, problem.u, problem.bcs, options)


@DAMPINGS
@pytest.mark.parametrize("sign", [1, -1])
def test_stabilised_stokes_with_either_sign(options, sign):
    mesh = fd.UnitSquareMesh(6, 6)
    Z = fd.VectorFunctionSpace(mesh, "CG", 1) * fd.FunctionSpace(mesh, "CG", 1)
    z = fd.Function(Z)
    (u, p), (v, q) = split(z), fd.TestFunctions(Z)
    F = (inner(flux(u), grad(v)) - p * fd.div(v) - 9 * v[1] + sign * (q * fd.div(u) + dot(grad(p), grad(q)) / 100)) * dx
    assert_matches_newton(F, z, fd.DirichletBC(Z.sub(0), 0, (1, 3)), options)


@DAMPINGS
def test_mixed_darcy_forchheimer(options):
    mesh = fd.UnitSquareMesh(4, 4)
    z = fd.Function(fd.FunctionSpace(mesh, "RT", 1) * fd.FunctionSpace(mesh, "DG", 0))
    (u, p), (v, q) = split(z), fd.TestFunctions(z.function_space())
    F = (fd.sqrt(1 + dot(u, u)) * dot(u, v) - p * fd.div(v) + (fd.div(u) - 20) * q) * dx(degree=3)
    assert_matches_newton(F, z, None, options)


@pytest.mark.parametrize("damping", [*SEARCHING, "none"])
@pytest.mark.parametrize("linear", [{}, {"ksp_type": "cg", "pc_type": "gamg"}, {"mat_type": "matfree"}])
def test_linear_problems_take_one_step(damping, linear):
    F, u, bcs = quasilinear(law=lambda t: 2, boundary=1.0)
    options = damped(damping) | linear
    assert assert_matches_newton(F, u, bcs, options).snes.getIterationNumber() == 1
    expected, v = values(u), F.arguments()[0]
    problem = fd.LinearVariationalProblem(fd.derivative(F, u), 10 * v * dx, u.assign(0), bcs)
    solver = fd.LinearVariationalSolver(problem, solver_parameters=options | {"ksp_rtol": 1e-11})
    solver.solve()
    assert solver.snes.getIterationNumber() == 1
    assert_close(values(u), expected, 1e-7)


def heat(options):
    u, v = scalar(fd.UnitSquareMesh(4, 4))
    old, time = u.copy(deepcopy=True), Constant(0)
    F = ((u - old) / 0.1 * v + (1 + u * u) * inner(grad(u), grad(v)) - fd.cos(time) * v) * dx
    solver = make_solver(F, u, fd.DirichletBC(u.function_space(), fd.sin(time), 1), options)

    def advance(steps):
        for _ in range(steps):
            time.assign(float(time) + 0.1)
            solver.solve()
            old.assign(u)
        return values(u)

    return advance


def test_a_time_loop_neither_recompiles_nor_grows(monkeypatch):
    advance = heat(KACANOV)
    assert_close(advance(70), heat(NEWTON)(70), 1e-7)

    def live_objects():
        gc.collect()
        return len(gc.get_objects())

    compiled, compile_form = [], fd.tsfc_interface.compile_form
    monkeypatch.setattr(fd.tsfc_interface, "compile_form", lambda *a, **k: compiled.append(a) or compile_form(*a, **k))
    before = live_objects()
    advance(1000)
    assert live_objects() - before < 200
    assert not compiled


@pytest.mark.parametrize("linear", [{}, {"ksp_type": "cg", "pc_type": "mg"}])
def test_two_solvers_on_one_space(linear):
    F, u, bcs = quasilinear(fd.MeshHierarchy(fd.UnitSquareMesh(4, 4), 1)[-1])
    w, v = u.copy(deepcopy=True), F.arguments()[0]
    G = exp(w) * inner(grad(w), grad(v)) * dx - u * v * dx
    solvers = [make_solver(F, u, bcs, KACANOV | linear),
               make_solver(G, w, bcs, KACANOV | linear | {"ksp_type": "gmres"})]
    for solver in 2 * solvers:
        solver._problem.u.assign(0)
        solver.solve()
    assert max(fd.assemble(form, bcs=bcs).dat.norm for form in (F, G)) < 1e-8


@pytest.mark.parametrize("tableau, stage_type", [
    (irksome.RadauIIA(2), "deriv"), (irksome.RadauIIA(2), "value"), (irksome.Alexander(), "dirk"),
])
def test_irksome(tableau, stage_type):
    def integrate(options):
        u, v = scalar(fd.UnitSquareMesh(4, 4))
        time, step = Constant(0), Constant(0.1)
        F = (irksome.Dt(u) * v + inner(flux(u), grad(v)) - 10 * v) * dx
        stepper = irksome.TimeStepper(F, tableau, time, step, u, bcs=fd.DirichletBC(u.function_space(), time, 1),
                                      stage_type=stage_type, solver_parameters=options)
        for _ in range(3):
            stepper.advance()
            time.assign(float(time) + float(step))
        return values(u)

    assert_close(integrate(KACANOV), integrate(NEWTON), 1e-7)


ADJOINT = """
from firedrake import *
from firedrake.adjoint import *
from helpers import KACANOV, NEWTON, damped, quasilinear, solved

continue_annotation()
for reusable in (False, True):
    blocks = []
    for options in (NEWTON, KACANOV, damped("taylor"), damped("constant", delta=0.9)):
        get_working_tape().clear_tape()
        F, u, bcs = quasilinear()
        f = Function(u.function_space()).assign(3)
        F -= f * F.arguments()[0] * dx
        options = options | {"snes_rtol": 1e-12}
        solved(F, u, bcs, options) if reusable else solve(F == 0, u, bcs, solver_parameters=options)
        functional = ReducedFunctional(assemble(u**4 * dx), Control(f))
        blocks.append(len(get_working_tape().get_blocks()))
        with stop_annotating():
            assert taylor_test(functional, f, Function(f.function_space()).assign(1)) > 1.95
    assert len(set(blocks)) == 1
print("checked")
"""


def test_adjoint_has_order_two_and_tapes_nothing_extra():
    assert "checked" in python("-c", ADJOINT).stdout


def test_the_users_problem_keeps_its_true_jacobian():
    F, u, bcs = quasilinear()
    problem = solved(F, u, bcs, KACANOV)._problem
    assert problem.F is F
    assert np.array_equal(dense(problem.J), dense(fd.derivative(F, u)))
