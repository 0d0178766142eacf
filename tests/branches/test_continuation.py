"""Branches, against closed forms."""

import gc

import firedrake as fd
import firedrake.adjoint as adjoint
import matplotlib.pyplot as plt
import numpy as np
import pytest
from closed_form_branches import (
    FOLD,
    FOLD_T,
    bratu,
    bratu_peaks,
    column,
    line,
    oscillator,
    peak,
    posed,
    solid_column,
    summary,
    with_real_block,
)
from firedrake import Constant, div, dx, grad, inner
from helpers import values
from scipy.optimize import brentq
from scipy.special import ellipk

from firedrake_kacanov import ContinuationError, continuation, plot_branches, stability
from firedrake_kacanov.branches import interface
from firedrake_kacanov.modes import nearest

pytest.importorskip("slepc4py")
EULER = np.pi**2


def buckled_angle(load):
    return 2 * np.arcsin(np.sqrt(brentq(lambda m: 4 * ellipk(m) ** 2 - load, 0, 0.999)))


def uniform(law, start, guess):
    """With no boundary condition, the constants that solve law(u, parameter) = 0 are solutions."""
    (u, v), value = line(4), Constant(start)
    return posed(u.assign(guess), v, -law(u, value), value, held=False)


@pytest.mark.parametrize("unit, parameter_unit", [(1, 1), (1e-9, 1e12), (1e8, -1e-7)])
def test_bratus_fold_in_any_units_and_with_a_parameter_that_falls(unit, parameter_unit):
    problem, value = bratu(1, unit, parameter_unit)
    branch = continuation(problem, value, 5 * parameter_unit, lambda u: peak(u) / unit)
    assert summary(branch) == {"kinds": ["fold"], "values": [pytest.approx(FOLD * parameter_unit, rel=1e-7)],
                               "counts": [0, 1], "end": "returned"}
    (fold,) = branch.special_points
    assert fold.functional == pytest.approx(2 * np.log(np.cosh(FOLD_T)), rel=1e-5)
    assert peak(fold.solution) == pytest.approx(fold.functional * unit) and peak(fold.mode) == 1
    assert branch.parameter[-1] == float(value) == parameter_unit
    assert [branch.functional[0], peak(problem.u) / unit] == pytest.approx(bratu_peaks(1), rel=1e-5)
    assert len(branch) == len(branch.functional) == len(branch.unstable) < 30


@pytest.mark.parametrize("start, to", [(0, 4), (1, 1e6)])
def test_a_start_at_zero_and_a_goal_far_beyond_the_fold(start, to):
    branch = continuation(*bratu(start), to, callback=lambda u, value: peak(u) > 3)
    assert [point.parameter for point in branch.special_points] == pytest.approx([FOLD], rel=1e-7)


def test_it_lands_exactly_just_short_of_a_fold():
    problem, value = bratu()
    branch = continuation(problem, value, 3.513, peak)
    assert (branch.end, branch.parameter[-1], branch.special_points) == ("reached", 3.513, [])
    assert branch.functional[-1] == pytest.approx(bratu_peaks(3.513)[0], rel=1e-4)


@pytest.mark.parametrize("restrict", [False, True])
def test_the_solutions_at_a_value_leave_the_state_alone(restrict):
    problem, value = bratu(restrict=restrict)
    branch = continuation(problem, value, 5)
    state, (fold,) = values(problem.u), branch.special_points
    for crossing in 1, 2, 3.51:
        assert [peak(u) for u in branch.solutions_at(crossing)] == pytest.approx(bratu_peaks(crossing), rel=1e-4)
    assert [peak(u) for u in branch.solutions_at(fold.parameter)] == [peak(fold.solution)]
    assert branch.solutions_at(4) == [] and (values(problem.u) == state).all() and float(value) == 1


