"""Histories, plots, material laws and their constants."""

import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np
import pytest
from firedrake import Constant, sqrt
from helpers import KACANOV, damped, make_solver, python, quasilinear, solved, values

from firedrake_kacanov import NotMonotoneWarning, compare, comparison, history, law_bounds, laws, plot_history, plot_law


def test_history_has_one_entry_a_step_and_is_a_snapshot():
    F, u, bcs = quasilinear()
    solver = solved(F, u, bcs, damped("constant", delta=0.8))
    steps, count = history(solver), solver.snes.getIterationNumber()
    solver.solve()
    for name in ("residual", "delta", "decay", "blend", "trials", "linear_iterations"):
        assert getattr(steps, name).shape == (count,)
    assert set(steps.delta) == {0.8}


def test_history_before_a_solve_says_what_to_do():
    with pytest.raises(ValueError, match="call solve"):
        history(make_solver(*quasilinear(), KACANOV))
    with pytest.raises(TypeError, match="NonlinearVariationalSolver"):
        history(quasilinear()[1])


def test_one_call_compares_histories(tmp_path):
    solvers = {damping: solved(*quasilinear(), damped(damping)) for damping in ("auto", "taylor")}
    figure = plot_history(solvers | {"taylor": history(solvers["taylor"])}, tmp_path / "plot.png")
    assert [line.get_label() for line in figure.axes[0].lines] == ["auto", "taylor"]
    assert figure.axes[1].lines[1].get_ydata().tolist() == history(solvers["taylor"]).delta.tolist()
    assert (tmp_path / "plot.png").exists()
    plt.close(figure)


def test_without_matplotlib_the_package_imports_and_a_plot_says_what_to_install():
    script = "import sys; sys.modules['matplotlib'] = None; import firedrake_kacanov as fk; fk.plot_history([])"
    assert "ImportError: plot_history needs matplotlib" in python("-c", script, check=False).stderr


@pytest.mark.parametrize("value, expected", [
    (laws.power_law(3.0, 4, epsilon=1.0), 4),
    # Simple shear at the rate 3 has s = 9/4.
    (laws.carreau(9 / 4, 5, 1, 2, 0.5), 1 + 4 * 37**-0.25),
    (3 * laws.bingham(9 / 4, 2, 7, 0.0), 2 * 3 + 7),
    (2 * (2 * laws.glen(9.0, A=2, n=3) * 3) ** 3, 3),
    (laws.brauer(1.0), 3.8 * np.exp(2.17) + 396.2),
    (laws.brauer(1e6), 795775),
    (laws.mu3(0.25), 4.5),
    (laws.mu3(1.25), 7),
    (laws.mu3(3.0), 8),
])
def test_laws_take_their_textbook_values(value, expected):
    assert (value if isinstance(value, float) else value(())) == pytest.approx(expected)


def test_bounds_of_the_first_law_and_the_options_that_follow():
    bounds = law_bounds(laws.mu1, 1e4)
    assert (bounds.m, bounds.M, bounds.not_monotone) == (pytest.approx(3 / 8), pytest.approx(3 / 2), ())
    assert bounds.options == pytest.approx({"snes_kacanov_alpha": 3 / 8, "snes_kacanov_lipschitz": 9 / 2})
    assert solved(*quasilinear(), damped("taylor") | bounds.options).snes.getConvergedReason() == 3


def test_bounds_find_that_the_second_laws_printed_maximum_is_too_small():
    bounds = law_bounds(laws.mu2, 100)
    assert (bounds.m, bounds.M) == pytest.approx((0.483503, 1.8183), abs=5e-5)
    assert law_bounds(laws.mu2, 1 + 1e-9, t_min=1).M == pytest.approx(1.73565, abs=5e-4)


def test_bounds_find_that_the_third_law_is_not_monotone():
    with pytest.warns(NotMonotoneWarning, match="2.314 < t < 3.627"):
        bounds = law_bounds(laws.mu3, 100)
    assert (bounds.m, bounds.M) == pytest.approx((-4.961, 28.2696), abs=5e-4)
    with pytest.raises(ValueError, match="Narrow the range"):
        _ = bounds.options
    assert law_bounds(laws.mu3, 100, t_min=4).m == pytest.approx(1.68)
    assert law_bounds(laws.mu3, 2).m > 0


def test_bounds_find_that_the_third_laws_printed_formula_differs_from_its_plot():
    with pytest.warns(NotMonotoneWarning):
        law_bounds(lambda t: 4 + 1 / (1 + (t**2 / (t - 0.5)) ** 2), 0.49)


def test_bounds_of_a_power_law_are_its_closed_form():
    bounds = law_bounds(lambda t: laws.power_law(t, Constant(1.5)), 16, t_min=1 / 16)
    assert (bounds.m, bounds.M) == pytest.approx((0.25, 1))
    assert law_bounds(lambda t: 3, 1).M == 3


