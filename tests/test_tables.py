"""Laws from tables, against SciPy's interpolant and closed forms."""

import firedrake as fd
import firedrake.adjoint as adjoint
import numpy as np
import pytest
import ufl
from firedrake import Constant, dx, grad, inner
from helpers import KACANOV, assert_matches_newton, dense, quasilinear, refined_square, scalar, solved, taping, values
from scipy.interpolate import PchipInterpolator

from firedrake_kacanov import history, laws, linearize, option_sets

B = np.array([0, 0.2, 0.4, 0.6, 0.8, 1, 1.2, 1.4, 1.5, 1.6, 1.7, 1.8, 2])
H = np.array([0, 45, 62, 78, 98, 130, 200, 520, 1300, 3300, 6700, 11500, 31000.0])
VACUUM = 795775


def evaluated(law, points):
    """The law's values and slopes."""
    mesh = fd.UnitIntervalMesh(len(points))
    x = ufl.variable(fd.Function(fd.FunctionSpace(mesh, "DG", 0), val=np.array(points, dtype=float)))
    both = fd.as_vector([value := law(x), fd.diff(value, x)])
    return fd.Function(fd.VectorFunctionSpace(mesh, "DG", 0, dim=2)).interpolate(both).dat.data_ro.T


@pytest.mark.parametrize("rows", [2, 3, 14, 100, 1000])
def test_it_is_scipys_interpolant_in_either_order_and_goes_on_straight(rows):
    random = np.random.default_rng(rows)
    points, data = np.cumsum(random.uniform(0.01, 1, rows)), random.normal(size=rows)
    spline, x = PchipInterpolator(points, data), np.append(points, random.uniform(points[0] - 2, points[-1] + 2, 500))
    inside = np.clip(x, points[0], points[-1])
    for sense in 1, -1:
        value, slope = evaluated(lambda x: laws.tabulated(x, list(points[::sense]), data[::sense]), x)  # noqa: B023
        assert value == pytest.approx(spline(inside) + spline(inside, 1) * (x - inside), abs=1e-9)
        assert slope == pytest.approx(spline(inside, 1), abs=1e-8)


def test_a_power_law_on_logarithmic_axes_and_a_table_that_levels_off():
    x, points = np.geomspace(1e-9, 1e9, 50), np.array([1e-3, 1, 10, 1e4])
    assert evaluated(lambda x: laws.tabulated(x, points, points**-0.4, "loglog"), x)[0] == pytest.approx(x**-0.4)
    value, slope = evaluated(lambda x: laws.tabulated(x, points, [1, 5, 5, 2], "logx", "constant"), [0, *x])
    assert (value[0], value.max(), value[-1]) == pytest.approx((1, 5, 2)) and value.min() >= 1
    assert slope[0] == slope[-1] == 0


@pytest.mark.parametrize("first", [0, 1])
def test_a_bh_curve_is_finite_at_zero_and_ends_as_vacuum(first):
    density = np.linspace(0, 3, 601)
    nu, change = evaluated(lambda t: laws.bh_curve(t, B[first:], H[first:]), density**2)
    slope, spline = nu + 2 * density**2 * change, PchipInterpolator(B, H)
    assert (nu * density)[:401] == pytest.approx(spline(density[:401])) and nu[0] == pytest.approx(spline(0, 1))
    assert slope[440:] == pytest.approx(VACUUM) and slope.min() > 0 and np.abs(np.diff(slope)).max() < VACUUM / 40


def test_a_curve_that_starts_flat_still_has_a_reluctivity():
    assert evaluated(lambda t: laws.bh_curve(t, [1, 2], [1, 100]), [0])[0] == pytest.approx(0.5)