@pytest.mark.parametrize("restrict", [False, True])
def test_a_parameter_in_a_boundary_value(restrict):
    # Raising both ends by ln(lambda) is Bratu's problem for u less that.
    (u, v), value = line(), Constant(1)
    problem = fd.NonlinearVariationalProblem(posed(u, v, fd.exp(u), value)[0].F, u, restrict=restrict,
                                             bcs=[fd.DirichletBC(u.function_space(), fd.ln(value), "on_boundary")])
    (fold,) = continuation(problem, value, 5).special_points
    assert fold.parameter == pytest.approx(FOLD, rel=1e-7)
    assert values(fold.solution).min() == pytest.approx(np.log(FOLD), rel=1e-7)


@pytest.mark.parametrize("width", [1e-1, 1e-3, 1e-5])
def test_two_folds_close_together(width):
    branch = continuation(*uniform(lambda u, value: u**3 - Constant(width) * u - value, -1, -1), 1.3)
    turn = 2 * (width / 3) ** 1.5
    assert summary(branch)["kinds"] == ["fold"] * 2 and max(branch.unstable) == 1
    assert summary(branch)["values"] == pytest.approx([turn, -turn], rel=1e-3)


def test_a_kink_in_the_law():
    branch = continuation(*uniform(lambda u, value: fd.max_value(u, 100 * u) - value, -1, -1), 1, peak)
    assert branch.end == "reached" and branch.functional[-1] == pytest.approx(0.01)


def test_a_column_buckles_twice_and_either_way():
    branch = continuation(*column(), 50, peak)
    assert summary(branch) == {"kinds": ["branch point"] * 2, "values": pytest.approx([EULER, 4 * EULER], rel=1e-5),
                               "counts": [0, 1, 2], "end": "reached"}
    first = branch.special_points[0]
    x = fd.SpatialCoordinate(first.mode.function_space().mesh())[0]
    assert fd.errornorm(fd.sin(np.pi * x), first.mode) < 1e-4
    buckled = branch.switch(first, 15)
    assert buckled.parameter[[0, -1]].tolist() == [first.parameter, 15] and not buckled.unstable.any()
    assert buckled.functional[-1] == pytest.approx(buckled_angle(15), rel=1e-6)
    (near,) = buckled.solutions_at(1.0001 * EULER)
    assert peak(near) == pytest.approx(buckled_angle(1.0001 * EULER), rel=1e-3)
    mirrored = branch.switch(first, 15, mode=fd.Function(first.mode).assign(-first.mode))
    assert values(mirrored.solutions_at(15)[0]).min() == pytest.approx(-buckled_angle(15), rel=1e-6)


@pytest.mark.parametrize("imperfection", [1e-1, 1e-3, 1e-5])
def test_an_imperfect_column_stays_on_its_own_branch(imperfection):
    branch = continuation(*column(imperfection=imperfection), 15, peak)
    assert not branch.special_points and not branch.unstable.any()
    assert branch.functional[-1] == pytest.approx(buckled_angle(15), abs=imperfection)


@pytest.mark.parametrize("split, counts", [(0, [0, 2]), (1e-3, [0, 1, 2])])
def test_a_double_eigenvalue_is_one_point_and_two_near_ones_are_two(split, counts):
    (z, v), load = line(fields=2), Constant(1)
    source = load * fd.as_vector([fd.sin(z[0]), (1 + Constant(split)) * fd.sin(z[1])])
    branch = continuation(*posed(z, v, source, load), 15)
    assert summary(branch)["values"] == pytest.approx(sorted({EULER / (1 + split), EULER}), rel=1e-6)
    assert summary(branch)["counts"] == counts and sum(len(point.modes) for point in branch.special_points) == 2


def test_a_transcritical_point_is_left_on_the_side_of_the_goal():
    branch = continuation(*uniform(lambda u, value: (u - 1 - value) * (u - 1 - 3 * value), -1, 0), 1, peak)
    (point,) = branch.special_points
    assert (point.kind, point.parameter) == ("branch point", pytest.approx(0, abs=1e-7))
    assert [branch.switch(point, to).functional[-1] for to in (0.5, -0.5)] == pytest.approx([2.5, -0.5])


def test_a_subcritical_branch_goes_back_before_it_reaches_the_goal():
    branch = continuation(*uniform(lambda u, value: u * (u**4 - u * u - value), -1, 0), 1, peak)
    other = branch.switch(branch.special_points[0], 2)
    assert summary(other) == {"kinds": ["fold"], "values": [pytest.approx(-0.25)], "counts": [1, 0], "end": "reached"}
    assert other.functional[-1] == pytest.approx(2**0.5)


