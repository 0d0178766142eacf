"""The growth rates of one solution, against closed forms and a dense eigensolver."""

import firedrake as fd
import numpy as np
import pytest
import scipy.linalg
from closed_form_branches import column, line, oscillator, porous_layer, posed, summary
from firedrake import Constant, dx, grad, inner
from helpers import dense, values

from firedrake_kacanov import ContinuationError, continuation, stability

pytest.importorskip("slepc4py")
DECAY = (np.pi * np.arange(1, 41)) ** 2


@pytest.mark.parametrize("load, unstable", [(1, 0), (50, 2), (1100, 10)])
@pytest.mark.parametrize("options", [None, {"snes_type": "newtontr", "ksp_type": "gmres", "pc_type": "ilu"}])
def test_the_rates_of_a_straight_column_for_a_problem_or_any_solver(load, unstable, options):
    problem, _ = column(load)
    found = stability(fd.NonlinearVariationalSolver(problem, solver_parameters=options) if options else problem)
    assert found.unstable == unstable and len(found.rates) == len(found.modes) == max(6, unstable)
    assert found.rates == pytest.approx(load - DECAY[:len(found.rates)], abs=1e-3 * DECAY[len(found.rates)])
    x = fd.SpatialCoordinate(problem.u.function_space().mesh())[0]
    assert fd.errornorm(fd.sin(np.pi * x), found.modes[0]) < 1e-3 and not values(problem.u).any()


def test_the_sign_of_the_equation_does_not_matter():
    problem, _ = column(20)
    found = stability(fd.NonlinearVariationalProblem(-problem.F, problem.u, problem.bcs))
    assert found.rates[0] == pytest.approx(20 - DECAY[0])


def test_a_conserved_total_is_neutral():
    u, v = line()
    found = stability(posed(u, v, Constant(0) * u, None, held=False)[0], count=3)
    assert found.unstable == 0 and found.rates == pytest.approx([0, *-DECAY[:2]], abs=1e-3)


def test_a_complex_pair_gives_the_parts_of_its_mode():
    problem, _, appctx = oscillator(300, start=12)
    found = stability(problem, count=1, appctx=appctx)
    assert found.rates == pytest.approx(12 - DECAY[0] + np.array([300j, -300j])) and found.unstable == 2
    a, b, c = (values(found.modes[0]) + 1j * values(found.modes[1])).reshape(3, -1)
    assert np.abs(a).max() >= 0.7 and b == pytest.approx(-1j * a, abs=1e-5) and c == pytest.approx(0, abs=1e-5)


@pytest.mark.parametrize("seed", range(6))
def test_random_reactions_with_drift_have_the_growing_modes_of_a_dense_solver(seed):
    random, (z, v) = np.random.default_rng(seed), line(20, fields=3)
    reactions = Constant(random.normal(size=(3, 3)) * 10 ** random.uniform(1, 2.5))
    problem, _ = posed(z, v, reactions * z + Constant(random.normal() * 5) * z.dx(0), None)
    mass = inner(fd.TrialFunction(z.function_space()), v) * dx
    free = np.flatnonzero(dense(mass, bcs=problem.bcs).diagonal() != 1)
    rates = -scipy.linalg.eigvals(*(dense(form)[np.ix_(free, free)] for form in (problem.J, mass)))
    found, growing = stability(problem, appctx={"kacanov_mass": mass}), rates[rates.real > 0]
    assert found.unstable == len(growing)
    assert all(np.abs(found.rates - rate).min() < 1e-6 * abs(rate) for rate in growing)


def test_a_double_rate_of_a_square_is_found_twice():
    u = fd.Function(fd.FunctionSpace(fd.UnitSquareMesh(8, 8, quadrilateral=True), "CG", 2))
    v = fd.TestFunction(u.function_space())
    F = (inner(grad(u), grad(v)) - 60 * u * v) * dx
    bcs = fd.DirichletBC(u.function_space(), 0, "on_boundary")
    found = stability(fd.NonlinearVariationalProblem(F, u, bcs), count=4)
    assert found.rates == pytest.approx(60 - np.pi**2 * np.array([2, 5, 5, 8]), abs=0.1) and found.unstable == 3


