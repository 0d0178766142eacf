"""A residual that is written anew is analysed once, and always gets its own data."""

import gc
import weakref

import firedrake as fd
import pytest
from firedrake import Constant, dx, grad, inner
from helpers import KACANOV, assert_close, assert_matches_newton, dense, failure_of, make_solver, scalar, solved

from firedrake_kacanov import frozen, history, linearize
from firedrake_kacanov.forms.assembly import linearization_of


def step(u, dt, old, name=None):
    v = fd.TestFunction(u.function_space())
    return ((u - old) / Constant(dt, name=name) * v + (1 + u * u) * inner(grad(u), grad(v)) - 10 * v) * dx


def test_new_constants_functions_and_unknowns_share_the_analysis_and_not_the_values():
    first, v = scalar()
    V, templates = first.function_space(), set()
    for number in 1, 2, 3:
        u, old = fd.Function(V).assign(number), fd.Function(V).assign(2 * number)
        F, w = step(u, 0.1 * number, old), fd.TrialFunction(V)
        templates.add(linearization_of(F, u, None).template)
        by_hand = (w * v / Constant(0.1 * number) + Constant(1 + number**2) * inner(grad(w), grad(v))) * dx
        assert_close(dense(linearize(F, u)), dense(by_hand), 1e-13)
        assert_matches_newton(F, u, None)
    assert len(templates) == 1


def test_forms_with_one_signature_are_told_apart():
    u, v = scalar()
    other = fd.Function(u.function_space()).assign(2)
    u.assign(1)
    for mark, unknown, masses in (fd.variable, u, 2), (frozen, u, 1), (frozen, other, 1):
        F = (u * v + mark(u * u * u) * v + other * v) * dx
        mass = dense(fd.TrialFunction(u.function_space()) * v * dx)
        assert_close(dense(linearize(F, unknown)), masses * mass, 1e-13)


def test_the_analysis_keeps_none_of_the_users_data_alive():
    V = scalar()[0].function_space()
    u, old = fd.Function(V), fd.Function(V)
    solved(step(u, 0.1, old), u, None, KACANOV)
    references = [weakref.ref(u), weakref.ref(old)]
    del u, old
    for _ in range(3):
        gc.collect()
        fd.PETSc.garbage_cleanup(V.comm)
    assert not any(reference() for reference in references) and V.mesh().kacanov_templates


def test_each_step_of_such_a_loop_starts_warm():
    u, _ = scalar()
    for number in range(3):
        solver = solved(step(u, 0.1 + number, u.copy(deepcopy=True)), u, None, KACANOV)
    assert any("it is the last solution" in event.message for event in history(solver).events)


@pytest.mark.parametrize("earlier", [False, True])
def test_a_report_names_the_forms_own_data(earlier):
    u, v = scalar()
    for name in ["sound", "spoilt"][not earlier:]:
        F = (inner(grad(u), grad(v)) + fd.sqrt(u + Constant(-1, name=name)) * v) * dx
        message = failure_of(make_solver(F, u.assign(0), None, KACANOV | {"snes_kacanov_damping": "taylor"}))
    assert "spoilt" in message and "sound" not in message
