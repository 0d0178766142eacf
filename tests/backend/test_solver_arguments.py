"""The optional arguments of Firedrake's problem and solver."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import Constant, dx, exp, grad, inner, ln
from helpers import (
    DAMPINGS,
    KACANOV,
    assert_close,
    assert_matches_newton,
    damped,
    dense,
    make_solver,
    quasilinear,
    scalar,
    since_2026_10,
    solved,
)

from firedrake_kacanov import history, linearize


@DAMPINGS
@since_2026_10("objective")
def test_objective(options):
    _, u, bcs = quasilinear()
    t = inner(grad(u), grad(u))
    energy = (ln(1 + t) / 2 + t / 4 - 10 * u) * dx
    assert_matches_newton(fd.derivative(energy, u), u, bcs, options | {"snes_rtol": 1e-12}, {"objective": energy},
                          newton={"snes_linesearch_type": "none"})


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


def test_the_users_problem_keeps_its_true_jacobian():
    F, u, bcs = quasilinear()
    problem = solved(F, u, bcs, KACANOV)._problem
    assert problem.F is F
    assert np.array_equal(dense(problem.J), dense(fd.derivative(F, u)))
