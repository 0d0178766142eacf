"""A broken model fails early, and the message names its mistake."""

import re
from dataclasses import replace
from functools import cache

import firedrake as fd
import numpy as np
import pytest
from firedrake import Constant, grad, inner
from helpers import ASSEMBLED, CG, KACANOV, SEARCHING, assert_close, damped, failure_of, make_solver, solved, values

from benchmarks.problems import broken
from benchmarks.problems.broken import DX, KINDS, MISTAKES, bratu, cavity, model, root_of_depth, thermostat
from benchmarks.problems.spaces import scalar_fields
from firedrake_kacanov import diagnose, history

NOTHING = "Nothing. The checks of the model found no cause."


def found(solver, **arguments):
    """The findings' section of the message."""
    message = failure_of(solver, **arguments)
    # An overload or a jump is blamed only after the fallbacks have had their turns.
    most_steps = 150 if "As the load is raised" in message or "jumps" in message else 60
    assert solver.snes.getConvergedReason() < 0 and solver.snes.getIterationNumber() <= most_steps
    return re.search(r"(?s)\nFound:\n(.*?)(\nTr|$)", message).group(1).strip()


def share(text):
    return float(re.search(r"at about (\S+) of", text).group(1))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("mistake", MISTAKES)
def test_a_mistake_is_named_and_nothing_else(kind, mistake):
    for seed in range(3):
        m, pattern = mistake(model(kind), np.random.default_rng(seed))
        data = values(m.modulus)
        assert re.fullmatch(f".*{pattern}.*", found(m.solver()))
        np.testing.assert_array_equal(values(m.modulus), data)


@pytest.mark.parametrize("options", [*map(damped, [*SEARCHING, "none"]), KACANOV | CG, KACANOV | ASSEMBLED,
                                     KACANOV | {"snes_stol": 1e-6}, KACANOV | {"snes_rtol": 1e-3}])
@pytest.mark.parametrize("kind", KINDS)
def test_an_iterate_that_has_run_away_is_never_accepted(kind, options):
    m = broken.drop_a_condition(model(kind), np.random.default_rng(1))[0]
    assert "out of balance" in found(m.solver(options | {"snes_max_it": 50}))


def test_the_net_load_and_the_motions_are_given():
    m = model("vector")
    m.load.assign(3)
    text = found(replace(m, bcs=[]).solver())
    assert "a rotation, a translation along x and a translation along y" in text
    assert "by 3 for a translation along y, so" in text and not values(m.u).any()
    rollers = [fd.DirichletBC(m.u.function_space().sub(0), 0, 1)]
    assert "a rigid motion: a translation along y. " in found(replace(m, bcs=rollers).solver())


def test_a_piece_of_the_mesh_that_floats_is_named_with_its_own_load():
    text = found(broken.floating_island().solver(KACANOV))
    assert text.startswith("A piece of the mesh within [0.5238, 1] shares no vertex") and f"by {10 / 21:.3g}," in text


@pytest.mark.parametrize("is_held", [False, True])
def test_each_piece_of_a_solid_needs_its_own_support(is_held):
    square = np.array([[0, 0], [1, 0], [0, 1], [1, 1]], dtype=float)
    plex = fd.mesh.plex_from_cell_list(2, np.array([[0, 1, 2], [1, 3, 2], [4, 5, 6], [5, 7, 6]]),
                                       np.vstack([square, square + [2, 0]]), fd.COMM_WORLD)
    V = fd.VectorFunctionSpace(fd.Mesh(plex), "CG", 1)
    u, v, x = fd.Function(V), fd.TestFunction(V), fd.SpatialCoordinate(V.mesh())[0]
    strain, bed = fd.sym(grad(u)), fd.conditional(x < Constant(4 if is_held else 1.5), 1, 0)
    F = ((1 + inner(strain, strain)) * inner(strain, grad(v)) + bed * inner(u, v) + 2 * v[1]) * DX
    if is_held:
        assert found(make_solver(F, u, [], KACANOV | {"snes_max_it": 0})) == NOTHING
    else:
        pattern = r"A piece of the mesh within \[2, 3\] x \[0, 1\] .*a rotation.* 2 for a translation along y.*"
        assert re.fullmatch(pattern, found(make_solver(F, u, [], KACANOV)))


@pytest.mark.parametrize("load", [lambda x: 1, lambda x: x - 0.5], ids=["net", "of zero mean"])
def test_a_free_mode_under_advection(load):
    m = model("scalar")
    v, x = m.F.arguments()[0], fd.SpatialCoordinate(broken.mesh())[0]
    m.load.assign(0)
    F = m.F + (3 * m.u.dx(0) - load(x)) * v * DX
    assert re.search("height only up to a constant.*out of balance", found(make_solver(F, m.u, [], KACANOV)))


def test_a_balanced_load_converges_with_no_boundary_condition():
    m = model("scalar")
    v, x = m.F.arguments()[0], fd.SpatialCoordinate(broken.mesh())[0]
    m.load.assign(0)
    F = m.F - (x - 0.5) * v * DX
    solved(F, m.u, [], KACANOV)
    assert fd.assemble(F).dat.norm < 1e-9