def test_a_closed_loop_between_two_branch_points():
    branch = continuation(*uniform(lambda u, value: u * (u * u + value * value - 1), -2, 0), 2, peak)
    assert summary(branch)["values"] == pytest.approx([-1, 1])
    loop = branch.switch(branch.special_points[0], 2)
    assert (loop.end, summary(loop)["kinds"]) == ("closed", ["branch point"])
    assert summary(loop)["values"] == pytest.approx([1])
    assert loop.functional**2 + loop.parameter**2 == pytest.approx(1) and loop.parameter[-1] == loop.parameter[0]
    assert [peak(u) for u in loop.solutions_at(0.6)] == pytest.approx([0.8, -0.8])


@pytest.mark.parametrize("frequency", [0.5, 50, 1e4])
def test_a_hopf_pair_far_from_zero(frequency):
    problem, growth, appctx = oscillator(frequency)
    branch = continuation(problem, growth, 15, appctx=appctx)
    assert summary(branch) == {"kinds": ["hopf"], "values": [pytest.approx(EULER, rel=1e-6)], "counts": [0, 2],
                               "end": "reached"}
    (point,) = branch.special_points
    assert point.frequency == pytest.approx(frequency, rel=1e-6) and len(point.modes) == 2
    with pytest.raises(ValueError, match="needs a branch point.*is a hopf"):
        branch.switch(point, 20)


def test_a_real_block_and_a_real_parameter():
    assert summary(continuation(*with_real_block(), 10))["values"] == pytest.approx([12 / np.e], rel=1e-7)


@pytest.mark.slow
def test_the_onset_of_convection_with_a_null_space_for_the_pressure():
    mesh = fd.UnitSquareMesh(8, 8, quadrilateral=True)
    Z = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1) * fd.FunctionSpace(mesh, "CG", 2)
    z, rayleigh = fd.Function(Z), Constant(300)
    (u, p, T), (v, q, s) = fd.split(z), fd.TestFunctions(Z)
    F = (inner(grad(u), grad(v)) - p * div(v) - q * div(u) - rayleigh * T * v[1] + inner(grad(T), grad(s))
         + (inner(u, grad(T)) - u[1]) * s) * dx(degree=6)
    bcs = [fd.DirichletBC(Z.sub(0).sub(0), 0, (1, 2)), fd.DirichletBC(Z.sub(0).sub(1), 0, (3, 4)),
           fd.DirichletBC(Z.sub(2), 0, (3, 4))]
    constants = fd.MixedVectorSpaceBasis(Z, [Z.sub(0), fd.VectorSpaceBasis(constant=True, comm=Z.comm), Z.sub(2)])
    branch = continuation(fd.NonlinearVariationalProblem(F, z, bcs), rayleigh, 1500, (1 + u[1] * T) * dx,
                          nullspace=constants)
    assert summary(branch)["values"] == pytest.approx([8 * np.pi**4], rel=1e-3)
    # Blankenbach et al., Geophys. J. Int. 98, 1989, case 1a.
    roll = branch.switch(branch.special_points[0], 1e4)
    assert roll.functional[-1] == pytest.approx(4.884409, rel=1e-3)
    # The infinite rates of the constraint are not modes.
    assert not roll.unstable.any() and not roll.special_points


@pytest.mark.parametrize("options", [
    {"ksp_type": "gmres", "pc_type": "ilu"}, {"snes_type": "newtonls", "snes_rtol": 1e-11},
    {"mat_type": "matfree", "pc_type": "python", "pc_python_type": "firedrake.AssembledPC"},
], ids=["iterative", "newton", "matrix-free"])
def test_the_users_solver(options, capfd):
    branch = continuation(*bratu(), 5, solver_parameters=options | {"ksp_converged_reason": None})
    assert summary(branch)["values"] == pytest.approx([FOLD], rel=1e-7) and summary(branch)["counts"] == [0, 1]
    assert capfd.readouterr().out.count("solve converged") > 3 * len(branch)


