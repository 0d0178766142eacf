"""Laws that UFL cannot see: a callback, a return mapping and an external operator."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import dx, grad, inner
from firedrake.external_operators import AbstractExternalOperator, assemble_method
from helpers import KACANOV, NEWTON, assert_close, quasilinear, scalar, solved, values

from firedrake_kacanov import history, laws

B = np.array([0, 0.2, 0.4, 0.6, 0.8, 1, 1.2, 1.4, 1.5, 1.6, 1.7, 1.8, 2, 102])
H = np.array([0, 45, 62, 78, 98, 130, 200, 520, 1300, 3300, 6700, 11500, 31000, 7.96e7])


class Iron:
    """A table that NumPy looks up in each cell."""

    def __init__(self):
        self.u, v = scalar(fd.UnitSquareMesh(16, 16))
        V = self.u.function_space()
        self.cells, w, g = fd.FunctionSpace(V.mesh(), "DG", 0), fd.TrialFunction(V), grad(self.u)
        self.nu, self.change = fd.Function(self.cells), fd.Function(self.cells)
        self.flux = fd.Function(fd.VectorFunctionSpace(V.mesh(), "DG", 0))
        self.load, self.bcs, self.v = 8000 * v * dx, [fd.DirichletBC(V, 0, "on_boundary")], v
        self.picard = self.nu * inner(grad(w), grad(v)) * dx
        self.tangent = self.picard + self.change * inner(g, grad(w)) * inner(g, grad(v)) * dx
        self.F = self.nu * inner(g, grad(v)) * dx - self.load

    def refresh(self, x):
        with self.u.dat.vec_wo as state:
            x.copy(state)
        size = np.sqrt(self.flux.interpolate(grad(self.u)).dat.data_ro**2 @ [1, 1] + 1e-12)
        self.nu.dat.data[:] = nu = np.interp(size, B, H) / size
        self.change.dat.data[:] = ((np.diff(H) / np.diff(B))[np.searchsorted(B[1:-1], size)] - nu) / size**2
        self.flux.dat.data[:] *= nu[:, None]

    def steps(self, options, F=None, J=None):
        solver = solved(F or self.F, self.u.assign(0), self.bcs, options, {"J": J}, pre_function_callback=self.refresh)
        return solver.snes.getIterationNumber()


@pytest.mark.parametrize("given", ["tangent", "return mapping", "nothing", "picard"])
@pytest.mark.parallel([1, 2])
def test_a_callback_takes_about_newtons_steps(given):
    iron = Iron()
    newton, expected = iron.steps(NEWTON, J=iron.tangent), values(iron.u)
    F = inner(iron.flux, grad(iron.v)) * dx - iron.load if given == "return mapping" else None
    steps = iron.steps(KACANOV, F, {"nothing": None, "picard": iron.picard}.get(given, iron.tangent))
    assert_close(values(iron.u), expected, 1e-6)
    assert steps <= newton + 5


def test_a_picard_form_is_not_taken_for_the_tangent():
    F, u, bcs = quasilinear()
    w, v = fd.TrialFunction(u.function_space()), F.arguments()[0]
    J = laws.mu1(inner(grad(u), grad(u))) * inner(grad(w), grad(v)) * dx
    plain = history(solved(F, u, bcs, KACANOV))
    given = history(solved(F, u.assign(0), bcs, KACANOV, {"J": J}, pre_function_callback=lambda x: None))
    assert len(given) <= len(plain)


class Conductivity(AbstractExternalOperator):
    """exp(3 u), with no derivative."""

    @assemble_method(0, (0,))
    def value(self, **_):
        return fd.Function(self.function_space()).interpolate(fd.exp(3 * self.ufl_operands[0]))


@pytest.mark.parametrize("has_derivative", [True, False])
def test_an_external_operator(has_derivative):
    u, v = scalar()
    V = u.function_space()
    bcs = fd.DirichletBC(V, 0, "on_boundary")

    def residual(k):
        return (k * inner(grad(u), grad(v)) - 100 * v) * dx

    exact = residual(fd.point_expr(lambda u: fd.exp(3 * u), function_space=V)(u))
    newton, expected = solved(exact, u, bcs, NEWTON).snes.getIterationNumber(), values(u)
    solver = solved(exact if has_derivative else residual(Conductivity(u, function_space=V)), u.assign(0), bcs, KACANOV)
    assert_close(values(u), expected, 1e-6)
    assert len(history(solver)) <= newton + 5