def test_what_it_cannot_do_is_refused():
    problem, _ = column()
    solver = fd.NonlinearVariationalSolver(problem, solver_parameters={"snes_type": "vinewtonrsls"})
    with pytest.raises(TypeError, match="only with a problem"):
        stability(solver, appctx={})
    solver.solve(bounds=[fd.Function(problem.u).assign(value) for value in (-1, 1)])
    with pytest.raises(NotImplementedError, match="bounds"):
        stability(solver)
    with pytest.raises(fd.ConvergenceError, match="gave no answer.*DIVERGED"):
        stability(posed(*line(200), Constant(0), None)[0],
                  solver_parameters={"ksp_type": "richardson", "pc_type": "none", "ksp_max_it": 2})


def brusselator(length, signs=(1, 1)):
    """Its uniform state has the Hopf points length = 0.513 k."""
    (z, _), length = line(20, fields=2), Constant(length)
    (x, y), (p, q), space = fd.split(z), fd.TestFunctions(z.function_space()), z.function_space()
    z.sub(0).assign(2), z.sub(1).assign(2.725)
    first = 0.008 / length**2 * x.dx(0) * p.dx(0) - (2 - 6.45 * x + x * x * y) * p
    second = 0.004 / length**2 * y.dx(0) * q.dx(0) - (5.45 * x - x * x * y) * q
    bcs = [fd.DirichletBC(space.sub(number), value, "on_boundary") for number, value in enumerate([2, 2.725])]
    F = (Constant(signs[0]) * first + Constant(signs[1]) * second) * dx
    return fd.NonlinearVariationalProblem(F, z, bcs), length


@pytest.mark.parametrize("sign", [1, -1])
def test_a_system_is_read_as_it_is_written(sign):
    branch = continuation(*brusselator(0.3, (sign, sign)), 0.8)
    assert summary(branch) == {"kinds": ["hopf"], "values": [pytest.approx(np.pi * (0.012 / 0.45) ** 0.5, rel=1e-5)],
                               "counts": [0, 2], "end": "reached"}


def test_time_scales_that_decide_the_count_are_asked_for():
    problem, length = brusselator(0.6, (1, -1))
    with pytest.raises(fd.ConvergenceError, match="time scales.*kacanov_mass"):
        stability(problem)
    with pytest.raises(ContinuationError, match="kacanov_mass"):
        continuation(problem, length, 0.8, stability=True)
    with pytest.warns(UserWarning, match="without its stability.*kacanov_mass"):
        branch = continuation(problem, length, 0.8)
    assert (branch.end, branch.has_stability) == ("reached", False)
    with pytest.raises(ValueError, match="not known.*kacanov_mass"):
        _ = branch.unstable


def test_the_mass_of_darcys_pressure_is_not_guessed():
    """With a mass on the pressure, an oscillation would grow from half of the true onset."""
    problem, arguments, mass = porous_layer(fd.Constant(30))
    fd.NonlinearVariationalSolver(problem, **arguments).solve()
    with pytest.raises(fd.ConvergenceError, match="kacanov_mass"):
        stability(problem, **arguments)
    found = stability(problem, 1, appctx={"kacanov_mass": mass}, **arguments)
    assert found.rates[0] == pytest.approx(30 / 2 - 2 * np.pi**2, rel=1e-2)


def test_time_scales_that_do_not_decide_it_are_not():
    z, v = line(fields=2)
    (a, b), (p, q) = fd.split(z), fd.split(v)
    F = (1e6 * (a.dx(0) * p.dx(0) - (15 * a + b) * p) - b.dx(0) * q.dx(0) + a * q) * dx
    assert stability(fd.NonlinearVariationalProblem(F, z, posed(z, v, z, None)[0].bcs)).unstable == 1