@pytest.mark.slow
@pytest.mark.parametrize("stability", [False, True])
def test_the_chosen_multigrid_goes_round_a_fold(capfd, stability):
    """A search for modes solves so often with one matrix that factors of this size repay it."""
    u = fd.Function(fd.FunctionSpace(fd.UnitCubeMesh(10, 10, 10), "CG", 2))
    problem, value = posed(u, fd.TestFunction(u.function_space()), (value := Constant(8)) * fd.exp(u), value)
    branch = continuation(problem, value, 12, stability=stability, solver_parameters={"snes_kacanov_monitor": None})
    assert [point.parameter for point in branch.special_points] == pytest.approx([9.9002], rel=1e-3)
    assert not stability or summary(branch)["counts"] == [0, 1]
    chosen = [line for line in capfd.readouterr().out.splitlines() if "solver chosen" in line]
    is_multigrid = ["multigrid, as the problem is large" in line for line in chosen]
    assert is_multigrid[0] and all(is_multigrid) != stability


def test_the_monitor_the_callback_and_the_limit_on_the_points(capfd):
    seen = []
    branch = continuation(*bratu(), 5, peak, monitor=True, max_points=4, keep_solutions=True,
                          callback=lambda u, value: seen.append((value, peak(u))))
    assert branch.end == "max_points" and seen == list(zip(branch.parameter, branch.functional, strict=True))
    assert [peak(u) for u in branch.solutions] == branch.functional.tolist()
    assert [line.split(":")[0] for line in capfd.readouterr().out.splitlines()] == [f"Point {i}" for i in range(4)]
    stopped = continuation(*bratu(), 5, callback=lambda u, value: value > 2)
    assert stopped.end == "callback" and stopped.parameter[-2] < 2 < stopped.parameter[-1]


def test_memory_does_not_hold_a_solution_for_each_point():
    def count(u, value):
        held = (item for owner in gc.get_objects() for item in gc.get_referents(owner))
        arrays.append(len({id(item) for item in held if isinstance(item, np.ndarray) and item.shape == (81,)}))
        gc.collect()

    arrays = []
    gc.collect(), gc.freeze()
    continuation(*column(imperfection=1e-3), 15, callback=count)
    assert len(arrays) > 15 and max(arrays[-5:]) <= max(arrays[3:8]) + 3


def test_a_branch_that_ends_is_carried_by_the_error():
    problem, value = uniform(lambda u, value: fd.sqrt(u) + value - 1, 0, 1)
    with pytest.raises(ContinuationError, match="beyond point .* at the parameter (0.99|1).*domain") as error:
        continuation(problem, value, 2, peak)
    branch = error.value.branch
    assert branch.end == "failed" and branch.functional == pytest.approx((1 - branch.parameter) ** 2, abs=1e-8)
    assert (float(value), peak(problem.u)) == (branch.parameter[-1], branch.functional[-1])


def test_a_first_point_that_does_not_exist_and_an_error_in_the_callback():
    with pytest.raises(ContinuationError, match="(?s)no first point.*fold") as error:
        continuation(*bratu(5), 6)
    assert len(error.value.branch) == 0
    with pytest.raises(ZeroDivisionError):
        continuation(*bratu(), 5, callback=lambda u, value: 1 / 0)


@pytest.mark.parametrize("change, error, message", [
    ({"bounds": (0, 1)}, NotImplementedError, "bounds"), ({"nulspace": None}, TypeError, "Did you mean nullspace"),
    ({"parameter": 1.0}, TypeError, "Constant or Real"), ({"parameter": Constant((1, 2))}, TypeError, "vector"),
    ({"parameter": Constant(1)}, ValueError, "neither in F nor"), ({"to": 1}, ValueError, "present value"),
    ({"to": np.inf}, ValueError, "finite"), ({"functional": 3}, TypeError, "form with no test function"),
    ({"max_points": 0}, ValueError, "positive"), ({"callback": 1}, TypeError, "Python function"),
])
def test_bad_arguments_are_refused_before_any_work(change, error, message):
    problem, value = bratu()
    with pytest.raises(error, match=message):
        continuation(**{"problem": problem, "parameter": value, "to": 5} | change)
    assert not values(problem.u).any() and float(value) == 1