@pytest.mark.parametrize("change, message", [
    (lambda B, H: (B, H[:-1]), "13 and 12: row 12"), (lambda B, H: (B[:1], H[:1]), "two rows"),
    (lambda B, H: (B, np.where(B == 1, np.nan, H)), "row 5 .* not finite"),
    (lambda B, H: (B, np.ma.masked_where(B == 1, H)), "row 5 .* not finite"),
    (lambda B, H: (np.where(B == 1, 0.8, B), H), "row 5 .* repeats the B"),
    (lambda B, H: (np.where(B == 1, 0.1, B), H), "row 5 .* out of order"),
    (lambda B, H: (B, np.where(B == 1.4, 52, H)), "row 7 .*B 1.4 and H 52.* does not rise"),
    (lambda B, H: (B[::-1], np.where(B == 1.4, 52, H)[::-1]), "row 5 .*B 1.4 and H 52.* does not rise"),
    (lambda B, H: (B, H + 10), "row 0 .* from B = H = 0"), (lambda B, H: (np.outer(B, [1, 1]), H), "one column for B"),
])
def test_a_bad_row_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        laws.bh_curve(Constant(1), *change(B, H))


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="row 0 .* no logarithm"):
        laws.tabulated(Constant(1), B, H + 1, axes="logx")
    with pytest.raises(ValueError, match="one of linear, constant"):
        laws.tabulated(Constant(1), B, H, extrapolation="flat")
    with pytest.raises(ValueError, match="needs a scalar"):
        laws.tabulated(Constant([1, 2]), B, H)


@pytest.mark.parametrize("current", [20, 3000])
@pytest.mark.parallel([1, 2])
def test_a_coil_on_a_ring_of_iron(current):
    """In the ring's section, H = N I / (2 pi r), so the flux through it is the integral of B(H)."""
    mesh = fd.IntervalMesh(50, 0.04, 0.08)
    (A, v), (r,) = scalar(mesh, 2), fd.SpatialCoordinate(mesh)
    field = laws.bh_curve(A.dx(0) ** 2, B, H) * A.dx(0)
    F = 2 * np.pi * r * field * v.dx(0) * dx(degree=4) - Constant(current) * v * fd.ds(2)
    solver = solved(F, A, fd.DirichletBC(A.function_space(), 0, 1), KACANOV)
    radii, spline = np.linspace(0.04, 0.08, 401), PchipInterpolator(B, H)
    densities = [spline.solve(current / (2 * np.pi * radius), extrapolate=False)[0] for radius in radii]
    assert fd.assemble(A * fd.ds(2)) == pytest.approx(np.trapezoid(densities, radii), rel=1e-5)
    assert len(history(solver)) < 15


def iron(mesh=None, load=3000.0):
    return quasilinear(mesh, lambda t: laws.bh_curve(t, B, H), load)


def test_a_table_is_frozen_as_a_whole_and_a_source_keeps_its_derivative():
    u, v = scalar()
    u.interpolate(2 * fd.SpatialCoordinate(u.function_space().mesh())[0])
    k, w = laws.tabulated(u, B, H + 1), fd.TrialFunction(u.function_space())
    A = linearize((k * inner(grad(u), grad(v)) + k * v) * dx(degree=3), u)
    expected = k * inner(grad(w), grad(v)) * dx(degree=3) + fd.derivative(k * v * dx(degree=3), u)
    assert dense(A) == pytest.approx(dense(expected))


def test_the_gradient_of_a_table():
    F, u, bcs = quasilinear()
    v = F.arguments()[0]
    assert_matches_newton((inner(grad(laws.tabulated(u, B, H)), grad(v)) - 3000 * v) * dx(degree=2), u, bcs)


@pytest.mark.parametrize("options", [option_sets.MULTIGRID, option_sets.MATRIX_FREE_MULTIGRID], ids=["mg", "matfree"])
def test_under_newtons_method_and_multigrid(options):
    assert_matches_newton(*iron(refined_square()), KACANOV | options)


def test_under_the_adjoint():
    F, u, bcs = iron(load=0.0)
    load = fd.Function(u.function_space()).assign(3000)
    with taping():
        fd.solve(F - load * F.arguments()[0] * dx == 0, u, bcs, solver_parameters=KACANOV | {"snes_rtol": 1e-12})
        functional = adjoint.ReducedFunctional(fd.assemble(u * dx), adjoint.Control(load))
    slope = values(functional.derivative()).sum()
    above, below = (functional(fd.Function(load).assign(3000 + step)) for step in (1, -1))
    assert slope == pytest.approx((above - below) / 2, rel=1e-4)