@pytest.mark.parametrize("unit", [1e-5, 1e-8])
def test_a_coefficient_that_underflows_in_small_units_is_no_dead_region(unit):
    z, (w, T), (v, s) = scalar_fields(fd.UnitIntervalMesh(12), 2)
    F = (fd.exp(-T / Constant(unit)) * w.dx(0) * v.dx(0) - v + T.dx(0) * s.dx(0) - Constant(unit) * w * s) * DX
    bcs = [fd.DirichletBC(space, 0, "on_boundary") for space in z.function_space()]
    assert found(make_solver(F, z, bcs, KACANOV | {"snes_max_it": 1})) == NOTHING


def test_a_nearly_free_mode_converges_to_its_large_constant():
    m = model("scalar")
    solved(m.F + 1e-9 * m.u * m.F.arguments()[0] * DX, m.u, [], KACANOV)
    assert_close(values(m.u), 1e9, 1e-4)


def test_a_pressure_needs_no_null_space_but_a_balanced_inflow():
    F, z, bcs = cavity(0)
    solved(F, z, bcs, KACANOV)
    assert fd.assemble(F, bcs=bcs).dat.norm < 1e-7
    message = failure_of(make_solver(*cavity(0.5), KACANOV))
    assert re.search(r"(?s)field 1 \(pressure\) only up to a constant.*out of balance.*flows in", message)


def test_a_bound_or_a_contact_holds_a_loaded_mode():
    m = model("scalar")
    V = m.u.function_space()
    low, high = fd.Function(V).assign(-np.inf), fd.Function(V).assign(50)
    assert found(replace(m, bcs=[]).solver(KACANOV | {"snes_max_it": 0}), bounds=(low, high)) == NOTHING
    assert "out of balance" in found(replace(m, bcs=[]).solver(), bounds=(fd.Function(V), high.assign(np.inf)))
    contact = m.F + fd.max_value(m.u - 50, 0) * m.F.arguments()[0] * DX
    assert found(make_solver(contact, m.u, [], KACANOV | {"snes_max_it": 0})) == NOTHING


def test_the_operation_that_gives_nan_and_its_operands_range():
    assert found(root_of_depth().solver()) == ("F's sqrt(depth) is NaN in cells within [0.7917, 0.9583] x "
                                               "[0.04167, 0.9583], as depth ranges from -0.2083 to 0.7083.")


def test_a_step_out_of_the_domain_names_the_operation():
    m = model("scalar")
    F = m.F + fd.ln(Constant(0.01) - m.u) * m.F.arguments()[0] * DX
    m.load.assign(100)
    assert re.match(r"F's ln\(.*height.* is NaN on the next step", found(make_solver(F, m.u, m.bcs, damped("none"))))


def test_a_field_with_no_equation_and_an_unknown_in_none():
    m = model("mixed")
    (phi, T), (w, v) = fd.split(m.u), fd.TestFunctions(m.u.function_space())
    first = ((1 + phi**2) * inner(grad(phi), grad(w)) - w) * DX
    assert found(make_solver(first + T * w * DX, m.u, m.bcs, KACANOV)).startswith("F has no equation for field 1")
    assert found(make_solver(first + phi * v * DX, m.u, m.bcs, KACANOV)).startswith("The unknown field 1 (heat)")


@pytest.mark.parametrize("strength", [7.5, 10, 30])
def test_the_share_of_a_load_past_a_fold(strength):
    # The fold of Bratu's problem on the unit square is at 6.808.
    text = found(bratu(strength).solver())
    assert "fold" in text and share(text) == pytest.approx(6.808 / strength, rel=0.05)


@pytest.mark.parametrize("load", [5, 12, 100])
def test_the_share_of_a_load_past_a_limit(load):
    m = model("scalar")
    m.hardening.assign(0)
    m.load.assign(load)
    limit = share(found(m.solver())) * load
    m.load.assign(0.97 * limit), m.u.assign(0)
    m.solver({"snes_linesearch_type": "bt"}).solve()
    m.load.assign(1.15 * limit)
    failure_of(m.solver({"snes_linesearch_type": "bt", "snes_stol": 0}))


@pytest.mark.parametrize("pose, fraction", [(broken.pull_in, 0.62), (broken.drained_reservoir, 0.8)])
def test_the_fraction_is_right_before_a_pole_and_for_a_reservoir(pose, fraction):
    # The bridge's fold is at 1.4 * 1.1**3 / 3 of its voltage squared. The soil holds 0.5, and is asked for 0.625.
    text = found(pose().solver(KACANOV))
    assert share(text) == fraction and "no solution" not in text