def test_taping_is_refused():
    arguments = bratu()
    with adjoint.set_working_tape(), pytest.raises(NotImplementedError, match="cannot be taped"):
        adjoint.continue_annotation()
        try:
            continuation(*arguments, 5)
        finally:
            adjoint.pause_annotation()


def test_without_slepc_folds_are_found_and_stability_says_what_to_install(monkeypatch):
    for module in interface, nearest:
        monkeypatch.setattr(module, "has_slepc", lambda: False)
    branch = continuation(*bratu(), 5)
    assert [point.parameter for point in branch.special_points] == pytest.approx([FOLD], rel=1e-7)
    assert [line.get_linestyle() for line in plot_branches(branch).axes[0].lines] == ["-", "-", "None"]
    plt.close("all")
    for ask in (lambda: branch.unstable, lambda: continuation(*bratu(), 5, stability=True),
                lambda: interface.stability(bratu()[0])):
        with pytest.raises(ImportError, match="slepc4py"):
            ask()


def test_the_plot_is_dashed_from_the_fold_on(tmp_path):
    branch = continuation(*bratu(), 5, peak)
    _, solid, dashed, marker = plot_branches({"Bratu": branch}, tmp_path / "fold.png").axes[0].lines
    plt.close("all")
    fold = [branch.special_points[0].parameter, branch.special_points[0].functional]
    assert (solid.get_linestyle(), dashed.get_linestyle(), marker.get_label()) == ("-", "--", "fold")
    assert solid.get_xydata()[-1].tolist() == dashed.get_xydata()[0].tolist() == marker.get_xydata()[0].tolist() == fold
    assert (tmp_path / "fold.png").exists()


@pytest.mark.slow
@pytest.mark.parallel([1, 2])
def test_folds_bifurcations_and_hopf_points():
    fold = continuation(*bratu(), 5, peak)
    buckling = continuation(*column(), 15, peak)
    problem, growth, appctx = oscillator(50)
    branches = fold, buckling, continuation(problem, growth, 15, appctx=appctx), continuation(*with_real_block(), 10)
    assert [summary(branch)["values"] for branch in branches] == [
        pytest.approx([value], rel=1e-6) for value in (FOLD, EULER, EULER, 12 / np.e)]
    assert [summary(branch)["counts"] for branch in branches[:3]] == [[0, 1], [0, 1], [0, 2]]
    assert [peak(u) for u in fold.solutions_at(2)] == pytest.approx(bratu_peaks(2), rel=1e-5)
    buckled = buckling.switch(buckling.special_points[0], 15)
    assert buckled.functional[-1] == pytest.approx(buckled_angle(15), rel=1e-6)
    assert stability(column(20)[0]).rates[0].real == pytest.approx(20 - EULER, rel=1e-6)
    assert len(continuation(*bratu(), 5, callback=lambda u, value: u.comm.rank == 0 and value > 1)) == 2


def test_max_step_named_functionals_rates_and_extend():
    """A mode grows only for 1.9 < gain < 2.1."""
    (u, v), gain = line(), Constant(0)
    problem, _ = posed(u, v, (EULER + 0.01 - (gain - 2) ** 2) * u - u**3, gain)
    branch = continuation(fd.NonlinearVariationalSolver(problem), gain, 3, max_step=0.15,
                          functional={"mean": u * dx, "square": lambda u: float(gain) ** 2})
    assert np.diff(branch.parameter).max() <= 0.15 and summary(branch)["values"] == pytest.approx([1.9, 2.1], abs=1e-4)
    assert branch.special_points[0].functionals == pytest.approx({"mean": 0, "square": 1.9**2}, abs=1e-3)
    gain.assign(-5)
    assert branch.extend(4) is branch and (branch.parameter[-1], float(gain), branch.end) == (4, 4, "reached")
    assert [rates[0] for rates in branch.rates] == pytest.approx(0.01 - (branch.parameter - 2) ** 2, abs=1e-5)
    assert branch.functionals["square"] == pytest.approx(branch.parameter**2) and not branch.functional.any()
    with pytest.raises(ValueError, match="goes on above 4"):
        branch.extend(1)


