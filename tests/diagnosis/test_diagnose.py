"""Asking why another solver has failed."""

import re

import firedrake as fd
import numpy as np
import pytest
from helpers import failure_of, make_solver, quasilinear, values
from pyadjoint import Tape, continue_annotation, pause_annotation, set_working_tape

from benchmarks.problems import gradient_laws
from benchmarks.problems.broken import KINDS, MISTAKES, bratu, model
from firedrake_kacanov import diagnose, laws


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("mistake", MISTAKES)
def test_after_newtons_failure(kind, mistake):
    m, expected = mistake(model(kind), np.random.default_rng(3))[0], MISTAKES[mistake]
    failure_of(solver := m.solver({"snes_stol": 0}))
    left, reason = values(m.u), solver.snes.getConvergedReason()
    (finding,) = diagnosis = diagnose(solver)
    assert finding.kind == expected and finding.message in str(diagnosis) and finding.remedy in str(diagnosis)
    assert finding.function is None or np.abs(values(finding.function)).max() > 0
    np.testing.assert_array_equal(values(m.u), left)
    assert solver.snes.getConvergedReason() == reason


@pytest.mark.parametrize("name", gradient_laws.PROBLEMS)
def test_a_sound_model_has_no_findings(name):
    diagnosis = diagnose(gradient_laws.benchmark(name, 8).solver({}))
    assert not diagnosis and "solves it from" in str(diagnosis)


def test_a_law_that_stops_only_newton_is_noted():
    F, u, bcs = quasilinear(law=lambda t: laws.power_law(t, 1.5, 0))
    assert "NAN" in failure_of(make_solver(F, u, bcs, {}))
    diagnosis = diagnose(fd.NonlinearVariationalProblem(F, u, bcs))
    assert not diagnosis and "is infinite at the guess" in str(diagnosis)


def test_a_solvers_bounds_count():
    m = bratu(10)
    solver, V = m.solver({"snes_type": "vinewtonrsls", "snes_max_it": 0}), m.u.function_space()
    assert diagnose(solver)
    failure_of(solver, bounds=(fd.Function(V), fd.Function(V).assign(1)))
    assert not diagnose(solver)


def test_it_leaves_no_trace_in_the_data_or_on_the_tape(capfd):
    m = model("scalar")
    solver = make_solver(m.F, m.u, m.bcs, {"snes_monitor": None, "ksp_monitor": None},
                         pre_function_callback=lambda _: (m.modulus.assign(2), m.load.assign(3)))
    with set_working_tape(Tape()) as tape:
        continue_annotation()
        try:
            assert not diagnose(solver)
        finally:
            pause_annotation()
    assert not tape.get_blocks() and not capfd.readouterr().out
    assert (values(m.modulus) == 1).all() and float(m.load) == 1 and not values(m.u).any()


def test_anything_else_is_refused():
    with pytest.raises(TypeError, match="NonlinearVariationalProblem"):
        diagnose(model("scalar").F)


def test_the_share_of_an_overload_does_not_depend_on_where_u_was_left():
    m = model("scalar")
    m.hardening.assign(0)
    m.solver().solve()
    m.load.assign(10)
    share = float(re.search(r"about (\S+) of the load", diagnose(m.solver())[0].message)[1])
    # The limit load is the least |grad w|_1 / |w|_1: at least Cheeger's constant, and at most that of a plateau.
    m.bcs[0].apply(plateau := fd.Function(m.u.function_space()).assign(1))
    slope = fd.sqrt(fd.inner(fd.grad(plateau), fd.grad(plateau)))
    assert 2 + np.sqrt(np.pi) <= 10 * share <= fd.assemble(slope * fd.dx) / fd.assemble(plateau * fd.dx)