@pytest.mark.parametrize("arguments, message", [
    ((laws.mu1, -1), "t_min < t_max"), ((lambda t: sqrt(1 - t), 2), "NaN at t"),
])
def test_bounds_refuse_a_bad_range(arguments, message):
    with pytest.raises(ValueError, match=message):
        law_bounds(*arguments)


@pytest.mark.parametrize("law", [lambda t: fd.conditional(t < 1, 2.0, 1.999), lambda t: np.where(t < 1, 2, 1.999)],
                         ids=["UFL", "NumPy"])
def test_bounds_see_a_small_fall_of_the_flux(law):
    with pytest.warns(NotMonotoneWarning, match="1 < t < 1,"):
        bounds = law_bounds(law, 100)
    assert (bounds.m, bounds.M) == pytest.approx((-np.inf, 2))


def test_bounds_see_a_rise_and_take_no_kink_for_a_jump():
    assert law_bounds(lambda t: fd.conditional(t < 1, 1.0, 2.0), 100).M == np.inf
    bounds = law_bounds(lambda t: fd.max_value(1, t), 4)
    assert (bounds.m, bounds.M) == pytest.approx((1, 12))


def test_bounds_of_a_numpy_function_and_of_a_table():
    bounds = law_bounds(lambda t: np.interp(t, [0, 4], [1, 5]), 3)
    assert (bounds.m, bounds.M) == pytest.approx((1, 10), rel=1e-6)
    assert law_bounds(([0, 1, 3], [1, 2, 4])).M == pytest.approx(10)
    assert law_bounds(lambda t: 1 / (1 + np.sqrt(t)), 1).m == pytest.approx(0.25, rel=1e-6)


def test_a_laws_picture_has_its_data_and_where_it_is_not_monotone(tmp_path):
    flux, _ = plot_law(lambda t: laws.bh_curve(t, [1, 2, 3], [10, 30, 90]), 10, filename=tmp_path / "law.png").axes
    assert flux.lines[1].get_xydata() == pytest.approx(np.array([[1, 10], [2, 30], [3, 90]]), rel=1e-4)
    assert not flux.patches and (tmp_path / "law.png").exists()
    (shaded,) = plot_law(laws.mu3, 9).axes[0].patches
    assert [shaded.get_x() ** 2, (shaded.get_x() + shaded.get_width()) ** 2] == pytest.approx([2.314, 3.627], abs=1e-3)
    plt.close("all")


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("restrict", [False, True])
def test_compare_runs_any_solvers_from_one_guess(capfd, restrict):
    F, u, bcs = quasilinear()
    newton = solved(F, u, bcs, {})
    reference, guess = u.copy(deepcopy=True), values(u.assign(0))
    runs = compare(fd.NonlinearVariationalProblem(F, u, bcs, restrict=restrict),
                   {"Newton": {}, "Ours": KACANOV, "Cut": damped("none") | {"snes_max_it": 3}}, reference)
    assert (values(u) == guess).all() and runs["Newton"].steps == newton.snes.its and runs["Newton"].history is None
    assert [run.converged for run in runs.values()] == [True, True, False] and len(runs["Cut"].residuals) == 4
    for run in runs.values():
        assert run.errors[0] == pytest.approx(fd.norm(fd.grad(reference)))
        assert run.errors[-1] == pytest.approx(fd.norm(fd.grad(run.solution - reference)), abs=1e-12)
    lines = u.comm.bcast(capfd.readouterr().out.splitlines())
    assert len(lines) == 4 and lines[3].split()[:3] == ["Cut", "DIVERGED_MAX_IT", "3"]
    error, ratio, _ = plot_history(runs).axes
    assert ratio.lines[2].get_ydata() == pytest.approx(runs["Cut"].errors[1:] / runs["Cut"].errors[:-1])
    plt.close("all")


@pytest.mark.parametrize("options", [damped("none"), {"snes_linesearch_damping": 0.5}])
def test_compare_ends_a_long_untimed_run(monkeypatch, options):
    monkeypatch.setattr(comparison, "_WARM_UP", 0.0)
    calls = []
    (run,) = compare(fd.NonlinearVariationalProblem(*quasilinear()), {"Slow": options},
                     pre_jacobian_callback=calls.append).values()
    assert run.converged and run.steps > 10 and len(calls) <= run.steps + 4


def test_compare_with_no_reference_draws_residuals_and_names_a_wrong_argument():
    problem = fd.NonlinearVariationalProblem(*quasilinear())
    runs = compare(problem, {"Trust region": {"snes_type": "newtontr"}})
    (panel,) = plot_history(runs).axes
    assert panel.lines[0].get_ydata().tolist() == runs["Trust region"].residuals.tolist()
    plt.close("all")
    with pytest.raises(TypeError, match="by label"):
        compare(problem, KACANOV)