@pytest.mark.parametrize("steps", [0, 3, 12])
@pytest.mark.parametrize("holder", ["a time derivative", "a small obstacle"])
def test_a_weak_term_that_holds_a_field_is_seen(holder, steps):
    z, (a, b), (p, q) = scalar_fields(broken.mesh(), 2)
    # Without the last term, a + b is conserved and has a source.
    F = inner(grad(z), grad(fd.as_vector([p, q]))) + 1e12 * (a**3 - b**3) * (p - q) - p
    F += (1e-6 * a if holder == "a time derivative" else fd.conditional(abs(a - 7) < 1e-3, 1e9 * (a - 7), 0)) * p
    assert "determine" not in failure_of(make_solver(F * DX, z, [], KACANOV | {"snes_max_it": steps, "snes_rtol": 0}))


def test_a_reaction_that_conserves_a_sum_does_not_hold_it():
    z, (a, b), (p, q) = scalar_fields(broken.mesh(), 2)
    F = inner(grad(z), grad(fd.as_vector([p, q]))) + 5 * (a**3 - b) * (p - q) - p
    assert re.search("together only up to.*out of balance", found(make_solver(F * DX, z, [], KACANOV)))


def test_scattered_rows_are_not_given_as_a_box():
    z = fd.Function(fd.VectorFunctionSpace(broken.mesh(), "CG", 1) * fd.FunctionSpace(broken.mesh(), "CG", 1))
    (u, p), (v, q) = fd.split(z), fd.TestFunctions(z.function_space())
    F = ((1 + inner(u, u)) * inner(grad(u), grad(v)) - p * fd.div(v) - q * fd.div(u) - v[0]) * DX
    message = failure_of(make_solver(F, z, [fd.DirichletBC(z.function_space().sub(0), 0, "on_boundary")], KACANOV))
    assert re.search(r"(?s)vanishes at 2 places, such as \(0, 0\), as Dirichlet.*inf-sup", message)


def test_snes_atol_is_advised_only_at_rounding_and_then_helps():
    assert "snes_atol" not in failure_of(bratu(10).solver(KACANOV | {"snes_max_it": 12}))
    m, options = model("scalar"), KACANOV | {"snes_rtol": 0, "snes_stol": 0, "snes_max_it": 30}
    message = failure_of(m.solver(options))
    assert "set snes_atol above it" in message
    m.u.assign(0)
    m.solver(options | {"snes_atol": 10 * float(re.search(r"At u the residual is (\S+),", message).group(1))}).solve()


def test_without_a_report_the_model_is_not_tested_and_the_steps_are_the_same():
    runs = [bratu(10).solver(KACANOV | {"snes_kacanov_report": report}) for report in (True, False)]
    with_report, without = map(failure_of, runs)
    assert "Found" in with_report and "Found" not in without and "Tried" in without
    np.testing.assert_array_equal(*(history(solver).residual for solver in runs))


def test_a_jump_is_blamed_only_if_the_solution_would_lie_in_it():
    assert re.match(r"F's conditional\(height < 0.1, .* jumps, and the iterates cycle", found(thermostat(0.1).solver()))
    thermostat(5).solver().solve()


@pytest.mark.parametrize("kind", KINDS)
def test_a_sound_model_that_runs_out_of_steps_has_no_finding(kind):
    m = model(kind)
    message = failure_of(m.solver(KACANOV | {"snes_max_it": 1}))
    assert f"Found:\n   {NOTHING}\n" in message
    if kind == "mixed":
        norms = [float(text) for text in re.findall(r"of field \d \(\w+\) is (\S+), and largest near", message)]
        assert norms == pytest.approx([part.norm for part in fd.assemble(m.F, bcs=m.bcs).dat], rel=1e-3)


def test_a_form_is_not_judged_without_its_callback():
    m = model("scalar")

    def refresh(_):
        m.modulus.assign(m.u.dat.norm > 0.5)

    solver = make_solver(m.F, m.u, m.bcs, KACANOV | {"snes_max_it": 0}, pre_function_callback=refresh)
    assert found(solver).startswith("Nothing. Only the data")


BROKEN = {
    **{mistake.__name__: lambda mistake=mistake: mistake(model("mixed"), np.random.default_rng(0))[0].problem
       for mistake in MISTAKES},
    "rigid": lambda: broken.drop_a_condition(model("vector"), np.random.default_rng(0))[0].problem,
    "fold": lambda: bratu(10).problem, "jump": lambda: thermostat(0.1).problem, "root": lambda: root_of_depth().problem,
    "island": lambda: broken.floating_island(broken.mesh().comm),
}


@pytest.mark.parametrize("name", BROKEN)
@pytest.mark.slow
@pytest.mark.parallel(2)
def test_two_ranks_find_the_same_as_one(monkeypatch, name):
    def finding(comm):
        monkeypatch.setattr(broken, "mesh", cache(lambda: fd.UnitSquareMesh(8, 8, comm=comm)))
        solver = BROKEN[name]().solver(KACANOV)
        assert len(set(comm.allgather(failure_of(solver)))) == 1
        (only,) = diagnose(solver)
        # The iterates, and so the cells that cycle, depend on rounding.
        return only.message.split(" cycle")[0]

    assert finding(fd.COMM_WORLD) == finding(fd.COMM_SELF)