def test_extend_goes_on_after_max_points_and_after_a_return():
    branch = continuation(*bratu(), 5, peak, max_points=10)
    while branch.end == "max_points":
        branch.extend(5)
    assert branch.end == "returned" and summary(branch)["values"] == pytest.approx([FOLD], rel=1e-7)
    assert branch.extend(0.5).end == "reached" and branch.functional[-1] == pytest.approx(bratu_peaks(0.5)[1], rel=1e-4)


@pytest.mark.parametrize("cells", [40, 300])
def test_each_double_rate_of_a_ring_is_one_point(cells):
    u, gain = fd.Function(fd.FunctionSpace(fd.PeriodicIntervalMesh(cells, 2 * np.pi), "CG", 2)), Constant(-1)
    branch = continuation(*posed(u, fd.TestFunction(u.function_space()), gain * u - u**3, gain, held=False), 5)
    assert [len(point.modes) for point in branch.special_points] == [1, 2, 2]
    assert summary(branch)["values"] == pytest.approx([0, 1, 4], abs=1e-3)


@pytest.mark.parametrize("start, to", [(1, 1e-9), (1e-9, 1), (-1e6, -1e-3)])
def test_a_parameter_that_spans_many_decades(start, to):
    branch = continuation(*uniform(lambda u, value: u - fd.ln(abs(value)), start, 0), to, peak)
    assert branch.parameter[-1] == to and branch.functional == pytest.approx(np.log(abs(branch.parameter)), abs=1e-6)


def test_folds_are_placed_as_well_from_far_above():
    """The constants with u = lambda exp(u / (1 + u / 5)) have folds where u^2 - 15 u + 25 = 0."""
    turns = np.roots([1, -15, 25])
    branch = continuation(*uniform(lambda u, value: u - value * fd.exp(u / (1 + u / 5)), 1000, 1e5), 0, peak)
    assert summary(branch)["values"] == pytest.approx(turns * np.exp(-turns / (1 + turns / 5)), rel=1e-8)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_switch_finds_its_amplitude_in_any_units(unit):
    (u, v), load, unit = line(), Constant(1), Constant(unit)
    straight = continuation(*posed(u, v, unit * load * fd.sin(u / unit), load), 15, peak)
    buckled = straight.switch(straight.special_points[0], 15)
    assert buckled.functional[-1] == pytest.approx(float(unit) * buckled_angle(15), rel=1e-6)


def test_switch_goes_back_from_a_pitchforks_side_branch():
    trivial = continuation(*uniform(lambda u, value: u * (u * u + value * value - 1), -2, 0), 2, peak)
    loop = trivial.switch(trivial.special_points[0], 2)
    back = loop.switch(loop.special_points[0], 1.5)
    assert back.end == "reached" and back.functional == pytest.approx(0, abs=1e-6)


@pytest.mark.slow
def test_a_slender_solid_column_follows_the_elastica():
    problem, load, tip = solid_column(0.02)
    straight = continuation(problem, load.assign(0), 1.393, tip)
    assert summary(straight)["values"] == pytest.approx([1], rel=1e-2)
    assert abs(straight.switch(straight.special_points[0], 1.393).functional[-1]) == pytest.approx(0.763, abs=0.01)