@pytest.mark.parametrize("cells, count", [(3, 6), (30, 100), (150, 400)])
def test_more_rates_are_asked_for_than_there_are(cells, count):
    u, v = line(cells)
    found = stability(posed(u, v, fd.exp(u), None)[0], count)
    assert (len(found.rates), found.unstable) == (2 * cells - 1, 0)


@pytest.mark.parametrize("options", [{}, {"ksp_type": "gmres", "pc_type": "bjacobi"}], ids=["inertia", "sweep"])
@pytest.mark.parallel([1, 2])
def test_a_fast_mode_beyond_many_slow_ones(options):
    """The mode exp(-k x) of a half line with -u'(0) = k u grows at the rate k^2."""
    u = fd.Function(fd.FunctionSpace(fd.IntervalMesh(500, 10), "CG", 2))
    v = fd.TestFunction(u.function_space())
    F = u.dx(0) * v.dx(0) * dx - 10 * u * v * fd.ds(1)
    found = stability(fd.NonlinearVariationalProblem(F, u), 2, solver_parameters=options)
    assert found.unstable == 1 and found.rates[0] == pytest.approx(100, rel=1e-4)


@pytest.mark.parallel([1, 2])
def test_a_double_oscillation_is_found_twice():
    """On a ring, sin x and cos x each have the rates 0.5 +- 300 i, and the constant has 1.5 +- 300 i."""
    V = fd.VectorFunctionSpace(fd.PeriodicIntervalMesh(150, 2 * np.pi), "CG", 2, dim=2)
    z = fd.Function(V)
    problem, _ = posed(z, fd.TestFunction(V), Constant([[1.5, -300], [300, 1.5]]) * z, None, held=False)
    found = stability(problem)
    assert found.unstable == 6 and found.rates.real == pytest.approx([1.5] * 2 + [0.5] * 4, rel=1e-5)


def test_slepc_reads_options_under_the_solvers_prefix(capfd):
    found = stability(column(20)[0], solver_parameters={"kacanov_eps_view": None, "kacanov_eps_ncv": 23})
    assert "(ncv): 23" in capfd.readouterr().out and found.rates[0] == pytest.approx(20 - DECAY[0])


def test_a_jacobian_that_is_not_the_derivative_is_refused():
    u, v = line()
    source = fd.Function(u.function_space())

    def refresh(x):
        source.dat.data[:] = 20 * np.sin(x.array_r)

    problem, _ = posed(u, v, source, None)
    with pytest.raises(fd.ConvergenceError, match="differs from a difference quotient.*as J"):
        stability(problem, pre_function_callback=refresh)


@pytest.mark.parametrize("gain, unstable", [(-1, 0), (0.3, 4)])
def test_a_field_with_no_diffusion_and_its_cluster_of_rates(gain, unstable):
    """FitzHugh and Nagumo's cosine mode k has the trace gain - 0.05 - 0.01 (k pi)^2. The fine modes gather at -0.05."""
    z, v = line(150, fields=2)
    (a, b), (p, q) = fd.split(z), fd.split(v)
    F = (0.01 * a.dx(0) * p.dx(0) + (b - Constant(gain) * a) * p + 0.1 * (b / 2 - a) * q) * dx
    found = stability(fd.NonlinearVariationalProblem(F, z))
    assert found.unstable == unstable and found.rates[0].real == pytest.approx(max(gain / 2 - 0.025, -0.05), rel=1e-3)


def test_a_displacement_whose_rate_is_a_velocity_has_a_mass():
    z, v = line(10, fields=2)
    (u, w), (p, q) = fd.split(z), fd.split(v)
    F = (-w * p + u.dx(0) * q.dx(0) + (w - 12 * u) * q) * dx
    found = stability(fd.NonlinearVariationalProblem(F, z, posed(z, v, z, None)[0].bcs), 1)
    assert found.rates[0] == pytest.approx(np.roots([1, 1, DECAY[0] - 12]).max(), rel=1e-3)