def test_a_slight_flow_beside_a_large_hydrostatic_pressure_takes_long_steps():
    """The mesh leaves a velocity of 1e-5 of the pressure, which grows into convection past a Rayleigh number of 657."""
    mesh = fd.RectangleMesh(10, 8, 2**0.5, 1)
    Z = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1) * fd.FunctionSpace(mesh, "CG", 2)
    (u, p, T), (v, q, s), rayleigh = fd.split(z := fd.Function(Z)), fd.TestFunctions(Z), Constant(400)
    F = (inner(grad(u), grad(v)) - p * div(v) - q * div(u) - rayleigh * T * v[1]
         + inner(grad(T), grad(s)) + inner(u, grad(T)) * s) * dx
    bcs = [fd.DirichletBC(Z.sub(0).sub(0), 0, (1, 2)), fd.DirichletBC(Z.sub(0).sub(1), 0, (3, 4)),
           fd.DirichletBC(Z.sub(2), 1 - fd.SpatialCoordinate(mesh)[1], (3, 4))]
    nullspace = fd.MixedVectorSpaceBasis(Z, [Z.sub(0), fd.VectorSpaceBasis(constant=True, comm=mesh.comm), Z.sub(2)])
    branch = continuation(fd.NonlinearVariationalProblem(F, z, bcs), rayleigh, 700, u[1] * T * dx, stability=False,
                          nullspace=nullspace, max_points=40)
    # Near the onset, Nu - 1 = 2 (1 - Ra_c / Ra).
    assert branch.end == "reached"
    assert branch.functional[-1] / 2**0.5 == pytest.approx(2 * (1 - 27 * np.pi**4 / 4 / 700), rel=0.1)


@pytest.mark.parametrize("cells", [15, 16, 17, 18, 20])
def test_switch_finds_a_direction_at_a_double_eigenvalue(cells):
    """Branches leave a square's second eigenvalue only along its axes and its diagonals. The modes lie at any angle."""
    V = fd.FunctionSpace(fd.UnitSquareMesh(cells, cells, quadrilateral=True), "CG", 1)
    u, v, load = fd.Function(V), fd.TestFunction(V), Constant(30)
    F = (inner(grad(u), grad(v)) + (u**3 - load * u) * v) * dx
    branch = continuation(fd.NonlinearVariationalProblem(F, u, fd.DirichletBC(V, 0, "on_boundary")), load, 60)
    (point,) = branch.special_points
    assert len(point.modes) == 2 and branch.switch(point, point.parameter + 0.5).end == "reached"
    # To first order, the load has risen by the integral of u^4 over that of u^2.
    assert fd.assemble(u**4 * dx) / fd.assemble(u**2 * dx) == pytest.approx(0.5, rel=1e-2)


def test_a_mode_that_crosses_and_then_overtakes_a_growing_one():
    V = fd.FunctionSpace(fd.UnitIntervalMesh(4), "CG", 1)
    (a, b), (p, q), value = fd.split(z := fd.Function(V * V)), fd.TestFunctions(V * V), Constant(0)
    F = (1e3 * inner(grad(z), grad(fd.TestFunction(V * V)))
         + (a**3 - (value - 0.2) / 10 * a) * p + (b**3 - 100 * (value**3 - 0.53**3) * b) * q) * dx
    branch = continuation(fd.NonlinearVariationalProblem(F, z), value, 1)
    assert [point.parameter for point in branch.special_points] == pytest.approx([0.2, 0.53], rel=1e-5)


def test_a_stream_function_and_a_vorticity_at_rest():
    V = fd.FunctionSpace(fd.RectangleMesh(8, 6, 2**0.5, 1, quadrilateral=True), "CG", 2)
    (psi, omega, T), (a, b, s) = fd.split(z := fd.Function(Z := V * V * V)), fd.TestFunctions(Z)
    u, rayleigh = fd.curl(psi), Constant(100)
    F = (inner(grad(psi), grad(a)) - omega * a + inner(grad(omega), grad(b)) - rayleigh * T.dx(0) * b
         + inner(grad(T), grad(s) + u * s)) * dx(degree=6)
    bcs = [fd.DirichletBC(Z.sub(0), 0, "on_boundary"), fd.DirichletBC(Z.sub(1), 0, "on_boundary"),
           fd.DirichletBC(Z.sub(2), 1 - fd.SpatialCoordinate(V.mesh())[1], (3, 4))]
    (onset,) = continuation(fd.NonlinearVariationalProblem(F, z, bcs), rayleigh, 700).special_points
    assert onset.parameter == pytest.approx(critical := 27 * np.pi**4 / 4, rel=1e-3)
    fd.solve(F == 0, z.assign(0), bcs, solver_parameters={"snes_type": "kacanov", "snes_kacanov_steady_state": True})
    assert fd.assemble(u[1] * T * dx) / 2**0.5 == pytest.approx(2 * (1 - critical / 700), rel=0.05)
